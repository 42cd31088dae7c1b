"""The options beyond the paper's method, through the real command on two workers."""

import json
import shutil

import numpy as np
import pytest
from sklearn.preprocessing import StandardScaler
from transformers import AutoTokenizer

import cluster_ds
from tests.evaluation.scoring import evaluate, suites_in
from tests.reporting.planted import page_text
from tests.selection.methods.naive import assert_herded
from tests.support import forked, reference, tiny
from tests.support.commands import Run, in_process, read_lines, sweep

SHARED = {
    "data.holdout": 0.1,
    "data.holdout_by": "position",  # exactly 6 rows
    "selection.k": 2,
    "selection.budget": 0.3,  # 8 rows a cluster, of 54
    "train.global_batch": 6,
    "train.epochs": 3,
    "train.max_grad_norm": 0,
    "optimizer.name": "sgd",
    "optimizer.lr": 0.05,
    "wandb.mode": "disabled",
}
ORDER, RESAMPLE = {"train.order": "matched"}, {"selection.resample": True}
MATCHED = {"selection.pick": "matched", "selection.standardize": True}
RANDOM = {"selection.method": "random"}
TOKENS = {"selection.budget": "null", "selection.budget_tokens": 600}
CASES = {
    "matched": MATCHED | ORDER,
    "matched_shuffled": MATCHED,
    "peripheral_in_order": ORDER | RESAMPLE,
    "all_in_order": {"selection.method": "full", "train.epochs": 1} | ORDER,
    "random_in_order": RANDOM | ORDER,
    "random_resampled": RANDOM | RESAMPLE,
    "candidates": MATCHED | ORDER | {"selection.pool": 2},
    "ifd_candidates": {"selection.method": "ifd", "selection.pool": 2},
    "other_model": {"selection.embed_model": "small", "zero.stage": 3} | ORDER,
    "tokens": TOKENS | {"selection.pick": "core"},
    "tokens_resampled": TOKENS | RESAMPLE | ORDER | {"selection.embedding": "tokens"},
    "tokens_uniform": TOKENS | {"selection.method": "uniform", "selection.pool": 2},
    "tokens_ifd": TOKENS | {"selection.method": "ifd"},
}


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("options")
    tiny.save_model(folder / "small", "gpt2")
    return folder


@pytest.fixture(scope="module")
def runs(model_dir, data_file, home):
    return sweep(2, CASES, {**SHARED, "model.name": model_dir, "data.path": data_file}, home)


def embeddings_by(folder):
    model, tokenizer = reference.load(folder).eval(), AutoTokenizer.from_pretrained(folder)
    return np.stack(
        [reference.embedding(model, *reference.tokens(tokenizer, r)) for r in tiny.ROWS]
    )


@pytest.fixture(scope="module")
def embeddings(model_dir):
    return embeddings_by(model_dir)


def members(run, cluster):
    return [r for r, c in zip(run.rows["row"], run.rows["cluster"], strict=True) if c == cluster]


def trained(run, cluster=0):
    own = members(run, cluster)
    return [row for step in run.metrics for row in step["rows"] if row in own]


def standardised(embeddings, run):
    seen = [row for cluster in range(run.plan["k"]) for row in members(run, cluster)]
    return StandardScaler().fit(embeddings[seen]).transform(embeddings)


def assert_distances(run, vectors):
    distances = dict(zip(run.rows["row"], run.rows["distance"], strict=True))
    for own in (members(run, cluster) for cluster in range(2)):
        expected = np.linalg.norm(vectors[own] - vectors[own].mean(0), axis=1)
        assert [distances[row] for row in own] == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize(
    "case", ["matched", "peripheral_in_order", "candidates", "tokens_resampled"]
)
def test_weights_equal_the_replay(runs, case):
    assert reference.Replay(runs[case], tiny.ROWS).error < 1e-4


@pytest.mark.parametrize("case", ["matched", "candidates"])
def test_matched_rows_are_herded_from_standardised_clusters_and_trained_in_that_order(
    runs, embeddings, case
):
    run = runs[case]
    vectors = standardised(embeddings, run)

    assert_distances(run, vectors)
    for cluster in range(2):
        order = trained(run, cluster)
        assert order == order[:8] * 3
        assert_herded(vectors, order[:8], among=members(run, cluster))


def test_the_pick_alone_keeps_the_same_rows_and_shuffles_them(runs):
    run = runs["matched_shuffled"]

    assert run.kept == runs["matched"].kept and run.plan["format_version"] == 1
    assert trained(run)[:8] != trained(run)[8:16]


@pytest.mark.parametrize(("case", "rows"), [("all_in_order", 54), ("random_in_order", 16)])
def test_any_rows_can_be_put_in_order(runs, embeddings, case, rows):
    order = trained(runs[case])[:rows]

    assert sorted(order) == runs[case].kept
    assert_herded(embeddings, order)


def test_resampling_goes_on_with_the_pick_and_orders_each_epoch(runs, embeddings):
    run = runs["peripheral_in_order"]
    distances = dict(zip(run.rows["row"], run.rows["distance"], strict=True))
    largest = int(np.argmax(run.plan["sizes"]))
    outermost = sorted(members(run, largest), key=lambda row: -distances[row])

    for start in (0, 8, 16):
        epoch = trained(run, largest)[start : start + 8]
        assert sorted(epoch) == sorted(outermost[start : start + 8])
        assert_herded(embeddings, epoch)


