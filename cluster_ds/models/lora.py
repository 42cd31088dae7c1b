"""Low-rank adapters, through peft."""

import torch

from cluster_ds.config import PeftConfig
from cluster_ds.errors import UserError, first_line
from cluster_ds.models.forward import PackedModel


def add_lora(model: PackedModel, config: PeftConfig, seed: int) -> None:
    """A new adapter adds zero, so the model stays the one that was embedded."""
    from peft import LoraConfig, get_peft_model

    lora = LoraConfig(
        r=config.r,
        lora_alpha=config.alpha,
        lora_dropout=config.dropout,
        target_modules=config.target_modules or "all-linear",
        task_type="CAUSAL_LM",
    )
    torch.manual_seed(seed)
    try:
        # DeepSpeed keeps the float32 copies, and ZeRO-3 cannot gather two dtypes at once.
        model.causal_lm = get_peft_model(model.causal_lm, lora, autocast_adapter_dtype=False)
    except ValueError as error:
        layers = {
            name.rpartition(".")[2] for name, module in model.named_modules() if _has_matrix(module)
        }
        raise UserError(
            f"peft.target_modules={config.target_modules} cannot be used: {first_line(error)} "
            f"This model has {', '.join(sorted(layers))}."
        ) from None


def _has_matrix(module: torch.nn.Module) -> bool:
    return any(len(getattr(p, "ds_shape", p.shape)) == 2 for p in module.parameters(recurse=False))
