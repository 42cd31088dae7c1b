from collections import Counter
from dataclasses import replace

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


def interleaved_plan(sizes, quota, resample):
    clusters = np.repeat(np.arange(len(sizes)), sizes)
    rows, ranks = np.arange(len(clusters)), np.concatenate(list(map(np.arange, sizes)))
    plan = Plan("balanced", rows, clusters, rows * 0.0, ranks < quota, np.ones(len(sizes)))
    return replace(plan, interleaved=True, ranks=ranks, resample=resample)


SIZES = st.lists(st.integers(1, 30), min_size=1, max_size=7)


@given(SIZES, st.integers(1, 30), st.integers(1, 12), st.booleans())
def test_an_interleaved_epoch_repeats_no_row_and_spreads_each_group(sizes, quota, batch, resample):
    plan = interleaved_plan(sizes, quota, resample)
    sampler = ClusterBalancedSampler(plan, batch, 3, None, 0)
    drawn, kept = steps(sampler), np.minimum(sizes, quota)

    assert len(drawn) == len(sampler) == 3 * -(-kept.sum() // batch)
    for start in range(0, len(drawn), len(drawn) // 3):
        epoch = [row for step in drawn[start : start + len(drawn) // 3] for row in step]
        so_far = np.eye(len(sizes))[plan.clusters[epoch]].cumsum(0)
        assert len(set(epoch)) == len(epoch) and (so_far[-1] == kept).all()
        so_far = so_far[batch - 1 :: batch]
        # After any step, no group is more than half a row ahead of or behind one common share.
        assert (((so_far - 0.5) / kept).max(1) <= ((so_far + 0.5) / kept).min(1) + 1e-9).all()
    seen = np.bincount(plan.clusters[list({row for step in drawn for row in step})])
    assert (seen == np.minimum(sizes, quota * (3 if resample else 1))).all()


def paced_plan(sizes):
    """Each group keeps about the root of its size."""
    quotas = np.repeat(np.ceil(np.sqrt(sizes)), sizes)
    return replace(interleaved_plan(sizes, quotas, True), paced=True)


@given(SIZES, st.integers(1, 12))
def test_paced_epochs_keep_the_first_ones_proportions_and_take_fresh_rows(sizes, batch):
    plan = paced_plan(sizes)
    drawn, kept = steps(ClusterBalancedSampler(plan, batch, 3, None, 0)), np.ceil(np.sqrt(sizes))

    for start in range(0, len(drawn), len(drawn) // 3):
        epoch = set(np.concatenate(drawn[start : start + len(drawn) // 3]))
        assert (np.bincount(plan.clusters[list(epoch)]) == kept).all()
    seen = np.bincount(plan.clusters[np.unique(np.concatenate(drawn))])
    assert (seen == np.minimum(sizes, 3 * kept)).all()


@given(SIZES, st.integers(0, 200), st.integers(1, 12), st.booleans())
def test_later_interleaved_epochs_fill_the_token_budget_and_stay_within_it(
    sizes, more, batch, paced
):
    tokens, budget = np.random.default_rng(0).integers(1, 10, sum(sizes)), 9 * len(sizes) + more
    plan = paced_plan(sizes) if paced else interleaved_plan(sizes, 1, True)
    plan = replace(plan, tokens=tokens, epoch_tokens=budget)
    lengths = [len(ClusterBalancedSampler(plan, batch, n, None, 0)) for n in (1, 2)]
    second = np.concatenate(steps(ClusterBalancedSampler(plan, batch, 2, None, 0))[lengths[0] :])

    assert len(set(second)) == len(second) and -(-len(second) // batch) == np.diff(lengths)
    assert min(budget - 9 * len(sizes), tokens.sum()) <= tokens[second].sum() <= budget
