"""What decides whether one score beats another: its direction, and that it is finite."""

import shutil

import pytest
import torch
from safetensors.torch import load_file, save_file

from cluster_ds.run_dir.scores import ScoreFile
from tests.evaluation.scoring import evaluate, suites_in, write_task
from tests.evaluation.test_scores import CHOICE
from tests.support.commands import CHECKOUT, in_process

DOCS = [{"question": "Why?", "label": n} for n in range(2)]


def test_a_score_has_the_direction_that_its_task_declares(model_dir, tmp_path):
    errors = {"metric": "acc", "aggregation": "mean", "higher_is_better": False}
    write_task(tmp_path / "two", "glossary", DOCS, **CHOICE)
    write_task(tmp_path / "two", "errors", DOCS, **CHOICE | {"metric_list": [errors]})
    asked = [f"model.name={model_dir}", "suite=./two,two/errors.yaml", "output_dir=out"]

    assert evaluate(*asked, cwd=tmp_path) is None
    higher_is_better = ScoreFile(tmp_path / "out").higher_is_better
    assert {"glossary/acc", "errors/acc"} <= suites_in(tmp_path / "out")["two"]["scores"].keys()
    assert higher_is_better("two", "glossary/acc")
    assert not higher_is_better("two", "errors/acc") and not higher_is_better("errors", "acc")


@pytest.fixture
def broken(tmp_path):
    """A stored run whose tuned model has a NaN."""
    shutil.copytree(CHECKOUT / "tests/stored/v1", tmp_path, dirs_exist_ok=True)
    file = tmp_path / "finished/model/model.safetensors"
    weights = load_file(file)
    weights["model.norm.weight"] = weights["model.norm.weight"] * torch.nan
    save_file(weights, file, {"format": "pt"})
    return tmp_path


def test_a_loss_that_is_not_finite_is_an_error_that_names_the_row_and_the_tensor(broken):
    error = evaluate("run=finished", cwd=broken)

    assert "loss is not finite" in error and "rows.jsonl" in error and "norm.weight" in error
    assert suites_in(broken / "finished")["loss"]["scores"]["loss"] is None
    assert "<td>not finite" in (broken / "finished/report.html").read_text()


def test_such_a_model_gets_no_accuracy_and_no_analysis(broken):
    write_task(broken, "task", DOCS, **CHOICE)

    assert "logits are not finite" in evaluate("run=finished", "suite=task.yaml", cwd=broken)
    error = in_process("analyze", "run=finished", "tuned=true", "rows=4", cwd=broken)
    assert "not finite for row" in error and "model.dtype" not in error
    assert not any(
        (broken / "finished" / name).exists() for name in ("scores.json", "analysis.json")
    )
