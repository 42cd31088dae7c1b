"""The baselines through the real job on two workers, against naive computations."""

from collections import Counter

import numpy as np
import pytest
import torch
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

from cluster_ds import load_plan
from cluster_ds.selection.methods.less import Projection
from tests.selection.methods.naive import Naive, s2l_counts
from tests.support import forked, tiny
from tests.support.commands import read_lines, sweep
from tests.support.reference import Replay

# Records the rows of each warm-up step, which is all that the naive references get from the run.
WATCH_WARM_UPS = """
import json
from cluster_ds.training.trainer import Trainer
steps = Trainer.steps
def watched(self, label="Training", **options):
    for step in steps(self, label, **options):
        if RANK == 0 and label != "Training":
            with open(self._config.output_dir + "/warm_up.jsonl", "a") as file:
                print(json.dumps(step.rows), file=file)
        yield step
Trainer.steps = watched
"""
SUMS = [{"instruction": f"Add {n} and 7.", "output": str(n + 7)} for n in (11, 250, 803)]
SHOUTS = [{"instruction": "Shout.", "input": w, "output": w.upper() + "!"} for w in ("sun", "tree")]
BUDGET = {"selection.budget": 0.25}
LESS = {"selection.method": "less", "selection.less.epochs": 2, "selection.less.lr": 0.003}
LESS |= {"selection.less.rank": 4, "selection.less.dimensions": 200, "selection.less.dropout": 0}
AIMED = {**LESS, "selection.target_path": "[sums.jsonl,shouts.jsonl]"}
S2L = {"selection.method": "s2l", "selection.proxy_model": "proxy", "selection.s2l.checkpoints": 4}
CASES = {
    "cluster": {"selection.r": 0.8},
    "uniform": {"selection.method": "uniform", "selection.r": 0.8},
    "uniform_all": {
        "selection.method": "uniform",
        "selection.budget": 1,
        "train.max_steps": "null",
    },
    "ifd": {"selection.method": "ifd", **BUDGET},
    "ifd_r": {"selection.method": "ifd", "selection.r": 0.8},
    "ifd_warm": {
        "selection.method": "ifd",
        "selection.ifd.warmup": True,
        "zero.stage": 3,
        **BUDGET,
    },
    "less": {**AIMED, **BUDGET, "zero.stage": 3},
    "less_r": {**AIMED, "selection.r": 0.8},
    "less_alone": {**LESS, **BUDGET, "selection.target_rows": 4, "model.dtype": "bfloat16"},
    "s2l": {**S2L, **BUDGET, "zero.stage": 3},
    "s2l_r": {**S2L, "selection.r": 0.8},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("baselines")
    tiny.write_rows(folder / "sums.jsonl", SUMS)
    tiny.write_rows(folder / "shouts.jsonl", SHOUTS)
    tiny.make_model("gpt2").save_pretrained(folder / "proxy")
    tiny.make_tokenizer(bos=False).save_pretrained(folder / "proxy")
    return folder


@pytest.fixture(scope="module")
def runs(folder, model_dir, data_file):
    shared = {"model.name": model_dir, "data.path": data_file, "data.holdout": 0.1}
    shared |= {"selection.k": 3, "train.global_batch": 9, "train.max_steps": 2}
    shared |= {"optimizer.lr": 0.003, "train.micro_batch_tokens": 100, "cache_dir": "cache"}
    return sweep(2, CASES, shared, folder, forked.train, prelude=WATCH_WARM_UPS)


def warm_up_of(run):
    path = run.folder / "warm_up.jsonl"
    return read_lines(path) if path.exists() else None


def assert_keeps_the_best(run, scores, order):
    assert run.rows["score"] == pytest.approx(scores, abs=2e-4 * np.abs(scores).max())
    best = sorted(range(len(scores)), key=lambda n: order(run.rows["score"][n]))[:14]
    assert run.kept == [run.rows["row"][n] for n in sorted(best)]


@pytest.mark.parametrize("case", ["ifd", "ifd_warm"])
def test_ifd_equals_the_naive_ratio_of_losses(runs, model_dir, case):
    run, naive = runs[case], Naive(model_dir, tiny.ROWS)
    if case == "ifd_warm":
        assert len({row for step in warm_up_of(run) for row in step}) == 10
        list(naive.train(warm_up_of(run), lr=0.003))

    assert_keeps_the_best(run, naive.ifd(run.rows["row"]), lambda s: (s > 1, abs(s - 1)))


def test_less_equals_the_naive_influence(runs, model_dir):
    run = runs["less"]
    scores = Naive(model_dir, tiny.ROWS).less(
        run.rows["row"],
        [SUMS, SHOUTS],
        warm_up_of(run),
        run.config.selection.less,
        lambda parameters: Projection(200, seed=0)(torch.eye(parameters)),
    )

    assert set(Counter(row for step in warm_up_of(run) for row in step).values()) == {2}
    assert_keeps_the_best(run, scores, lambda score: -score)


def test_without_a_target_less_sets_rows_aside_and_says_so(runs):
    run = runs["less_alone"]
    aside = {row for row, is_in in zip(run.rows["row"], run.rows["target"], strict=True) if is_in}

    assert len(aside) == 4 and len(run.kept) == 14
    assert not aside & {*run.kept, *(row for step in warm_up_of(run) for row in step)}
    assert "4 random rows of the pool are set aside" in run.result.stderr
    assert np.isnan(load_plan(run.folder).details["score"]).sum() == 4


def test_s2l_clusters_the_proxys_naive_trajectories(runs, folder):
    run = runs["s2l"]
    steps, found = warm_up_of(run), np.array(run.rows["trajectory_cluster"])
    expected = Naive(folder / "proxy", tiny.ROWS).trajectories(run.rows["row"], steps, 0.003, 4)
    (stored,) = (folder / "cache/trajectories").glob("*.npy")
    clusters = KMeans(5, n_init=1, max_iter=20, random_state=0).fit_predict(expected)

    assert sorted(row for step in steps for row in step) == run.rows["row"]
    assert np.load(stored) == pytest.approx(expected, rel=1e-4)
    assert adjusted_rand_score(clusters, found) == 1
    kept = np.bincount(found[run.rows["selected"]], minlength=5)
    assert kept.tolist() == s2l_counts(np.bincount(found), 14)


def test_uniform_draws_equally_from_the_same_clusters_without_weights(runs):
    ours, run = runs["cluster"], runs["uniform"]

    assert run.rows["cluster"] == ours.rows["cluster"]
    assert run.plan["kept"] == ours.plan["kept"] and run.kept != ours.kept
    assert run.plan["weights"] == [1, 1, 1]


def test_at_the_full_budget_uniform_fills_every_cluster_up_to_the_largest(runs):
    run = runs["uniform_all"]
    cluster_of = dict(zip(run.rows["row"], run.rows["cluster"], strict=True))
    trained, largest = [row for step in run.metrics for row in step["rows"]], max(run.plan["sizes"])

    assert min(run.plan["sizes"]) < largest
    assert set(trained) == set(cluster_of)
    assert Counter(map(cluster_of.get, trained)) == dict.fromkeys(range(3), largest)


@pytest.mark.parametrize("method", ["ifd", "less", "s2l"])
def test_r_keeps_as_many_rows_as_cluster_and_takes_the_scores_from_the_cache(runs, method):
    first, second = runs[method], runs[f"{method}_r"]

    assert len(second.kept) == len(runs["cluster"].kept) != len(first.kept)
    assert warm_up_of(second) is None and "warm_up" not in second.summary["seconds"]
    assert second.rows.get("score") == first.rows.get("score")
    assert second.summary["selection_seconds"] > second.summary["seconds"]["score"]
    tokens = np.array(second.rows["tokens"])[second.rows["selected"]]
    assert second.summary["tokens_kept"] == tokens.sum()


@pytest.mark.parametrize("case", ["ifd_warm", "less", "s2l"])
def test_a_warm_up_leaves_the_model_that_is_trained_untouched(runs, case):
    assert Replay(runs[case], tiny.ROWS).error < 1e-3
