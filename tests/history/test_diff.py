"""Two weeks' runs are compared by their rows' content, here known by the rows' own tickets."""

import json
import re
from collections import Counter

import numpy as np

import cluster_ds
from tests.reporting.planted import csv_rows, page_text
from tests.support import tiny


def texts(run, rows):
    return Counter((run.data[row]["instruction"], run.data[row]["output"]) for row in rows)


def test_the_counts_are_those_of_the_rows_texts(weeks, command):
    first, second = weeks.first, weeks.second
    said = command("diff", first.folder, second.folder)
    old, new = (texts(run, range(len(run.data))) for run in (first, second))
    was, now = set(texts(first, first.trained)), set(texts(second, second.trained))

    def count(kind):
        return int(re.search(rf" {kind} (\d+)", said)[1])

    assert "Keys that differ: seed: 0 → 1 Rows: 150 → 178" in said
    assert (count("new"), count("gone")) == ((new - old).total(), 2)
    # Of two equal rows, either may be the one that is trained.
    assert abs(count("newly kept") - len(now & old.keys() - was)) <= 1
    assert abs(count("newly dropped") - len(was & new.keys() - now)) <= 1
    assert re.search(r" add 10 \d+ 1 ", said)  # its new rows, those that are kept, and one gone


def test_clusters_are_matched_by_their_members(weeks, command):
    def members(run):
        pairs = list(zip(run.rows["row"], run.rows["cluster"], strict=True))
        return [set(texts(run, [row for row, own in pairs if own == c])) for c in range(3)]

    old, new = members(weeks.first), members(weeks.second)
    said = command("diff", weeks.first.folder, weeks.second.folder)

    for cluster, rows in enumerate(old):
        nearest = np.argmax([len(rows & each) for each in new])
        assert f" {cluster} → {nearest} " in said.partition(" cluster rows in both")[2]


def test_held_out_rows_stay_when_the_file_grows_and_is_shuffled(weeks):
    first, second = weeks.first, weeks.second
    still_there = texts(second, range(len(second.data))).keys()
    held = texts(second, second.held_out).keys()

    assert texts(first, first.held_out).keys() & still_there <= held
    assert not texts(first, first.rows["row"]).keys() & held


def test_a_report_shows_both_and_compares_the_rows_that_both_held_out(weeks, command, tmp_path):
    def losses(run):
        stored = json.loads((run.folder / "row_losses.json").read_text())
        rows = zip(stored["rows"], stored["losses"], strict=True)
        return {run.data[row]["instruction"]: loss for row, loss in rows}

    first, second = losses(weeks.first), losses(weeks.second)
    shared, own = first.keys() & second.keys(), (weeks.first.folder / "report.html").read_bytes()
    said = command("report", weeks.first.folder, weeks.second.folder)

    assert (weeks.first.folder / "report.html").read_bytes() == own
    assert len(csv_rows(weeks.first.folder)) == 2
    for text in said, page_text(weeks.first.folder / "compared.html"):
        assert f"On the {len(shared)} rows that all of them held out" in text
        for each in first, second:
            assert f" {np.mean([each[row] for row in shared]):.3f}" in text


def test_a_job_that_goes_on_from_runs_holds_out_nothing_that_they_trained_on(weeks, tmp_path):
    def go_on(start, name, *keys):
        keys = ["selection=full", "train.max_steps=1", "train.sample_answers=0", *keys]
        data = weeks.folder / "rows.jsonl"
        run = cluster_ds.finetune(data, start, output_dir=tmp_path / name, overrides=keys)
        return run, json.loads((run.path / "row_losses.json").read_text())["rows"]

    trained = texts(weeks.first, weeks.first.trained).keys()
    child, held = go_on(weeks.first.folder, "child", "data.holdout=0.5", "data.holdout_seed=7")
    _, later = go_on(child.path / "model", "grandchild", "data.holdout=0.5", "data.holdout_seed=8")

    assert held
    assert later
    assert not trained & texts(weeks.second, held + later).keys()
    tiny.write_rows(
        tmp_path / "test.jsonl", [weeks.first.data[20], weeks.first.data[min(weeks.first.trained)]]
    )
    run, _ = go_on(weeks.first.folder, "tested", f"data.eval_path={tmp_path / 'test.jsonl'}")
    assert run.summary.data["held_out_in_training"] == 1 + (20 in weeks.first.trained)


def test_evaluate_takes_new_rows_although_the_training_file_has_changed(weeks, command, tmp_path):
    run = weeks.first
    rows = [run.data[row] for row in (*run.held_out[:3], min(run.trained))]
    tiny.write_rows(tmp_path / "new.jsonl", rows)
    keys = "evaluate", f"run={run.folder}", "output_dir=scored", "wandb.mode=disabled"

    assert "Or score other rows, as data.eval_path" in command(*keys)
    assert "trained on 1 of the 4 rows" in command(*keys, "data.eval_path=new.jsonl")
    assert json.loads((tmp_path / "scored/scores.json").read_text())["suites"]["loss"]["rows"] == 4
