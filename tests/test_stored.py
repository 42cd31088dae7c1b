"""What a release stored opens whole in this one, and what a later one stores is refused."""

import html
import json
import shutil

import pyarrow.parquet as pq
import pytest
import torch
from safetensors.torch import load_file
from transformers import AutoTokenizer

import cluster_ds
from cluster_ds.config import ExportConfig
from cluster_ds.data.token_cache import StoredEntry, TokenisedRows
from cluster_ds.export.command import export
from cluster_ds.run_dir.folder import RunFolder
from tests.evaluation.scoring import evaluate, suites_in
from tests.support import forked, reference
from tests.support.commands import CHECKOUT, Run, in_process, read_lines

# On two workers. `finished` ran to its end, and `stopped` got a SIGTERM in its second step.
JOB = ["model.name=model", "data.path=rows.jsonl", "selection.k=2", "selection.budget=0.6"]
JOB += ["train.global_batch=4", "optimizer.lr=0.01", "optimizer.eps=1e-5", "zero.stage=2"]
# v2 is that job for 3 epochs, with these too. Its model is left out.
BEYOND = ["selection.pick=matched", "selection.resample=true", "train.order=matched"]
BEYOND += ["selection.budget=null", "selection.budget_tokens=300", "selection.pool=2.5"]
# v3 is that job on one worker with these instead, and without its model too.
BALANCED = ["recipe=balanced", "selection.k=3", "selection.budget=0.8", "train.epochs=2"]
# v4 is v3's job with these too.
PACED = ["selection.balance=0.2", "selection.budget=0.45"]
# target is this job with `recipe=target`, and the first six of its rows as the target.
AIMED = [key for key in JOB if not key.startswith(("selection.", "zero."))]
# Commit b50fc9c ran these on two workers, each to its end and with a SIGTERM in its second step.
# It then gave lora/finished to `cluster-ds evaluate`, and to `cluster-ds analyze rows=8`.
RELEASED = ["model.name=model", "data.path=rows.jsonl", "cache_dir=cache", "selection.budget=0.6"]
RELEASED += ["train.global_batch=4", "train.epochs=2", "optimizer.lr=0.01", "optimizer.eps=1e-5"]
RELEASED_JOBS = {
    "best": ["recipe=best"],
    "lora": ["peft=lora", "peft.r=2", "zero.stage=3", "selection.k=2"],
}
# It ran this on one worker for chat/plain and chat/reasoning, with a SIGTERM in the second step.
CHAT = ["model.name=model", "data.template=chat/template.jinja", "cache_dir=chat/cache"]
CHAT += ["selection=full", "peft=lora", "peft.r=2", "train.global_batch=3"]
# best_step/ is this job on one worker: to its end, and with a SIGTERM in its seventh step.
BEST = ["model.name=model", "data.path=rows.jsonl", "data.holdout=0.15", "selection=full"]
BEST += ["optimizer=sgd", "optimizer.lr=1"]
BEST += ["schedule=constant", "train.global_batch=4", "train.patience=3"]
BEST += [
    "train.eval_every=1",
    "train.epochs=3",
    "evaluate.suite=answers",
    "evaluate.max_new_tokens=8",
]
# final/ is this job on one worker, killed as it began to save its model.
FINAL = ["model.name=model", "data.path=rows.jsonl", "selection=full", "train.global_batch=4"]
FINAL += ["peft=lora", "peft.r=2", "optimizer.lr=0.01", "optimizer.eps=1e-5"]
# Commit dece820 ran this on two workers: to its end, and with a SIGTERM in its seventh step.
TUNED = ["model.name=model", "data.path=rows.jsonl", "cache_dir=dece820/cache", "data.holdout=0.15"]
TUNED += ["recipe=balanced", "selection.k=2", "selection.budget=0.8", "train.epochs=2"]
TUNED += [
    "train.global_batch=4",
    "optimizer.lr=auto",
    "optimizer.eps=1e-5",
    "peft=lora",
    "peft.r=2",
]
TUNED += ["zero.stage=1", "train.keep_best=true", "train.eval_every=1"]
TUNED += ["evaluate.suite=answers", "evaluate.max_new_tokens=8"]
# It also gave each of these to `cluster-ds select`, with selection.budget=0.5 and that cache.
BASELINES = {"ifd": {}, "s2l": {"proxy_model": "model"}}
# Both commits held these rows out by default. What they cached is of the rest.
RELEASED_SPLIT = ["data.holdout=0.05", "data.holdout_by=position"]


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(CHECKOUT / "tests/stored/v1", tmp_path / "v1"))
    shutil.copytree(CHECKOUT / "tests/stored/b50fc9c", tmp_path / "v1", dirs_exist_ok=True)
    shutil.copytree(CHECKOUT / "tests/stored/dece820", tmp_path / "v1/dece820")
    return tmp_path / "v1"


