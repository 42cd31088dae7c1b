"""The audit's benchmark: its planted faults, its scores, and one pass through the real jobs."""

import argparse
import csv
from collections import Counter
from difflib import SequenceMatcher

import pytest

from benchmarks import audit
from benchmarks.support import audit_pools, planting, tasks
from benchmarks.support.quality_trials import Ledger, Trial
from cluster_ds.audit.findings import Finding
from tests.support import tiny
from tests.support.extent import slow

ROWS = tiny.task_rows("reverse", 220)
TRAIN, HELD_OUT = ROWS[:200], ROWS[200:]


def nearest(row, others):
    def similarity(other):
        return SequenceMatcher(None, row["instruction"].lower(), other["instruction"]).ratio()

    return max(similarity(other) for other in others if other["output"] == row["output"])


@pytest.mark.parametrize("seed", range(3))
def test_each_row_has_the_fault_that_it_is_said_to_have(seed):
    rows = planting.plant(TRAIN, HELD_OUT, seed)
    answers = {row["instruction"]: row["output"] for row in TRAIN}

    counts = {"": 136, "wrong_label": 20, "refusal": 10, "cut_off": 8, "copy": 20, "leak": 6}
    assert Counter(row["fault"] for row in rows) == counts
    assert rows == planting.plant(TRAIN, HELD_OUT, seed) != planting.plant(TRAIN, HELD_OUT, 9)
    for number, row in enumerate(rows):
        answer, true = row["output"], answers.get(row["instruction"])
        match row["fault"]:
            case "":
                assert answer == true
            case "wrong_label":
                assert answer != true and answer in answers.values()
            case "refusal":
                assert true and answer not in answers.values()
            case "cut_off":
                assert true.startswith(answer) and 0 < len(answer) < len(true)
            case "copy":
                assert true is None and nearest(row, rows[:number]) > 0.8
            case "leak":
                assert nearest(row, HELD_OUT) > 0.8


def test_a_fault_counts_as_found_by_any_kind_by_its_own_and_by_auto():
    faults = ["refusal"] * 4 + [""] * 2
    found = [(0, "refusal", True), (1, "wrong_label", False), (2, "copy", False)]
    found += [(4, "copy", True), (5, "leak", False)]
    findings = [Finding(row, kind, "", 1, safe) for row, kind, safe in found]
    rows = audit.with_findings([{"fault": fault} for fault in faults], findings)

    assert audit.shares_found(rows, "refusal") == [0.5, 0.25, 0.25]
    assert audit.shares_found(rows, "") == [0.5, 0, 0.5]


def test_hausas_pool_has_the_rules_labels_and_its_other_splits_the_true_ones(tmp_path):
    for name in "train", "dev", "test":
        with (tmp_path / f"hausa_{name}.csv").open("w") as file:
            csv.writer(file).writerows([["text", "rule_label", "label"], "axy", "byy"])
    pool = audit_pools.write_pool(tmp_path, "hausa-real", tmp_path)

    def read(split):
        return [(row["output"], row["fault"]) for row in tasks.records(pool / f"{split}.jsonl")]

    assert read("train") == [("x", "wrong_label"), ("y", "")]
    assert read("validation") == read("test") == [("y", ""), ("y", "")]


@pytest.fixture
def pool(tmp_path):
    splits = {"train": planting.plant(TRAIN, HELD_OUT, 0), "validation": HELD_OUT}
    for name, rows in {**splits, "test": TRAIN[:4]}.items():
        tasks.write_rows(tmp_path / f"pools/large-200/{name}.jsonl", rows)
    return tmp_path / "pools/large-200"


@slow
def test_the_command_finds_what_the_audit_in_this_process_finds(pool, model_dir, tmp_path, capsys):
    rows, _ = audit.audit(pool, str(model_dir))
    audit.scale(argparse.Namespace(out=tmp_path, rows=[200], model=str(model_dir)))

    assert any(row["kinds"] for row in rows)
    assert " | ".join(audit.planted_cells(rows)) in capsys.readouterr().out


@slow
def test_a_trial_is_trained_again_only_if_its_plan_has_changed(pool, model_dir, tmp_path):
    trial, path = Trial("tiny", "all rows", model=str(model_dir)), tmp_path / "results.jsonl"
    results = [audit.exact_match(trial, drops, pool, Ledger(path)) for drops in (False, True) * 2]

    assert len(tasks.records(path)) == 2
    assert results[:2] == results[2:]
    assert sum(results[0]["kept"].values()) == 200 > sum(results[1]["kept"].values())
