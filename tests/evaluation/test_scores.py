"""Held-out loss by group, and lm-evaluation-harness, on runs of the real job."""

import json
import shutil
from pathlib import Path

import lm_eval
import numpy as np
import pytest

from cluster_ds.config import EvaluateConfig
from cluster_ds.evaluation import suites
from tests.evaluation.scoring import Chooser, evaluate, suites_in, write_task
from tests.selection.methods.naive import Naive
from tests.support import reference, tiny
from tests.support.commands import sweep
from tests.tracking.offline import read_offline_run

# The number in each input keeps the rows distinct.
ROWS = [
    {**row, "category": row["instruction"].split()[0], "input": f"{row['input']} {n}"}
    for n, row in enumerate(tiny.ROWS)
]
HELD_OUT = [*ROWS[:45:3], *ROWS[48:]]  # some are in the pool, so their clusters are known
CASES = {
    "full": {"evaluate.suite": "loss", "wandb.mode": "offline", "train.save_every": 2},
    "lora": {"peft.method": "lora", "selection.method": "random", "zero.stage": 3},
}
WORDS = ["red", "green", "blue", "stone"]
CHOICE = {"output_type": "multiple_choice", "test_split": "test", "doc_to_target": "label"}
CHOICE |= {"doc_to_text": "{{question}}", "doc_to_choice": WORDS}
CHOICE |= {"metric_list": [{"metric": "acc", "aggregation": "mean", "higher_is_better": True}]}


@pytest.fixture(scope="module")
def runs(tmp_path_factory, model_dir):
    folder = tmp_path_factory.mktemp("scored")
    shared = {"model.name": model_dir, "data.path": tiny.write_rows(folder / "a.jsonl", ROWS[:48])}
    shared |= {"data.eval_path": tiny.write_rows(folder / "b.jsonl", HELD_OUT)}
    shared |= {"selection.k": 3, "selection.alpha": 1.1, "selection.budget": 0.5}
    shared |= {"train.global_batch": 6, "optimizer.lr": 0.01, "cache_dir": folder / "cache"}
    return sweep(2, CASES, shared, folder)


@pytest.mark.parametrize("case", CASES)
def test_the_loss_of_each_group_equals_the_naive_one(runs, model_dir, tmp_path, case):
    run, naive = runs[case], Naive(model_dir, HELD_OUT)
    if case == "lora":  # the full run was scored when it finished
        assert evaluate(f"run={run.folder}", cwd=tmp_path) is None
    entry = suites_in(run.folder)["loss"]
    before = naive.losses(range(len(HELD_OUT)))
    naive.model = reference.load_tuned(run)
    after = naive.losses(range(len(HELD_OUT)))

    assert entry["scores"]["loss"] == pytest.approx(after.mean(), rel=1e-5)
    assert entry["scores"]["loss"] == pytest.approx(run.summary["eval_loss"], rel=1e-5)
    assert [group["name"] for group in entry["groups"]["category"]] == ["Add", "Reverse.", "Shout."]
    for group in entry["groups"]["category"]:
        own = np.array([row["category"] == group["name"] for row in HELD_OUT])
        kept = np.mean([ROWS[row]["category"] == group["name"] for row in run.kept])
        expected = [own.sum(), kept, before[own].mean(), after[own].mean()]
        found = [group[key] for key in ("rows", "share_of_kept", "loss_before", "loss")]
        assert found == pytest.approx(expected, rel=1e-5)


def test_a_row_of_the_pool_is_grouped_with_its_own_cluster(runs, tmp_path):
    run, pool = runs["full"], runs["full"].config.data.path
    assert (
        evaluate(f"run={run.folder}", f"data.eval_path={pool}", "output_dir=.", cwd=tmp_path)
        is None
    )
    groups = suites_in(tmp_path)["loss"]["groups"]["cluster"]
    losses = Naive(run.folder / "model", ROWS).losses(range(48))
    clusters = np.array(run.rows["cluster"])

    assert max(run.plan["sizes"]) == 17  # the cap binds, so the nearest centroid would not do
    assert [group["rows"] for group in groups] == run.plan["sizes"]
    expected = [losses[clusters == cluster].mean() for cluster in range(3)]
    assert [group["loss"] for group in groups] == pytest.approx(expected, rel=1e-5)