def test_resampled_random_starts_with_the_random_subset_and_repeats_no_row(runs):
    run = runs["random_resampled"]

    assert sorted(trained(run)[:16]) == run.kept == runs["random_in_order"].kept
    assert len(set(trained(run))) == run.summary["rows_trained"] == 48
    assert run.summary["seconds"]["embed"] == 0


@pytest.mark.parametrize("case", ["candidates", "ifd_candidates"])
def test_only_the_candidates_are_looked_at(runs, case):
    run = runs[case]
    measured = run.rows["score" if "ifd" in case else "distance"]

    assert (run.plan["n_rows"], sum(run.plan["sizes"]), len(run.kept)) == (54, 32, 16)
    assert [value is None for value in measured] == [c == -1 for c in run.rows["cluster"]]
    assert sum(run.plan["weights"]) == pytest.approx(run.plan["k"])
    plan_summary = json.loads((run.folder / "selection/portrait.json").read_text())
    assert len(plan_summary["map"]["row"]) == 32


def test_another_model_embeds(runs, home):
    run, vectors = runs["other_model"], embeddings_by(home / "small")

    assert_distances(run, vectors)
    assert_herded(vectors, trained(run)[:8])


@pytest.mark.parametrize("case", [name for name in CASES if name.startswith("tokens")])
def test_a_budget_in_tokens_is_filled_and_never_passed(runs, case):
    run = runs[case]
    a_round = run.plan["k"] * max(run.rows["tokens"])

    assert 600 - a_round < run.summary["tokens_kept"] <= 600
    assert 3 * (600 - a_round) < run.summary["tokens_trained"] <= 3 * 600


def test_the_smallest_cluster_grows_until_short_rows_fill_the_budget(model_dir):
    """A few long prompts raise the mean length, and with it the first floor is too low."""
    rows = [{"instruction": "Add.", "output": word} for word in ["red"] * 50 + ["7"] * 4]
    rows += [{"instruction": "Add. " * 40, "output": "red"}] * 6
    tokenizer = AutoTokenizer.from_pretrained(model_dir)
    lengths = np.array([len(reference.tokens(tokenizer, row)[0]) for row in rows])
    budget = 30 * int(lengths[0])
    settings = {"k": 2, "alpha": 2, "embedding": "tokens", "pick": "core", "budget_tokens": budget}
    plan = cluster_ds.select(rows, model_dir, **settings)

    assert plan.sizes.min() > budget / lengths.mean() / 2
    assert budget - 2 * lengths[0] < lengths[plan.kept_rows].sum() <= budget


def test_a_given_plan_brings_its_order_or_gets_one_and_resumes_with_it(runs, home, tmp_path):
    config = runs["matched"].config
    job = [f"model.name={config.model.name}", f"data.path={config.data.path}", "output_dir=out"]
    job += ["-m", "train.epochs=3", "train.global_batch=6", "train.save_every=2"]
    plans = [runs[name].folder for name in ("tokens_resampled", "matched_shuffled")]
    job += [f"selection.plan={plans[0]},{plans[1]}", "train.order=shuffled,matched"]
    forked.train(1, *job, cwd=tmp_path)
    own, _, shuffled, ordered = (Run(tmp_path / f"out/{n}") for n in range(4))

    assert trained(own) == trained(runs["tokens_resampled"]) and own.config.train.order == "matched"
    assert trained(shuffled) == trained(runs["matched_shuffled"])
    assert trained(ordered) == trained(ordered)[:8] * 3 and ordered.kept == shuffled.kept

    shutil.rmtree(ordered.folder / "model")
    summary = ordered.folder / "summary.json"
    summary.write_text(summary.read_text().replace('"finished"', '"running"'))
    said = forked.train(1, *job, "cache_dir=empty", cwd=tmp_path).stderr
    assert "Resuming after" in said and not (tmp_path / "empty/embeddings").exists()
    assert [s["rows"] for s in read_lines(ordered.folder / "metrics.jsonl")] == [
        step["rows"] for step in ordered.metrics
    ]


@pytest.mark.parametrize("case", ["candidates", "tokens_resampled"])
def test_such_a_run_is_scored_and_analysed(runs, home, case):
    run = runs[case]

    assert evaluate(f"run={run.folder}", "wandb.mode=disabled", cwd=home) is None
    assert in_process("analyze", f"run={run.folder}", "rows=8", cwd=home) is None
    assert "Rows of cluster" in page_text(run.folder / "report.html")
    scores = suites_in(run.folder, "scores.json")["loss"]["scores"]
    assert scores["loss"] == pytest.approx(run.summary["eval_loss"], rel=1e-4)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"budget_tokens": 5}, r"keeps no rows.*Raise it to at least \d+"),
        ({"budget_tokens": 500, "budget": 0.5}, "both say how many"),
        ({"pool": 2}, "Set selection.budget or budget_tokens"),
        ({"pool": 0.5, "budget": 0.5}, "a multiple of the budget"),
        ({"resample": True, "method": "ifd"}, "chooses once"),
        ({"embed_model": "x", "embedding": "tokens"}, "runs no model"),
        ({"embed_layers": 1, "embedding": "tokens"}, "runs no model"),
        ({"embed_layers": 3}, "has 2 layers"),
        ({"embed_model": "./nowhere"}, "selection.embed_model="),
    ],
)
def test_what_cannot_work_says_why(model_dir, data_file, settings, message):
    with pytest.raises(cluster_ds.UserError, match=message):
        cluster_ds.select(data_file, model_dir, **settings)
