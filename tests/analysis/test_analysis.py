"""Each statistic on planted gradients, the variance formulas by simulation, and the command."""

import json

import numpy as np
import pyarrow as pa
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from cluster_ds.analysis import gradient_stats
from cluster_ds.analysis.cluster_stats import centroid_preservation, cluster_meaning
from cluster_ds.analysis.gradient_stats import Stratum
from cluster_ds.models.row_gradients import Sketch
from cluster_ds.selection.plan import Plan
from tests.selection.methods.naive import Naive
from tests.support import tiny
from tests.support.commands import in_process, sweep


@pytest.fixture
def generator():
    return np.random.default_rng(0)


def planted(sizes, generator, noise=1.0):
    """Returns gradients around one centre per cluster, their clusters, and fully sampled strata."""
    clusters = np.repeat(np.arange(len(sizes)), sizes)
    points = 1 + generator.normal(size=(len(sizes), 12))[clusters]
    points += noise * generator.normal(size=points.shape)
    strata = [
        Stratum(np.flatnonzero(clusters == c), n, n / sum(sizes)) for c, n in enumerate(sizes)
    ]
    return points, clusters, strata


@pytest.mark.parametrize("sizes", [[100, 100, 100], [200, 70, 30]])
def test_the_two_variances_equal_those_of_simulated_batches(sizes, generator):
    points, _, strata = planted(sizes, generator)
    found = gradient_stats.variance_split(points @ points.T, strata, batch=60)

    def draws(rows, count):
        return points[rows[generator.random((4000, len(rows))).argsort(1)[:, :count]]].mean(1)

    at_random = draws(np.arange(300), 60).var(0).sum()
    stratified = sum(s.share * draws(s.sample, 20) for s in strata).var(0).sum()
    assert found["random_batch"] == pytest.approx(at_random, rel=0.04)
    assert found["stratified_batch"] == pytest.approx(stratified, rel=0.04)
    if len(set(sizes)) == 1:  # the paper's formulas
        factor = (1 - 60 / 300) / 60
        assert factor * (found["intra"] + found["inter"]) == pytest.approx(at_random, rel=0.04)
        assert factor * found["intra"] == pytest.approx(stratified, rel=0.04)


def test_a_sample_finds_no_variance_between_clusters_that_have_none(generator):
    points = generator.normal(size=(30, 400))
    strata = [Stratum(np.arange(10) + 10 * c, 10**6, 1 / 3) for c in range(3)]
    found = gradient_stats.variance_split(points @ points.T, strata, batch=3)

    assert found["intra"] == pytest.approx(400, rel=0.05)
    assert found["inter"] < 5  # the samples' own means would give 27


def test_diversity_and_redundancy_of_copies_and_of_orthogonal_rows(generator):
    strata = [Stratum(np.arange(4) + 4 * c, 4) for c in range(2)]
    by_cluster = np.kron(np.eye(2), np.ones((4, 4)))

    for gram, diverse, redundant in (
        (np.ones((8, 8)), 1 / 4, 1),
        (np.eye(8), 1, 0),
        (by_cluster, 1 / 2, 0),
    ):
        assert (
            gradient_stats.diversity(gram, gradient_stats.batches(strata, 4, generator)) == diverse
        )
        assert (
            gradient_stats.redundancy(gram, gradient_stats.batches(strata, 4, generator), 2)
            == redundant
        )
    mixed = gradient_stats.batches([Stratum(np.arange(8), 8)], 4, generator)
    assert gradient_stats.redundancy(by_cluster, mixed, 2) > 0.5


def test_the_permutation_test_tells_real_clusters_from_made_up_ones(generator):
    gram, clusters = np.kron(np.eye(2), np.ones((3, 3))), np.repeat([0, 1], 3)
    real = gradient_stats.proxy_validity(gram, clusters, generator)

    assert (real["within"], real["between"], real["shuffled"]) == (1, 0, 0.4)
    assert real["p"] == pytest.approx(2 / 20, abs=0.01)  # two of the 20 ways to label them
    assert gradient_stats.proxy_validity(gram, np.array([0, 1] * 3), generator)["p"] == 1


def test_the_distance_from_the_full_gradient_is_found_from_samples(generator):
    points, _, strata = planted([300, 100], generator, noise=0.5)
    gram, full = points @ points.T, points.mean(0)
    kept = [
        s._replace(sample=s.sample[points[s.sample, 0].argsort()[:50]], size=50) for s in strata
    ]

    def distance(mean):
        return np.linalg.norm(mean - full, axis=-1) / np.linalg.norm(full)

    true = distance(sum(s.share * points[s.sample].mean(0) for s in kept))
    assert gradient_stats.gradient_error(gram, kept, strata) == pytest.approx(
        dict.fromkeys(("error", "low", "high"), true)
    )
    estimates = [
        gradient_stats.gradient_error(
            gram,
            *(
                [s._replace(sample=generator.permutation(s.sample)[:12]) for s in subset]
                for subset in (kept, strata)
            ),
        )
        for _ in range(60)
    ]
    assert np.mean([e["error"] ** 2 for e in estimates]) == pytest.approx(true**2, rel=0.12)
    assert np.mean([e["low"] <= true <= e["high"] for e in estimates]) > 0.85
    at_random = distance(points[generator.random((3000, 400)).argsort(1)[:, :100]].mean(1))
    expected = np.sqrt(np.mean(at_random**2))
    assert gradient_stats.random_error(gram, strata, 100) == pytest.approx(expected, rel=0.04)