def test_scores_reach_the_terminal_and_the_runs_own_wandb_run(runs):
    run = runs["full"]
    folders = sorted((run.folder / "wandb").glob("offline-run-*"))
    logged = [values for folder in folders for values in read_offline_run(folder)[1]]

    assert "loss_by_token" in run.result.stdout and "Reverse." in run.result.stdout
    assert {folder.name.split("-")[-1] for folder in folders} == {run.summary["id"]}
    scores = next(values for values in logged if "scores/loss/loss" in values)
    assert scores["scores/loss/loss"] == suites_in(run.folder)["loss"]["scores"]["loss"]
    assert "scores/loss/cluster_0" in scores and "Reverse" not in json.dumps(logged)


def test_a_checkpoints_scores_are_kept_apart(runs, tmp_path):
    run = runs["full"]
    assert evaluate(f"run={run.folder}", "checkpoint=2", "by_cluster=false", cwd=tmp_path) is None
    early = suites_in(run.folder, "scores-step-000002.json")["loss"]["scores"]["loss"]

    assert run.summary["eval_loss"] < early < run.summary["eval_loss_before"]
    assert suites_in(run.folder)["loss"]["scores"]["loss"] < early


@pytest.mark.parametrize("case", CASES)
def test_right_answers_score_one_and_wrong_ones_zero(runs, tmp_path, case):
    run = runs[case]
    choose = Chooser(reference.load_tuned(run), run.folder / "model")
    chosen = {q: choose(q, WORDS) for q in ("Reverse. apple", "Shout. north", "Add 1 and 2.", "a")}
    for name, shift in ("right", 0), ("wrong", 1):
        docs = [{"question": q, "label": (n + shift) % 4} for q, n in chosen.items()]
        write_task(tmp_path / "tasks", name, docs, **CHOICE)
    asked = ["suite=tasks/right.yaml,wrong", "include_path=tasks", "wandb.mode=disabled"]

    assert evaluate(f"run={run.folder}", *asked, "batch_size=3", cwd=tmp_path) is None
    found = suites_in(run.folder)
    assert (found["right"]["scores"]["acc"], found["wrong"]["scores"]["acc"]) == (1, 0)
    assert json.loads((run.folder / "scores/right.json").read_text())["results"]["right"]


def test_truncated_prompts_and_unused_shots_are_noted(model_dir, tmp_path):
    for name, words, shots in ("short", 1, None), ("long", 300, 0):
        docs = [{"question": f"{n} " * words, "label": 0} for n in range(3)]
        write_task(tmp_path, name, docs, num_fewshot=shots, **CHOICE)
    asked = [f"model.name={model_dir}", "suite=long.yaml,short.yaml", "fewshot=1", "output_dir=out"]

    assert evaluate(*asked, cwd=tmp_path) is None
    found = suites_in(tmp_path / "out")
    truncated, shots = found["long"]["notes"]
    assert "context of 256 tokens" in truncated and "fewshot=1 does not apply to long" in shots
    assert (found["short"]["notes"], found["short"]["fewshot"]) == ([], {"short": 1})


