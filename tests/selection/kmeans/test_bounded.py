import tracemalloc

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.metrics import adjusted_rand_score

from cluster_ds.selection.kmeans import bounded, costs, lloyd
from cluster_ds.selection.kmeans import points as points_module
from tests.models.packed.test_model import LargestTensor
from tests.selection.kmeans.test_assignment import cheapest_by_linear_programming

CPU, CUDA = torch.device("cpu"), torch.device("cuda")


def blobs(sizes, spread=0.05, seed=0):
    truth = np.repeat(np.arange(len(sizes)), sizes)
    noise = np.random.default_rng(seed).normal(size=(len(truth), 8))
    return (np.eye(8)[truth] + spread * noise).astype(np.float32), truth


def cluster(points, k, floor, cap, device=CPU):
    return bounded.bounded_kmeans(points, k, floor, cap, restarts=3, seed=0, device=device)


def test_planted_clusters_are_found_and_the_log_names_the_library(log):
    points, truth = blobs([30, 20, 25])

    assert adjusted_rand_score(truth, cluster(points, 3, 1, 37).clusters) == 1
    assert "scikit-learn" in log.text


def test_clusters_that_nearly_coincide_are_told_apart():
    points, truth = blobs([30, 30, 30])

    assert adjusted_rand_score(truth, cluster(1 + 1e-4 * points, 3, 1, 45).clusters) == 1


@settings(max_examples=25)
@given(st.lists(st.integers(1, 40), min_size=2, max_size=5), st.integers(0, 100), st.data())
def test_the_result_is_a_fixed_point_within_its_bounds(sizes, seed, data):
    points, _ = blobs(sizes, spread=0.4, seed=seed)
    n, k = len(points), len(sizes)
    floor, cap = data.draw(st.integers(1, n // k)), data.draw(st.integers(-(-n // k), n))

    clusters, distances = cluster(points, k, floor, cap)

    assert floor <= min(np.bincount(clusters, minlength=k)) <= max(np.bincount(clusters)) <= cap
    means = np.stack([points[clusters == c].mean(0, dtype=float) for c in range(k)])
    assert distances == pytest.approx(np.linalg.norm(points - means[clusters], axis=1))
    best = cheapest_by_linear_programming(((points[:, None] - means) ** 2).sum(-1), floor, cap)
    assert (distances**2).sum() == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize(("floor", "cap"), [(1, 450), (280, 330)])
def test_successive_halving_and_border_iterations_end_at_a_fixed_point_too(monkeypatch, floor, cap):
    monkeypatch.setattr(bounded, "_SAMPLE_ROWS", 50)
    monkeypatch.setattr(bounded, "_SAMPLE_ROWS_PER_CLUSTER", 4)
    monkeypatch.setattr(lloyd, "_FEW_ROWS", 50)
    monkeypatch.setattr(points_module, "_HELD_BYTES", 10_000)
    monkeypatch.setitem(points_module._BLOCK_ELEMENTS, "cpu", 1000)
    points, _ = blobs([700, 300, 150, 50], spread=0.6)

    clusters, distances = cluster(points, 4, floor, cap)

    assert floor <= min(np.bincount(clusters)) <= max(np.bincount(clusters)) <= cap
    means = np.stack([points[clusters == c].mean(0, dtype=float) for c in range(4)])
    assert distances == pytest.approx(np.linalg.norm(points - means[clusters], axis=1))
    best = cheapest_by_linear_programming(((points[:, None] - means) ** 2).sum(-1), floor, cap)
    assert (distances**2).sum() == pytest.approx(best, abs=1e-4)


def test_mapped_embeddings_are_never_copied_whole(monkeypatch, tmp_path):
    monkeypatch.setattr(points_module, "_HELD_BYTES", 2**20)
    points, truth = blobs([15_000, 14_000, 11_000])
    np.save(tmp_path / "points.npy", np.tile(points, 16))
    mapped = np.load(tmp_path / "points.npy", mmap_mode="c")

    tracemalloc.start()  # which sees NumPy's arrays, and not torch's
    with LargestTensor() as largest:
        clusters = cluster(mapped, 3, 1, 20_000).clusters
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()

    assert adjusted_rand_score(truth, clusters) == 1
    assert largest.elements < mapped.size / 4 and peak < mapped.nbytes / 2


@pytest.mark.filterwarnings("ignore:Number of distinct clusters")
def test_identical_rows_still_fill_every_cluster():
    clusters, distances = cluster(np.ones((40, 8), np.float32), 4, 10, 10)

    assert np.bincount(clusters).tolist() == [10] * 4
    assert not distances.any()


@pytest.mark.parametrize(("floor", "cap"), [(1, 2400), (1400, 1600)])
def test_a_large_pool_never_has_all_its_costs_and_ends_at_a_fixed_point(monkeypatch, floor, cap):
    monkeypatch.setitem(costs._HELD_ELEMENTS, "cpu", 8 * 600)
    monkeypatch.setattr(bounded, "_SAMPLE_ROWS", 128)
    monkeypatch.setattr(bounded, "_SAMPLE_ROWS_PER_CLUSTER", 4)
    points, _ = blobs([3000, 2500, 2000, 1500, 1200, 900, 600, 300], spread=0.5)
    held, whole = [], points_module.Points.costs
    monkeypatch.setattr(
        points_module.Points, "costs", lambda self, at: held.append(len(self)) or whole(self, at)
    )

    clusters, distances = cluster(points, 8, floor, cap)

    assert max(held) <= len(points) / 2
    assert floor <= min(np.bincount(clusters)) <= max(np.bincount(clusters)) <= cap
    means = np.stack([points[clusters == c].mean(0, dtype=float) for c in range(8)])
    best = cheapest_by_linear_programming(((points[:, None] - means) ** 2).sum(-1), floor, cap)
    assert (distances**2).sum() == pytest.approx(best, abs=1e-3)