def test_centroids_and_meaning_on_planted_clusters(generator):
    embeddings = np.array([[1, 1], [1, -1], [1, 0], [0, 2], [2, 2], [-2, 2]], dtype=np.float32)
    clusters, selected = np.repeat([0, 1], 3), np.array([1, 1, 0, 0, 1, 0], dtype=bool)
    plan = Plan(
        "cluster", np.arange(6) * 10, clusters, np.array([1, 1, 0, 0, 2, 2]), selected, np.ones(2)
    )
    origins = pa.table({"category": ["a", "a", "b", "b", "b", None], "source": ["s"] * 6})
    meaning = cluster_meaning(plan, origins, generator)

    assert centroid_preservation(embeddings, plan)["raw"] == pytest.approx([1, 0.5**0.5])
    assert (meaning["column"], meaning["agreement"]) == ("category", 4 / 5)
    assert [rows[0] for rows in meaning["typical_rows"]] == [20, 30]


def sketched(sketch, parts):
    total = torch.zeros(sketch.size)
    for index, part in enumerate(parts):
        sketch.add(total, index, part)
    return total


@given(st.lists(st.integers(1, 40), min_size=1, max_size=6), st.integers(2, 60))
def test_a_sketch_does_not_depend_on_where_the_parameters_end(sizes, largest):
    vector = torch.arange(1.0, 1 + sum(sizes))
    whole = sketched(Sketch([sum(sizes)], largest, 0), [vector])

    assert torch.equal(sketched(Sketch(sizes, largest, 0), vector.split(sizes)), whole)
    assert len(whole) <= largest
    assert sum(sizes) > largest or torch.equal(whole.abs(), vector)


def test_a_sketch_keeps_the_cosines_of_matrices_with_a_few_heavy_columns():
    torch.manual_seed(0)
    heavy = torch.ones(256).index_fill_(0, torch.arange(3), 30)
    shared = torch.randn(2048, 1) * heavy
    matrices = [mix * shared + torch.randn(2048, 1) * heavy for mix in (0, 1, 3, -1)]
    sketch = Sketch([2048 * 256], 2**14, seed=0)

    def cosines(vectors):
        unit = torch.nn.functional.normalize(torch.stack(vectors))
        return unit @ unit.T

    found = cosines([sketched(sketch, [matrix]) for matrix in matrices])
    assert (found - cosines([matrix.flatten() for matrix in matrices])).abs().max() < 4 / 2**7


@pytest.fixture(scope="module")
def runs(tmp_path_factory, model_dir):
    folder = tmp_path_factory.mktemp("analysed")
    rows = [{**row, "category": row["instruction"].split()[0]} for row in tiny.ROWS[:36]]
    shared = {"model.name": model_dir, "data.path": tiny.write_rows(folder / "a.jsonl", rows)}
    shared |= {
        "selection.k": 3,
        "selection.budget": 0.5,
        "data.holdout": 0,
        "train.global_batch": 6,
    }
    cases = {"cluster": {}, "random": {"selection.method": "random", "peft.method": "lora"}}
    return sweep(1, cases, shared, folder)


def test_with_every_row_in_the_sample_the_command_is_exact(runs, model_dir, tmp_path):
    run, naive = runs["cluster"], Naive(model_dir, tiny.ROWS)
    assert in_process("analyze", f"run={run.folder}", "rows=108", cwd=tmp_path) is None
    found = json.loads((run.folder / "analysis.json").read_text())
    naive.parameters = list(naive.model.parameters())
    every = torch.stack([naive.gradient(row) for row in tiny.ROWS[:36]]).double().numpy()
    clusters, kept = np.array(run.rows["cluster"]), np.array(run.rows["selected"])

    weighted = (every[kept] * np.array(run.rows["weight"])[kept, None]).mean(0)
    error = np.linalg.norm(weighted - every.mean(0)) / np.linalg.norm(every.mean(0))
    assert found["gradient_error"]["peripheral"]["error"] == pytest.approx(error, rel=1e-4)
    intra = sum(
        (clusters == c).mean() * every[clusters == c].var(0, ddof=1).sum() for c in range(3)
    )
    assert found["variance"]["intra"] == pytest.approx(intra, rel=1e-4)
    unit = every / np.linalg.norm(every, axis=1, keepdims=True)
    between = (unit @ unit.T)[clusters[:, None] != clusters].mean()
    assert found["proxy_validity"]["between"] == pytest.approx(between, abs=1e-5)
    assert (
        f"{error:.3f}"
        in (run.folder / "report.html").read_text().partition('id="analysis"')[2][:900]
    )


def test_a_run_without_clusters_is_set_beside_cluster(runs, tmp_path):
    folder = runs["random"].folder
    assert "rows=1 cannot" in in_process("analyze", f"run={folder}", "rows=1", cwd=tmp_path)
    assert in_process("analyze", f"run={folder}", "rows=9", "tuned=true", cwd=tmp_path) is None
    found = json.loads((folder / "analysis.json").read_text())

    assert list(found["diversity"]) == [
        "peripheral",
        "random_in_cluster",
        "core",
        "this_run",
        "random",
    ]
    assert (
        found["tuned"]
        and found["gradients"] <= 36
        and found["cluster_meaning"]["column"] == "category"
    )
