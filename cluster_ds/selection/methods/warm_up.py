"""The settings of a baseline's own short training."""

import copy
import math
from dataclasses import asdict
from typing import Any

from cluster_ds.config import Config


def warm_up_config(config: Config, n_rows: int, epochs: int, least_steps: int) -> Config:
    """The job's, with a batch and a rise of the learning rate that suit so few rows."""
    warm = copy.deepcopy(config)
    batch = max(1, min(config.train.global_batch, n_rows * epochs // least_steps))
    warm.train.global_batch, warm.train.epochs, warm.train.max_steps = batch, epochs, None
    warm.train.placement = "balanced"  # pinned would leave the one group to share out anyway
    warm.schedule.warmup = float(epochs * math.ceil(n_rows / batch) * 3 // 100)
    return warm


def warm_up_cache_key(warm: Config) -> list[Any]:
    """What its result depends on, apart from the model, the rows, rounding and dropout's draws."""
    train = warm.train
    sections: tuple[Any, ...] = (warm.optimizer, warm.schedule, warm.peft)
    return [
        warm.seed,
        train.global_batch,
        train.epochs,
        train.max_grad_norm,
        *map(asdict, sections),
    ]
