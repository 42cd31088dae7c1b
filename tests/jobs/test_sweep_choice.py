"""A real sweep runs equal jobs once, keeps its best models, and ends with a command that works."""

import json
import re
import shlex

import numpy as np
import pytest

from tests.reporting.planted import csv_rows
from tests.reporting.report_html.browser import chromium, open_page
from tests.support import forked, reference, tiny
from tests.support.commands import Run, in_process
from tests.tracking.offline import OfflineRun

ROWS = [*tiny.task_rows("reverse", 100), *tiny.task_rows("add", 60)]


@pytest.fixture(scope="module")
def swept(model_dir, tmp_path_factory):
    """Jobs 0 and 1 train on all rows. 2 and 3 keep the rows nearest to one centroid."""
    folder = tmp_path_factory.mktemp("swept")
    tiny.write_rows(folder / "rows.jsonl", ROWS)
    keys = "selection=full,cluster selection.budget=0.4,0.2 selection.k=1 data.holdout=0.2"
    keys += " selection.pick=core selection.embedding=tokens"
    keys += " optimizer.lr=0.01 sweep.keep_models=2 evaluate.suite=loss train.sample_answers=0"
    keys += f" model.name={model_dir} data.path=rows.jsonl wandb.mode=offline output_dir=out"
    result = forked.train(1, "-m", *keys.split(), cwd=folder)
    return [Run(folder / f"out/{job}", result) for job in range(4)]


def test_a_job_that_would_be_the_same_run_takes_over_its_result(swept):
    first, second = swept[:2]

    assert [run.summary.get("same_as") for run in swept] == [None, str(first.folder), None, None]
    assert not second.summary["seconds"].get("train")
    assert (second.metrics, second.summary["eval_loss"]) == (
        first.metrics,
        first.summary["eval_loss"],
    )
    assert (second.folder / "model/model.safetensors").samefile(
        first.folder / "model/model.safetensors"
    )
    assert json.loads((second.folder / "scores.json").read_text())["run"] == second.summary["id"]
    assert re.search(r"\n +1 .* same as 0 ", first.result.stdout)


def test_only_the_best_models_stay(swept, tmp_path):
    losses = sorted({run.summary["eval_loss"] for run in swept})

    for run in swept:
        assert (run.folder / "model").exists() == (run.summary["eval_loss"] in losses[:2])
    (removed,) = (run for run in swept if run.summary.get("model_removed"))
    assert "sweep.keep_models. To train" in in_process(
        "export", f"run={removed.folder}", cwd=tmp_path
    )


def test_the_command_at_the_end_trains_the_chosen_job_again(swept):
    printed, home = swept[0].result.stdout, swept[0].folder.parents[1]
    last = printed.partition("\n\njob  ")[0].rpartition("\n\n")[2]
    _, _, *arguments = shlex.split(re.search("To run it: (.*)", last)[1])
    forked.train(1, *arguments, "evaluate.suite=null", cwd=home)

    assert last.startswith(("Choose ", "Nothing can be told apart"))
    loss = Run(home / "out-chosen").summary["eval_loss"]
    assert f"to a held-out loss of {loss:.3f}." in last


def test_a_neglected_category_reaches_the_table_the_csv_and_wandb(swept):
    run = swept[3]
    (warning,) = (text for text in run.summary["warnings"] if text.startswith("The category"))
    logged = OfflineRun(min(run.folder.glob("wandb/offline-run-*")))  # the suite opens it again

    assert re.search(r"\n +3 .* a category neglected", run.result.stdout)
    assert f": {warning}" in run.result.stdout
    assert warning in csv_rows(run.folder.parent)[-1]["warnings"]
    assert "a category neglected" in logged.summary["marks"]
    assert '"reverse"' not in json.dumps(logged.summary)


def test_the_losses_by_category_are_those_of_plain_transformers(swept, model_dir):
    run, tokenizer = swept[0], tiny.make_tokenizer()
    held_out = [row for n, row in enumerate(ROWS) if n not in run.rows["row"]]

    for key, model in ("_before", reference.load(model_dir)), ("", reference.load_tuned(run)):
        for label in run.summary[f"eval_loss_by_label{key}"]["category"]:
            own = [
                reference.tokens(tokenizer, r) for r in held_out if r["category"] == label["name"]
            ]
            losses = [reference.row_loss(model, *row).item() for row in own]
            assert (label["rows"], label["loss"]) == pytest.approx(
                (len(own), np.mean(losses)), rel=1e-4
            )


def test_the_jobs_pages_share_one_copy_of_plotly(swept, tmp_path):
    page = swept[2].folder / "report.html"
    assert page.stat().st_size < 500_000
    with chromium() as browser:
        open_page(browser, page)

    assert not in_process("report", swept[2].folder, cwd=tmp_path)
    assert page.stat().st_size > 3_000_000