def test_a_stored_plan_opens(stored):
    plan, table = cluster_ds.load_plan("finished"), pq.read_table("finished/selection/rows.parquet")

    assert (plan.method, plan.sizes.tolist(), plan.kept.tolist()) == ("cluster", [14, 9], [7, 7])
    assert plan.weights.tolist() == [28 / 23, 18 / 23]
    assert plan.kept_rows.tolist() == table.filter(table["selected"])["row"].to_pylist()
    assert plan.distances.tolist() == table["distance"].to_pylist()


@pytest.mark.parametrize(
    ("workers", "more"),
    [(2, []), (1, []), (1, ["selection.plan=finished", "output_dir=new"])],
    ids=["resumed", "resumed on other workers", "from the plan"],
)
def test_a_stored_run_leads_to_its_stored_result(stored, workers, more):
    forked.train(workers, *JOB, "output_dir=stopped", *more, cwd=stored)
    run, expected = Run(stored / ("new" if more else "stopped")), Run(stored / "finished")

    assert [step["rows"] for step in run.metrics] == [step["rows"] for step in expected.metrics]
    assert run.summary["eval_loss"] == pytest.approx(expected.summary["eval_loss"], rel=1e-5)
    assert run.summary["starts"] == (1 if more else 2)


@pytest.mark.parametrize("name", RELEASED_JOBS)
def test_a_run_that_the_release_stopped_resumes_to_the_releases_weights(stored, name):
    forked.train(2, *RELEASED, *RELEASED_JOBS[name], f"output_dir={name}/stopped", cwd=stored)
    run, expected = Run(stored / name / "stopped"), Run(stored / name / "finished")
    weights = [load_file(*r.folder.glob("model/*.safetensors")) for r in (run, expected)]

    assert run.summary["starts"] == 2
    assert [step["rows"] for step in run.metrics] == [step["rows"] for step in expected.metrics]
    # Another CPU rounds differently, so this cannot ask for the same bits.
    torch.testing.assert_close(*weights, atol=2e-5, rtol=0)


def test_a_stopped_run_keeps_its_chosen_rate_its_groups_and_its_best_step(stored):
    result = forked.train(2, *TUNED, "output_dir=dece820/stopped", cwd=stored)
    run, expected = Run(stored / "dece820/stopped"), Run(stored / "dece820/finished")
    weights = [load_file(*r.folder.glob("model/*.safetensors")) for r in (run, expected)]

    assert "Choosing the rate" not in result.stderr
    assert run.summary.keys() == expected.summary.keys() | {"warnings", "embedded_rows"}
    for key in "tuning", "auto", "inputs", "steps", "best_step", "eval_rows_by_group":
        assert run.summary[key] == expected.summary[key]
    for key in "eval_loss", "eval_loss_by_token", "eval_loss_by_group":
        assert run.summary[key] == pytest.approx(expected.summary[key], abs=1e-3)
    torch.testing.assert_close(*weights, atol=1e-4, rtol=0)