def test_the_medical_suite_gives_the_papers_columns_and_their_average(model_dir, tmp_path):
    """Uses the harness's task definitions, with local questions in place of the Hub's."""
    choose, own = Chooser(reference.load(model_dir), model_dir), Path(lm_eval.__file__).parent
    options = "A. red\nB. green\nC. blue\nD. stone\nAnswer:"

    def task(file, name, prompt, doc, label, right, wrong, choices="ABCD"):
        answers = choices if name == "pubmedqa" else range(4)
        best = choose(prompt, choices)
        docs = [{**doc, label: answers[best - (n >= right)]} for n in range(right + wrong)]
        write_task(tmp_path / "tasks", name, docs, include=str(own / f"tasks/{file}.yaml"))

    doc = {"question": "Why?", **dict(zip(("opa", "opb", "opc", "opd"), WORDS, strict=True))}
    task("medmcqa/medmcqa", "medmcqa", f"Question: Why?\nChoices:\n{options}", doc, "cop", 2, 0)
    doc = {"sent1": "Why?", **{f"ending{n}": word for n, word in enumerate(WORDS)}}
    task("medqa/medqa", "medqa_4options", f"Question: Why?\n{options}", doc, "label", 0, 2)
    doc, prompt = (
        {"QUESTION": "Why?", "CONTEXTS": ["So."]},
        "Abstract: So.\nQuestion: Why?\nAnswer:",
    )
    task(
        "pubmedqa/pubmedqa", "pubmedqa", prompt, doc, "final_decision", 3, 1, ["yes", "no", "maybe"]
    )
    subjects = "anatomy clinical_knowledge college_medicine medical_genetics professional_medicine"
    for n, subject in enumerate(subjects.split()):
        about = subject.replace("_", " ")
        prompt = f"The following are multiple choice questions (with answers) about {about}."
        doc, name = {"question": "Why?", "choices": WORDS}, f"mmlu_{subject}"
        counts = (1, 0) if n else (0, 6)
        task(f"mmlu/default/{name}", name, f"{prompt}\n\nWhy?\n{options}", doc, "answer", *counts)
    asked = [f"model.name={model_dir}", "suite=medical", "include_path=tasks", "output_dir=out"]

    assert evaluate(*asked, cwd=tmp_path) is None
    scores = suites_in(tmp_path / "out")["medical"]["scores"]
    assert [scores[name] for name in ("medmcqa", "medqa", "mmlu", "pubmedqa")] == [1, 0, 0.4, 0.75]
    assert scores["average"] == pytest.approx(0.5375)
    assert "another model's results" in evaluate("model.name=other", *asked[1:], cwd=tmp_path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("suite=loss", "Name either a run or a model"),
        ("run=nowhere", "is not a run's folder"),
        ("run=RUN limit=0", "limit=0 cannot be used"),
        ("run=RUN suit=code", "Did you mean suite?"),
        ("run=RUN suite=code", "set allow_code=true"),
        ("run=RUN suite=gone.yaml", "matches no file"),
        ("run=RUN suite=broken.yaml", "cannot be read as a task"),
        ("run=RUN suite=unsafe.yaml", "set allow_code=true"),
        ("run=RUN suite=empty.yaml", "The harness cannot run suite=empty.yaml"),
        ("run=RUN data.path=gone.jsonl", "give data.path again"),
        ("run=RUN data.max_rows=30", "was made for other data"),
        ("model.name=RUN/model", "suite=loss needs rows"),
    ],
)
def test_a_mistake_is_named_and_changes_no_score(runs, tmp_path, arguments, message):
    folder = runs["full"].folder
    (tmp_path / "broken.yaml").write_text("task: [a\n")
    (tmp_path / "unsafe.yaml").write_text("task: a\nunsafe_code: true\n")
    (tmp_path / "empty.yaml").write_text("task: a\n")
    before = (folder / "scores.json").read_bytes()

    assert message in evaluate(*arguments.replace("RUN", str(folder)).split(), cwd=tmp_path)
    assert (folder / "scores.json").read_bytes() == before


def test_scores_of_a_newer_release_are_refused(runs, tmp_path):
    shutil.copytree(runs["full"].folder, tmp_path / "run", ignore=shutil.ignore_patterns("wandb"))
    (tmp_path / "run/scores.json").write_text('{"format_version": 2}')

    assert "Upgrade cluster_ds" in evaluate("run=run", cwd=tmp_path)


def test_a_missing_harness_names_its_install_command(monkeypatch):
    monkeypatch.setattr(suites, "find_spec", lambda module: None)
    settings = EvaluateConfig(suite=["medical", "code", "loss"], allow_code=True)
    medical, code = suites.suite_problems(settings)

    assert "pip install '.[harness]'" in medical and "pip install '.[evalplus]'" in code
