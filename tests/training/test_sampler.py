from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cluster_ds.selection.plan import Plan
from cluster_ds.training.sampler import ClusterBalancedSampler


def make_plan(k, kept):
    """Row i is in cluster i mod k, and the last two of each cluster are dropped."""
    rows = np.arange(k * (kept + 2))
    return Plan("cluster", rows, rows % k, np.zeros(len(rows)), rows < k * kept, np.ones(k))


def steps(sampler):
    return [np.concatenate(draw).tolist() for draw in sampler]


@given(st.integers(1, 6), st.integers(1, 20), st.integers(0, 20), st.integers(0, 99))
def test_each_step_is_even_and_each_epoch_has_every_kept_row_once(k, kept, extra, seed):
    sampler = ClusterBalancedSampler(make_plan(k, kept), k + extra, 2, None, seed)
    drawn, share = steps(sampler), (k + extra) // k

    assert len(drawn) == len(sampler)
    for epoch in drawn[: len(drawn) // 2], drawn[len(drawn) // 2 :]:
        assert sorted(row for step in epoch for row in step) == list(range(k * kept))
        for number, step in enumerate(epoch):
            expected = min(share, kept - number * share)
            assert Counter(row % k for row in step) == dict.fromkeys(range(k), expected)


def test_the_order_follows_the_seed_and_the_epoch():
    first, same, other = (
        steps(ClusterBalancedSampler(make_plan(2, 20), 8, 2, None, seed)) for seed in (0, 0, 1)
    )

    assert first == same != other
    assert first[:5] != first[5:]


@pytest.mark.parametrize(("epochs", "limit", "expected"), [(2, 3, 3), (2, 99, 10), (None, 12, 12)])
def test_training_stops_at_the_first_limit_that_is_set(epochs, limit, expected):
    assert len(steps(ClusterBalancedSampler(make_plan(2, 20), 8, epochs, limit, 0))) == expected