@pytest.mark.parametrize("method", BASELINES)
def test_a_baselines_stored_results_come_from_its_cache(stored, method):
    def entries():
        return sorted(stored.glob("dece820/cache/*/*.npy"))

    before, overrides = entries(), ["cache_dir=dece820/cache", *RELEASED_SPLIT]
    settings = {"method": method, "budget": 0.5, **BASELINES[method]}
    plan = cluster_ds.select("rows.jsonl", "model", overrides=overrides, **settings)

    assert entries() == before
    assert plan.kept_rows.tolist() == Run(stored / "dece820" / method).kept


def test_every_stored_run_is_reported_and_gives_its_model(stored):
    for name in "v2", "v3", "best_step":
        shutil.copytree(CHECKOUT / "tests/stored" / name, stored / name)
    for file in stored.rglob("summary.json"):
        run = cluster_ds.load_run(file.parent)
        assert in_process("report", run.path, cwd=stored) is None
        assert f"{run.summary.rows_kept} of " in (run.path / "report.html").read_text("utf-8")
        if run.summary.steps and run.path.name not in ("v2", "v3"):  # those lack their models
            model, tokenizer = run.load_model()
            assert model(**tokenizer("red", return_tensors="pt")).logits.isfinite().all()


def test_a_stopped_chat_run_resumes_if_its_tokens_were_right(stored):
    forked.train(1, *CHAT, "data.path=chat/plain.jsonl", "output_dir=chat/plain", cwd=stored)
    run = Run(stored / "chat/plain")

    assert (run.summary["status"], run.summary["starts"]) == ("finished", 2)
    assert sorted(row for step in run.metrics for row in step["rows"]) == run.kept


def test_a_stopped_run_whose_reasoning_was_dropped_says_so_and_loses_nothing(stored):
    def files():
        paths = (path for path in (stored / "chat/reasoning").rglob("*") if path.is_file())
        return {path: path.read_bytes() for path in paths if path.name != ".lock"}

    job, before = [*CHAT, "data.path=chat/reasoning.jsonl"], files()
    refusal = forked.train(1, *job, "output_dir=chat/reasoning", cwd=stored, fails=True)

    assert "this release corrects how they are tokenised" in refusal.stderr
    assert files() == before
    assert in_process("export", "run=chat/reasoning", "output_dir=merged", cwd=stored) is None
    forked.train(1, *job, "selection.plan=chat/reasoning", "output_dir=new", cwd=stored)
    assert Run(stored / "new").kept == Run(stored / "chat/reasoning").kept


def test_a_stored_final_checkpoint_gives_the_model_without_a_step(stored):
    shutil.copytree(CHECKOUT / "tests/stored/final", stored / "final")
    metrics = Run(stored / "final").metrics
    forked.train(1, *FINAL, "output_dir=final", cwd=stored)
    run = Run(stored / "final")

    assert run.metrics == metrics
    assert reference.Replay(run, read_lines(stored / "rows.jsonl")).error < 1e-3


def test_a_stored_best_step_is_the_one_that_the_resumed_run_saves(stored):
    shutil.copytree(CHECKOUT / "tests/stored/best_step", stored / "best_step")
    forked.train(1, *BEST, "output_dir=best_step/stopped", cwd=stored)
    run, expected = Run(stored / "best_step/stopped"), Run(stored / "best_step/finished")
    weights = [load_file(*r.folder.glob("model/*.safetensors")) for r in (run, expected)]

    assert run.summary["best_step"] == expected.summary["best_step"] == 6 < run.summary["steps"]
    torch.testing.assert_close(*weights, atol=0, rtol=0)
    for name in "sample_answers.json", "scores/answers.jsonl":
        assert read_lines(run.folder / name) == read_lines(expected.folder / name)
    assert in_process("report", expected.folder, cwd=stored) is None
    page = html.unescape((expected.folder / "report.html").read_text(encoding="utf-8"))
    (samples,) = read_lines(expected.folder / "sample_answers.json")
    assert all(f"<pre>{sample['reference']}</pre>" in page for sample in samples["samples"])


