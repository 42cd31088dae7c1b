"""The warnings about a job's length, whose advice must silence them."""

import re

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from transformers import get_linear_schedule_with_warmup

from cluster_ds.config import Config, with_overrides
from cluster_ds.selection.plan import Plan
from cluster_ds.training.batch_size import with_chosen_batch
from cluster_ds.training.job_length import length_warnings


def plan_of(rows, k):
    every = np.arange(rows)
    return Plan("cluster", every, every % k, every * 0.0, every >= 0, np.ones(k))


def warnings_of(rows, values, k=1):
    config = with_overrides(Config(), {"train.epochs": 1, **values})
    return list(length_warnings(config, plan_of(rows, k)))


@pytest.mark.parametrize(
    ("rows", "k", "values", "expected"),
    [
        (
            600,
            1,
            {},
            "only 38 steps, which may be too few to learn. train.global_batch=4 gives 150",
        ),
        (200, 1, {}, "train.global_batch=4 gives 50"),
        (600, 1, {"workers": 8}, "train.global_batch=8 gives 75"),
        (4000, 4, {"train.global_batch": 128}, "train.global_batch=24 gives 167"),
        (40, 4, {}, "set train.global_batch=4 and train.epochs=4"),
        (40, 1, {"train.global_batch": 2}, "set train.epochs=2"),
        (640, 1, {"schedule.warmup": 30}, "takes 30 steps, and the job has 40 steps, so most"),
        (640, 1, {"train.max_steps": 41}, "train.max_steps=41 has no effect on this job of 40"),
        (640, 1, {"train.eval_every": 50}, "train.eval_every=50 has no effect"),
        (640, 1, {"train.save_every": 50}, "train.save_every=50 has no effect"),
        (640, 1, {"train.patience": 4, "train.eval_every": 10}, "train.patience=4 cannot end"),
    ],
)
def test_what_does_not_suit_the_length_is_named(rows, k, values, expected):
    (warning,) = warnings_of(rows, values, k)

    assert expected in warning


@pytest.mark.parametrize(
    "values",
    [
        {},
        {"train.max_steps": 5},
        {"schedule.warmup": 20},
        {"schedule.warmup": 0.9},
        {"train.patience": 2, "train.eval_every": 10, "train.save_every": 40},
    ],
)
def test_a_job_that_is_long_enough_has_no_warning(values):
    assert not warnings_of(640, values)


@given(st.integers(1, 200), st.integers(1, 6), st.integers(6, 64), st.integers(1, 8))
def test_following_the_advice_gives_enough_steps(per_cluster, k, batch, workers):
    values = {"train.global_batch": batch, "workers": workers}
    for warning in warnings_of(per_cluster * k, values, k):
        values |= {key: int(value) for key, value in re.findall(r"(train\.\w+)=(\d+)", warning)}

    assert not warnings_of(per_cluster * k, values, k)


@pytest.mark.parametrize(("steps", "warmup"), [(8, 100), (8, 8), (1, 1)])
def test_a_long_warm_up_names_the_highest_rate_of_the_real_schedule(steps, warmup):
    optimizer = torch.optim.SGD([torch.zeros(1)], lr=1)
    (rate,) = get_linear_schedule_with_warmup(optimizer, warmup, steps).lr_lambdas
    values = {"train.max_steps": steps, "schedule.warmup": warmup}
    (warning,) = warnings_of(640, values)
    advised = float(re.search(r"schedule.warmup=(0\.1|0)", warning)[1])

    assert f"reaches only {max(map(rate, range(steps))):.0%} of optimizer.lr" in warning
    assert not warnings_of(640, values | {"schedule.warmup": advised})


@pytest.mark.parametrize(
    ("rows", "epochs", "k", "workers", "expected"),
    [
        (3, 1, 1, 1, 1),
        (200, 1, 1, 1, 4),
        (200, 1, 1, 8, 8),
        (1000, 2, 1, 1, 8),
        (1000, 2, 3, 1, 6),
        (1000, 2, 20, 1, 20),
        (75_000, 2, 1, 8, 64),
        (10**7, 1, 1, 8, 256),
    ],
)
def test_an_automatic_batch_grows_with_the_rows_and_holds_every_cluster(
    rows, epochs, k, workers, expected
):
    keys = {"train.global_batch": "auto", "train.epochs": epochs, "workers": workers}
    config = with_chosen_batch(with_overrides(Config(), keys), plan_of(k, k), rows, 10)

    assert config.train.global_batch == expected
