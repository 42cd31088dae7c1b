import numpy as np
import pytest

from cluster_ds.config import Config, with_overrides
from cluster_ds.selection.plan import Plan
from cluster_ds.training.batch_size import few_steps_warning


@pytest.mark.parametrize(
    ("rows", "k", "train", "expected"),
    [
        (640, 1, {}, None),
        (100, 1, {"max_steps": 5}, None),
        (200, 1, {}, "only 13 steps, which may be too few to learn. train.global_batch=5 gives 40"),
        (400, 4, {}, "train.global_batch=8 gives 50"),
        (40, 4, {}, "train.global_batch=4 and train.epochs=4"),
    ],
)
def test_too_few_steps_are_named_with_the_batch_that_gives_enough(rows, k, train, expected):
    every = np.arange(rows)
    plan = Plan("cluster", every, every % k, every * 0.0, every >= 0, np.ones(k))
    values = {"train.epochs": 1, **{f"train.{key}": value for key, value in train.items()}}
    warning = few_steps_warning(with_overrides(Config(), values), plan)

    assert warning is None if expected is None else expected in warning