@pytest.mark.parametrize("name", ["best/finished", "lora/finished", "lora/stopped"])
def test_an_export_of_the_releases_run_gets_the_prompt_that_it_was_trained_on(stored, name):
    assert in_process("export", f"run={name}", "output_dir=out", cwd=stored) is None
    tokenizer, question = (
        AutoTokenizer.from_pretrained("out"),
        [{"role": "user", "content": "Add."}],
    )
    ids, labels = reference.tokens(tokenizer, {"instruction": "Add.", "output": "7"})

    served = tokenizer.apply_chat_template(question, add_generation_prompt=True).input_ids
    assert served == ids[: labels.count(-100)]


def test_a_stored_token_cache_gives_the_sequences_of_its_rows(stored):
    (folder,) = (CHECKOUT / "tests/stored/v2/cache/tokens").iterdir()
    tokenizer = AutoTokenizer.from_pretrained("model")
    entry = StoredEntry.read(folder)
    examples = TokenisedRows.of([entry], entry.report, contents=None).examples

    assert [len(example.sequences) for example in examples] == [1, 5]
    for example, row in zip(examples, read_lines(folder.parents[1] / "text.jsonl"), strict=True):
        assert tokenizer.decode(example.input_ids[example.trained]) == row["text"] + "</s>"


def test_the_releases_embeddings_and_clusters_come_from_its_cache(stored, log):
    plan = cluster_ds.select(
        "rows.jsonl", "model", budget=0.6, k=2, overrides=["cache_dir=cache", *RELEASED_SPLIT]
    )

    assert "Embeddings come from the cache" in log.text
    assert "Clusters come from the cache" in log.text
    assert plan.kept_rows.tolist() == Run(stored / "lora/finished").kept


def test_the_releases_scores_analysis_and_plan_summary_are_reported(stored):
    folder = stored / "lora/finished"
    scores, analysis, summary = (
        json.loads((folder / name).read_text())
        for name in ("scores.json", "analysis.json", "selection/portrait.json")
    )

    assert in_process("report", folder, cwd=stored) is None
    page = html.unescape((folder / "report.html").read_text(encoding="utf-8"))
    assert f"{scores['suites']['loss']['scores']['loss']:.4f}" in page
    assert f"{analysis['variance']['intra']:.4g}" in page
    assert f"<pre>{summary['clusters'][0]['examples']['kept'][0]['text'][1]}</pre>" in page


def test_a_stored_plan_with_ranks_gives_its_stored_steps(stored):
    expected = Run(CHECKOUT / "tests/stored/v2")
    plan = f"selection.plan={expected.folder}"
    forked.train(1, *JOB, *BEYOND, "train.epochs=3", plan, "output_dir=new", cwd=stored)
    run = Run(stored / "new")

    assert expected.plan["format_version"] == 2 and -1 in expected.rows["cluster"]
    assert [step["rows"] for step in run.metrics] == [step["rows"] for step in expected.metrics]
    assert run.summary["eval_loss"] == pytest.approx(expected.summary["eval_loss"], rel=1e-5)


@pytest.mark.parametrize(("version", "keys"), [(3, []), (4, PACED)])
def test_a_stored_interleaved_plan_gives_its_stored_steps(stored, version, keys):
    expected = Run(CHECKOUT / f"tests/stored/v{version}")
    plan = f"selection.plan={expected.folder}"
    forked.train(1, *JOB, *BALANCED, *keys, plan, "output_dir=new", cwd=stored)
    run = Run(stored / "new")

    assert expected.plan["format_version"] == version and len(set(expected.plan["kept"])) > 1
    assert [step["rows"] for step in run.metrics] == [step["rows"] for step in expected.metrics]
    assert run.summary["eval_loss"] == pytest.approx(expected.summary["eval_loss"], rel=1e-5)


