"""The optimiser and its learning-rate schedule."""

import math
import re
from fractions import Fraction
from pkgutil import resolve_name
from typing import Any

import torch
from transformers.optimization import Adafactor, get_scheduler

from cluster_ds.config import OptimizerConfig, ScheduleConfig
from cluster_ds.distributed.zero import full_shape

ParamGroups = list[dict[str, Any]]
# The names by which transformers' Trainer knows a bias or a norm.
_BIAS_OR_NORM = re.compile(r"bias|layernorm|rmsnorm|(^|[._])norm($|\.)", re.IGNORECASE)


def build_optimizer(
    model: torch.nn.Module, config: OptimizerConfig, decays_all_matrices: bool = False
) -> torch.optim.Optimizer:
    """`decays_all_matrices` gives the parameter groups that earlier releases' checkpoints have."""
    by_kind: dict[tuple[float, bool], list[torch.nn.Parameter]] = {}
    for name, parameter in model.named_parameters():
        if parameter.requires_grad:
            owner = model.get_submodule(name.rpartition(".")[0])
            is_matrix = len(full_shape(parameter)) > 1
            decays = is_matrix and (decays_all_matrices or not _is_bias_or_norm(owner, name))
            # The other optimisers' checkpoints have no group of embeddings.
            is_embedding = config.traits.state == "8bit" and isinstance(owner, torch.nn.Embedding)
            kind = config.weight_decay if decays else 0.0, is_embedding
            by_kind.setdefault(kind, []).append(parameter)
    groups: ParamGroups = []
    for (decay, is_embedding), params in by_kind.items():
        groups.append({"params": params, "weight_decay": decay})
        if is_embedding:
            groups[-1]["is_embedding"] = True
    return resolve_name(config.traits.function)(groups, config)


def _is_bias_or_norm(owner: torch.nn.Module, name: str) -> bool:
    """These have two dimensions where there is one for each expert or each head."""
    return bool(_BIAS_OR_NORM.search(name)) or isinstance(owner, torch.nn.LayerNorm)


def build_adamw(groups: ParamGroups, config: OptimizerConfig) -> torch.optim.Optimizer:
    betas = (config.beta1, config.beta2)
    return torch.optim.AdamW(groups, lr=config.lr, betas=betas, eps=config.eps, fused=True)


def build_adafactor(groups: ParamGroups, config: OptimizerConfig) -> torch.optim.Optimizer:
    return _Adafactor(groups, lr=config.lr, relative_step=False, scale_parameter=False)


def build_sgd(groups: ParamGroups, config: OptimizerConfig) -> torch.optim.Optimizer:
    return torch.optim.SGD(groups, lr=config.lr)


def build_schedule(optimizer: torch.optim.Optimizer, config: ScheduleConfig, steps: int) -> Any:
    """Returns the same learning-rate schedule as the transformers Trainer would use."""
    name = "constant_with_warmup" if config.name == "constant" else config.name
    warmup, floor = math.ceil(warmup_steps(config, steps)), config.min_lr_ratio
    schedule: Any = get_scheduler(name, optimizer, warmup, steps)
    if not floor:
        return schedule
    to_zero = schedule.lr_lambdas[0]

    def to_floor(step: int) -> float:
        return to_zero(step) if step < warmup else floor + (1 - floor) * to_zero(step)

    return torch.optim.lr_scheduler.LambdaLR(optimizer, to_floor)


def warmup_steps(config: ScheduleConfig, steps: int) -> Fraction:
    """Returns the warm-up's exact length in a job of `steps`, which need not be whole."""
    return Fraction(str(config.warmup)) * (1 if config.warmup >= 1 else steps)


class _Adafactor(Adafactor):
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Keeps the statistics in float32, where torch would cast them to the weights' dtype."""
        super().load_state_dict(state_dict)
        parameters = [p for group in self.param_groups for p in group["params"]]
        for index, stored in state_dict["state"].items():
            parameter = parameters[index]
            tensors = {k: v.to(parameter.device) for k, v in stored.items() if torch.is_tensor(v)}
            self.state[parameter].update(tensors)
