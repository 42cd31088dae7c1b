import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cluster_ds.distributed.workers import Workers
from cluster_ds.models.packed.workload import Workload
from cluster_ds.selection.plan import Plan
from cluster_ds.training import placement as placing
from cluster_ds.training.step_dataset import StepDataset
from tests.support import tiny

PLACEMENTS = st.sampled_from(["balanced", "pinned"])


def place_rows(draw, lengths, workers, placement):
    work = Workload(tiny.random_examples(lengths), budget=2048)
    return placing.place_rows(draw, work, workers, placement)


@st.composite
def draws(draw):
    """Row i is in cluster i mod k."""
    k, share = draw(st.integers(1, 6)), draw(st.integers(1, 8))
    lengths = draw(st.lists(st.integers(2, 200), min_size=k * share, max_size=k * share))
    return tuple(np.arange(c, k * share, k) for c in range(k)), np.array(lengths)


@given(draws(), st.integers(1, 9))
def test_balanced_workers_stay_within_a_row_of_the_mean(drawn, workers):
    draw, lengths = drawn
    loads = [lengths[rows].sum() for rows in place_rows(draw, lengths, workers, "balanced")]

    assert max(loads) <= 1.05 * (lengths.sum() / workers + lengths.max())


def test_balanced_evens_out_what_pinned_cannot_and_splits_one_cluster_to_do_it():
    draw, lengths = (np.arange(8), np.arange(8, 16)), np.array([30] * 8 + [10] * 8)
    pinned, balanced = (place_rows(draw, lengths, 2, way) for way in ("pinned", "balanced"))

    assert [lengths[rows].sum() for rows in pinned] == [240, 80]
    assert max(lengths[rows].sum() for rows in balanced) == 160


def test_balanced_keeps_equal_clusters_whole():
    draw = tuple(np.arange(32).reshape(4, 8))
    shares = place_rows(draw, np.full(32, 50), 4, "balanced")

    assert [sorted(rows) for rows in shares] == [list(rows) for rows in draw]


@pytest.mark.parametrize(
    ("k", "workers", "expected"),
    [(3, 3, [{0}, {1}, {2}]), (3, 2, [{0, 2}, {1}]), (2, 3, [{0}, {1}, {0}])],
)
def test_pinned_puts_cluster_c_on_worker_c(k, workers, expected):
    draw = tuple(np.arange(c, 4 * k, k) for c in range(k))

    assert [
        set(rows % k) for rows in place_rows(draw, np.full(4 * k, 9), workers, "pinned")
    ] == expected


@given(draws(), st.integers(1, 5), PLACEMENTS, st.integers(1, 3000), st.booleans())
def test_micro_batches_mix_only_remnants_and_together_weigh_the_step(
    drawn, workers, placement, budget, lockstep
):
    draw, lengths = drawn
    k, rows = len(draw), np.arange(len(lengths))
    examples = tiny.random_examples(lengths)
    examples.input_ids[examples.starts] = rows  # so that a packed row can be recognised
    plan = Plan("cluster", rows, rows % k, rows * 0.0, rows >= 0, np.arange(1, k + 1) / 3)

    seen, counts = [], set()
    for rank in range(workers):
        step = StepDataset(examples, plan, Workers(rank, workers), placement, budget, lockstep)[
            draw
        ]
        counts.add(len(step.micro_batches))
        for batch, clusters, shares, weight, row_weights in step.micro_batches:
            if shares.any():
                packed = batch.input_ids[batch.position_ids == 0].numpy()
                assert clusters.tolist() == list(packed % k)
                assert (weight * row_weights).tolist() == pytest.approx(
                    plan.weights[packed % k] / len(rows)
                )
                if len(set(packed % k)) == 1:  # then the hook does all of the weighting
                    assert weight == plan.weights[packed[0] % k]
                elif not lockstep:
                    assert lengths[packed].max() < budget / 8
                assert batch.input_ids.numel() <= budget or len(packed) == 1
                seen += list(packed)

    assert sorted(seen) == list(rows)
    assert min(counts) >= 1
    assert len(counts) == 1 or not lockstep


@pytest.mark.parametrize("k", [4, 64])
def test_many_small_clusters_make_no_more_micro_batches_than_a_few(k):
    rows, examples = np.arange(64), tiny.random_examples([100] * 64)
    plan = Plan("cluster", rows, rows % k, rows * 0.0, rows >= 0, np.ones(k))
    steps = StepDataset(examples, plan, Workers(), "balanced", 2048, lockstep=False)

    assert len(steps[tuple(rows[c::k] for c in range(k))].micro_batches) == 4


@pytest.mark.parametrize(("k", "by_cluster", "fewest"), [(2, 2, 2), (8, 4, 2), (16, 8, 2)])
def test_lockstep_mixes_clusters_only_to_save_micro_batches(k, by_cluster, fewest):
    rows, examples = np.arange(64), tiny.random_examples([100] * 64)  # 3,200 tokens a worker
    plan = Plan("cluster", rows, rows % k, rows * 0.0, rows >= 0, np.ones(k))
    draw = tuple(rows[c::k] for c in range(k))
    free, locked = (
        StepDataset(examples, plan, Workers(1, 2), "balanced", 2048, lockstep)[draw].micro_batches
        for lockstep in (False, True)
    )

    assert (len(free), len(locked)) == (by_cluster, fewest)
    assert any(len(set(batch.clusters.tolist())) > 1 for batch in locked) == (fewest < by_cluster)