def test_a_stored_plan_for_a_target_gives_its_steps_and_its_parts_without_the_target(stored):
    expected = Run(CHECKOUT / "tests/stored/target")
    forked.train(1, *AIMED, f"selection.plan={expected.folder}", "output_dir=new", cwd=stored)
    run = Run(stored / "new")

    assert [step["rows"] for step in run.metrics] == [step["rows"] for step in expected.metrics]
    assert run.plan["target_parts"] == expected.plan["target_parts"]
    assert "What was chosen for the target" in (run.folder / "report.html").read_text()


@pytest.mark.parametrize("name", ["finished", "stopped"])
def test_a_stored_run_exports(stored, name):
    run = Run(stored / name)
    run.folder = stored / "exported"
    export(ExportConfig(run=name, output_dir="exported/model"))

    assert reference.Replay(run, read_lines(stored / "rows.jsonl"), steps=4).error < 1e-4


@pytest.mark.parametrize("name", ["finished", "stopped"])
def test_a_stored_run_is_scored(stored, name):
    summary = Run(stored / name).summary

    assert evaluate(f"run={name}", "wandb.mode=disabled", cwd=stored) is None
    (file,) = (stored / name).glob("scores*.json")
    groups = suites_in(file.parent, file.name)["loss"]["groups"]["cluster"]
    before = sum(g["rows"] * (g["loss_before"] or 0) for g in groups) / summary["data"]["held_out"]
    assert before == pytest.approx(summary["eval_loss_before"], rel=1e-5)


@pytest.mark.parametrize(
    ("file", "read"),
    [
        ("selection/plan.json", cluster_ds.load_plan),
        ("summary.json", lambda folder: RunFolder(folder).require_unfinished()),
        ("checkpoints/step-000002/checkpoint.json", lambda f: RunFolder(f).checkpoints.latest()),
    ],
)
def test_a_newer_format_is_refused(stored, file, read):
    path = stored / "stopped" / file
    path.write_text(json.dumps({**json.loads(path.read_text()), "format_version": 99}))

    with pytest.raises(cluster_ds.UserError, match=r"format version 99.*Upgrade cluster_ds"):
        read(stored / "stopped")


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("rows.parquet", lambda data: data[:-9]),
        ("rows.parquet", lambda data: data[:60] + bytes([data[60] ^ 1]) + data[61:]),
        ("plan.json", lambda data: data.replace(b"14", b"15")),
        ("plan.json", lambda data: b"[]"),
    ],
)
def test_a_damaged_plan_says_so(stored, name, damage):
    path = stored / "finished/selection" / name
    path.write_bytes(damage(path.read_bytes()))

    with pytest.raises(cluster_ds.UserError, match="is damaged"):
        cluster_ds.load_plan("finished")


def test_plans_and_caches_hold_no_pickles(stored):
    cluster_ds.select("rows.jsonl", "model", output_dir="new", overrides=["cache_dir=new/cache"])
    beginnings = {".parquet": b"PAR1", ".arrow": b"ARROW1", ".npy": b"\x93NUMPY", ".json": b"{"}
    beginnings[".gz"] = b"\x1f\x8b"  # an audit, as JSON
    beginnings[".zst"] = b"\x28\xb5\x2f\xfd"  # the rows' content, as JSON
    plain = {".bin", ".blocks", ".rows", ".lock", ""}  # token ids, flags and hashes
    files = [path for path in (stored / "new").rglob("*") if path.is_file()]

    assert {path.suffix for path in files} == {*beginnings, *plain}
    for path in files:
        assert path.read_bytes().startswith(beginnings.get(path.suffix, b""))
        assert path.suffix != ".npy" or b"'<f4'" in path.read_bytes()[:128]
