"""Herding, token counts and the epochs of a queue, against their definitions."""

import itertools
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.preprocessing import StandardScaler

from cluster_ds.data.examples import Example, Examples
from cluster_ds.selection import ranking
from cluster_ds.selection.kmeans.points import Points
from cluster_ds.selection.matched_order import order_by_ranking
from cluster_ds.selection.ngrams import WIDTH, token_counts
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.ranking import herd, rank_by_herding
from cluster_ds.training.public_sampler import MicroBatchSampler
from cluster_ds.training.sampler import ClusterBalancedSampler
from tests.selection.methods.naive import herding
from tests.support import tiny

CPU = torch.device("cpu")
SEEDS = st.integers(0, 1000)


@settings(max_examples=40)
@given(st.integers(1, 20), st.integers(2, 6), SEEDS)
def test_herding_takes_the_row_that_brings_the_mean_closest(rows, width, seed):
    # Far from 0, as raw embeddings are.
    generator = np.random.default_rng(seed)
    vectors = (generator.normal(size=(rows + 2, width)) + 100).astype(np.float32)

    assert herd(Points.of(vectors, CPU).to_tensor(), generator).tolist() == herding(vectors)


def test_standardising_is_scikit_learns_and_survives_a_constant_dimension():
    vectors = np.random.default_rng(0).normal([5, 0, 1, 0.1], [1e-3, 40, 0, 0], (3000, 4))
    vectors = vectors.astype(np.float32)
    expected = StandardScaler().fit_transform(vectors.astype(np.float64))

    assert Points.of(vectors, CPU, True).to_tensor().numpy() == pytest.approx(expected, abs=1e-3)


def test_in_blocks_every_step_and_the_subset_still_match_far_better_than_chance(monkeypatch):
    monkeypatch.setattr(ranking, "BLOCK_ROWS", 500)
    generator = np.random.default_rng(0)
    vectors = generator.normal(size=(3900, 4)).astype(np.float32)
    vectors = vectors[vectors[:, 0].argsort()]  # a file that is sorted
    found = rank_by_herding(Points.of(vectors, CPU), np.zeros(3900, dtype=int), seed=0)
    kept = found.priority.argsort()[:1280]
    order = order_by_ranking(Plan.unclustered("cluster", np.arange(3900), kept), found).queue(0)

    def error(rows, size):
        return np.square(vectors[rows].reshape(-1, size, 4).mean(1) - vectors.mean(0)).mean()

    assert np.bincount(found.blocks).max() <= 500 and set(np.bincount(found.blocks[kept])) == {160}
    assert sorted(order) == sorted(kept)
    assert error(order, 16) < 1 / 16 / 10  # a random step's is 1/16
    assert error(order, 1280) < 1 / 1280 / 100


def test_token_counts_keep_the_distances_between_exact_counts():
    examples = tiny.random_examples([60] * 40).take(np.arange(39, 0, -2))
    exact = [
        Counter(
            key
            for position in np.flatnonzero(row.trained)
            for key in (row.input_ids[position], tuple(row.input_ids[position - 1 : position + 1]))
        )
        for row in examples
    ]
    (counts,) = token_counts(examples)

    assert counts.shape == (20, WIDTH)
    for (a, x), (b, y) in itertools.combinations(zip(exact, counts, strict=True), 2):
        roots = (a.total() / 2) ** 0.5, (b.total() / 2) ** 0.5
        distance = sum((a[key] / roots[0] - b[key] / roots[1]) ** 2 for key in a | b)
        assert np.square(x - y).sum() == pytest.approx(distance, rel=0.2)
    assert (next(token_counts(examples, first_row=7)) == counts[7:]).all()


def test_token_counts_see_of_a_prompt_only_its_last_token():
    trained = np.array([False, False, True, True])
    rows = [
        Example(0, np.array(ids), trained) for ids in ([1, 2, 3, 4], [9, 2, 3, 4], [1, 9, 3, 4])
    ]
    first, second, third = next(token_counts(Examples.of(rows)))

    assert (first == second).all() and np.square(first - third).sum() == pytest.approx(1)


@st.composite
def resampled_plans(draw):
    sizes = draw(st.lists(st.integers(1, 12), min_size=1, max_size=3))
    generator = np.random.default_rng(draw(SEEDS))
    clusters = generator.permutation(np.repeat(np.arange(len(sizes)), sizes))
    queues = [generator.permutation(np.flatnonzero(clusters == c)) for c in range(len(sizes))]
    count, tokens = draw(st.integers(1, min(sizes))), generator.integers(2, 9, len(clusters))
    selected = np.isin(range(len(clusters)), [queue[:count] for queue in queues])
    budget = int(tokens[selected].sum()) if draw(st.booleans()) else None
    plan = Plan(
        "cluster", np.arange(len(clusters)), clusters, tokens, selected, np.ones(len(sizes))
    )
    return replace(plan.resampled(queues, budget, tokens), ordered=draw(st.booleans())), queues


@settings(max_examples=150)
@given(resampled_plans(), st.integers(1, 5), st.integers(1, 4), st.none() | st.integers(1, 9))
def test_each_epoch_goes_on_in_the_queue_as_far_as_the_budget_allows(made, epochs, each, limit):
    plan, queues = made
    rounds = zip(*map(itertools.cycle, queues), strict=True)  # a row of every cluster in each
    expected, waiting = [], next(rounds)
    for _ in range(epochs):
        epoch = []
        while not epoch or (
            len(epoch) < min(map(len, queues))
            and plan.tokens[np.array([*epoch, waiting])].sum() <= plan.epoch_tokens
            if plan.epoch_tokens
            else len(epoch) < plan.kept[0]
        ):
            epoch, waiting = [*epoch, waiting], next(rounds)
        expected.append(np.array(epoch))
    sampler = ClusterBalancedSampler(plan, each * plan.k, epochs, None, 0)
    draws = [np.stack(draw, 1) for draw in sampler]

    assert len(draws) == len(sampler) == sum(-(-len(epoch) // each) for epoch in expected)
    drawn = np.split(np.concatenate(draws), np.cumsum([len(epoch) for epoch in expected])[:-1])
    for own, epoch in zip(drawn, expected, strict=True):
        assert (
            (own == epoch).all() if plan.ordered else (np.sort(own, 0) == np.sort(epoch, 0)).all()
        )
    cut = ClusterBalancedSampler(plan, each * plan.k, epochs, limit, 0)
    cut.done = 1
    assert [np.stack(d, 1).tolist() for d in cut] == [d.tolist() for d in draws[1:limit]]
    batches = MicroBatchSampler(plan, each * plan.k, max_rows=2, epochs=epochs)
    assert max(len(batch.rows) for batch in batches) <= 2
    assert Counter(r for b in batches if b.scale for r in b.rows) == Counter(
        np.concatenate(draws).flat
    )
