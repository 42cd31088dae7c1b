"""bitsandbytes' 8-bit AdamW, set up as transformers' Trainer does for `optim="adamw_8bit"`."""

from typing import Any

import torch

from cluster_ds.config import OptimizerConfig
from cluster_ds.models.qlora import import_bitsandbytes
from cluster_ds.training.optimizer import ParamGroups


def build_adamw_8bit(groups: ParamGroups, config: OptimizerConfig) -> torch.optim.Optimizer:
    import_bitsandbytes()
    from bitsandbytes.optim import AdamW8bit

    class AdamW8bitByGroup(AdamW8bit):
        """Keeps float32 moments for the embeddings, whose rare gradients make 8 bits unstable.

        bitsandbytes' own override knows a parameter by its identity, and in 16 bits DeepSpeed
        replaces each with a float32 copy.
        """

        def get_config(self, gindex: int, pindex: int, group: dict[str, Any]) -> dict[str, Any]:
            bits = 32 if group.get("is_embedding") else 8
            return super().get_config(gindex, pindex, group) | {"optim_bits": bits}

    betas = (config.beta1, config.beta2)
    return AdamW8bitByGroup(groups, lr=config.lr, betas=betas, eps=config.eps)
