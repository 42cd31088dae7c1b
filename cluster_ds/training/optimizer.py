"""The optimiser and its learning-rate schedule."""

import math
from fractions import Fraction
from pkgutil import resolve_name
from typing import Any

import torch
from transformers.optimization import Adafactor, get_scheduler

from cluster_ds.config import OptimizerConfig, ScheduleConfig
from cluster_ds.distributed.zero import full_shape

ParamGroups = list[dict[str, Any]]


def build_optimizer(model: torch.nn.Module, config: OptimizerConfig) -> torch.optim.Optimizer:
    # Biases and norms are not decayed.
    by_decay: dict[float, list[torch.nn.Parameter]] = {}
    for parameter in model.parameters():
        if parameter.requires_grad:
            is_matrix = len(full_shape(parameter)) > 1
            by_decay.setdefault(config.weight_decay if is_matrix else 0.0, []).append(parameter)
    groups = [{"params": params, "weight_decay": decay} for decay, params in by_decay.items()]
    return resolve_name(config.traits.function)(groups, config)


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
    return get_scheduler(name, optimizer, math.ceil(warmup_steps(config, steps)), steps)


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
