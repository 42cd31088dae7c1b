"""Settings for the short training runs that IFD, LESS and S2L do before they score rows."""

import copy
import math
from typing import Any

from cluster_ds.config import Config
from cluster_ds.config.fields import for_cache_key


def warm_up_config(config: Config, n_rows: int, epochs: int, min_steps: int) -> Config:
    """Returns the job's config, adapted to training on `n_rows` rows.

    The batch shrinks to give at least `min_steps` steps if it can, and the learning rate warms up
    over 3% of the steps.
    """
    warm = copy.deepcopy(config)
    batch = max(1, min(config.train.planned_batch, n_rows * epochs // min_steps))
    warm.train.global_batch, warm.train.epochs, warm.train.max_steps = batch, epochs, None
    warm.train.loss, warm.train.router_loss = "row", 0.0  # as the methods are defined
    warm.data.train_on_prompt = False
    warm.train.placement = "balanced"  # a warm-up has one cluster, so there is nothing to pin
    warm.schedule.warmup = float(epochs * math.ceil(n_rows / batch) * 3 // 100)
    return warm


def warm_up_cache_key(warm: Config) -> list[Any]:
    """Returns the settings that a warm-up's result depends on.

    The caller adds the model and the rows. Settings that change only rounding or the dropout masks
    are left out.
    """
    train = warm.train
    sections: tuple[Any, ...] = (warm.optimizer, warm.schedule, warm.peft)
    return [
        warm.seed,
        train.global_batch,
        train.epochs,
        train.max_grad_norm,
        *map(for_cache_key, sections),
    ]
