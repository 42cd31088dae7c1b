"""What cuML is asked to do. scikit-learn does it here, behind the keywords of cuML's releases."""

import sys
import types

import numpy as np
import pytest
import torch
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

from cluster_ds.selection.kmeans import bounded
from cluster_ds.selection.kmeans.library import KMeansLibrary
from cluster_ds.selection.kmeans.points import Points
from tests.selection.kmeans.test_bounded import CPU, CUDA, blobs, cluster

FREE_BYTES = 4 * 32 * 5000  # a quarter of it holds 5,000 rows of 8 numbers


class Copying:
    """cuML 26.2, which copies its input to the GPU."""

    def __init__(
        self, *, n_clusters, max_iter, random_state, n_init, output_type, init="k-means++", tol=1e-4
    ):
        options = {"max_iter": max_iter, "random_state": random_state, "n_init": n_init}
        self.model, self.tol = KMeans(n_clusters, init=init, **options), tol
        assert isinstance(init, str) or init.dtype == np.float32

    def fit(self, rows):
        self.rows = rows
        self.fits.append(self)
        return self.model.fit(rows)


class Streaming(Copying):
    """cuML 26.10."""

    def __init__(self, *, device_buffer_samples=0, init_size=0, **options):
        super().__init__(**options)
        self.buffer, self.init_size = device_buffer_samples, init_size


@pytest.fixture
def install(monkeypatch):
    """Has `kind` stand for cuML while the points stay on the CPU, and returns its list of fits."""

    def run(kind):
        monkeypatch.setattr(Copying, "fits", [], raising=False)
        monkeypatch.setitem(sys.modules, "cuml.cluster", types.SimpleNamespace(KMeans=kind))
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (FREE_BYTES, FREE_BYTES))
        monkeypatch.setattr(bounded, "KMeansLibrary", lambda _: KMeansLibrary(CUDA))
        return Copying.fits

    return run


@pytest.fixture
def mapped(tmp_path):
    points, truth = blobs([5000, 4000, 3000])
    np.save(tmp_path / "points.npy", 1 + points / 100)
    return np.load(tmp_path / "points.npy", mmap_mode="c"), truth


def test_cuml_streams_the_mapped_pool_itself_from_the_best_start(install, mapped):
    fits, (points, truth) = install(Streaming), mapped

    assert adjusted_rand_score(truth, cluster(points, 3, 1, 6000).clusters) == 1
    last = fits[-1]
    assert last.rows is points and last.buffer == 5000
    means = [points[truth == c].mean(0) for c in range(3)]
    assert np.sort(last.model.init, 0) == pytest.approx(np.sort(means, 0), abs=1e-3)
    assert 0 < last.tol < 1e-3 * points.var(0).mean()


@pytest.mark.parametrize(("kind", "standardize"), [(Copying, False), (Streaming, True)])
def test_what_it_cannot_stream_is_a_centred_sample_that_fits(
    install, mapped, log, kind, standardize
):
    fits, (points, _) = install(kind), mapped
    bounded.bounded_kmeans(points, 3, 1, 6000, 1, 0, CPU, standardize)

    assert "cuML runs k-means on 5,000 of the 12,000 rows" in log.text
    assert fits[-1].rows.mean(0) == pytest.approx(0, abs=0.1 if standardize else 1e-3)


@pytest.mark.parametrize("is_better", [True, False])
def test_the_bounded_rounds_go_on_from_the_start_of_lower_inertia(install, monkeypatch, is_better):
    points, truth = blobs([100, 100, 100, 100], spread=0.01)
    good = np.eye(8)[:4]
    bad = np.stack([good[0] - 0.01, good[0] + 0.01, good[1], good[2:].mean(0)])
    origin = Points.of(points, CPU).origin.numpy()

    class Fixed(Streaming):
        def fit(self, rows):
            own, cumls = (bad, good) if is_better else (good, bad)
            return types.SimpleNamespace(cluster_centers_=cumls if rows is points else own - origin)

    install(Fixed)

    assert adjusted_rand_score(truth, cluster(points, 4, 1, 400).clusters) == 1


@pytest.mark.parametrize("fails_from", [0, 10_000])
def test_a_fit_that_fails_costs_only_a_warning(install, mapped, log, fails_from):
    class Failing(Streaming):
        def fit(self, rows):
            if len(rows) > fails_from:
                raise MemoryError("std::bad_alloc: out_of_memory")
            return super().fit(rows)

    install(Failing)

    assert adjusted_rand_score(mapped[1], cluster(mapped[0], 3, 1, 6000).clusters) == 1
    (warning,) = {record for record in log.records if record.levelname == "WARNING"}
    assert warning.message.startswith("cuML failed (std::bad_alloc: out_of_memory)")


def test_plain_kmeans_streams_too_and_seeds_on_many_rows(install, mapped):
    fits, (points, truth) = install(Streaming), mapped

    assert adjusted_rand_score(truth, bounded.plain_kmeans(points, 3, 0, CUDA)) == 1
    assert np.shares_memory(fits[0].rows, points)
    assert (fits[0].buffer, fits[0].init_size) == (5000, 12_000)


@pytest.mark.parametrize(("cuda", "extra"), [("12.8", "cuda12"), ("13.0", "cuda13")])
def test_a_gpu_without_cuml_is_told_which_extra_to_install(monkeypatch, log, cuda, extra):
    monkeypatch.setitem(sys.modules, "cuml.cluster", None)
    monkeypatch.setattr(torch.version, "cuda", cuda)

    assert KMeansLibrary(CUDA).name == "scikit-learn"
    assert f"[{extra}]" in log.text


def test_so_is_one_whose_cuml_fails_as_it_is_imported(monkeypatch, log):
    class Broken:
        def __getattr__(self, name):
            raise OSError("libnvrtc.so.12: cannot open shared object file")

    monkeypatch.setitem(sys.modules, "cuml.cluster", Broken())

    assert KMeansLibrary(CUDA).name == "scikit-learn"
    assert "libnvrtc" in log.text


def test_cuml_is_chosen_on_a_gpu_only(install):
    install(Streaming)

    assert (KMeansLibrary(CUDA).name, KMeansLibrary(CPU).name) == ("cuML", "scikit-learn")
