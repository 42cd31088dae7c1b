"""The quality benchmark: its pools, its verdicts, and one pass through the real commands."""

import json
from collections import Counter
from pathlib import Path

import pytest
from transformers import AutoTokenizer

from benchmarks.support import quality_pools, quality_trials
from benchmarks.support.quality_report import Cell, targets
from tests.support import forked, reference, tiny


def test_the_mix_has_its_shares_and_no_copy_of_a_held_out_row():
    sources = {
        name: [{"instruction": f"{name} {'x' * n}", "category": name} for n in range(200)]
        for name in ("code", "math", "medical")
    }
    shares, sizes = {"code": 0.7, "math": 0.2, "medical": 0.1}, {"test": 40, "train": 200}
    splits = quality_pools.make_splits(sources, shares, sizes, copies=0.25)
    stems = {s: [tuple(r["instruction"].split(" ")[-2:]) for r in splits[s]] for s in splits}

    assert Counter(name for name, _ in stems["train"]) == {"code": 140, "math": 40, "medical": 20}
    assert len(set(stems["train"])) == 150 and len(set(stems["test"])) == 40
    assert not set(stems["train"]) & set(stems["test"])


def test_a_target_is_missed_by_one_seed_or_by_too_much_time():
    def cell(method, share, seconds, *losses):
        seeds = {seed: {"row": loss, "seconds": seconds} for seed, loss in enumerate(losses)}
        return Cell(method, 3, share, 1e-4, seeds)

    cells = [cell("best", 0.3, 40, 2.0, 2.2), cell("best", 0.5, 60, 1.9, 1.9)]
    cells += [cell("random", 0.3, 30, 2.3, 2.19), cell("random", 0.4, 41, 2.1, 2.15)]
    cells += [cell("resampled random", 0.3, 40, 2.0, 2.1), cell("all data", 1, 100, 1.89, 1.89)]
    first, against_random, against_resampled, third = targets(cells, 0.3)

    assert "missed. Against random, by seed: -0.300, +0.010" in first
    assert "met. 40 s against 41 s" in against_random and "missed" in against_resampled
    assert third == "3: missed. +0.5% from the loss on all data, in 60% of its time."


def test_a_trial_is_scored_as_the_reference_scores_it_and_is_not_run_again(
    model_dir, tmp_path, monkeypatch
):
    commands = []

    def command(self, name, *arguments):  # runs the same job in a fork, to skip the imports
        commands.append(name)
        only = ["--select-only"] if name == "select" else []
        forked.train(1, *only, *self._shared, *arguments, cwd=tmp_path)

    monkeypatch.setattr(quality_trials.Bench, "_command", command)
    source = tiny.write_rows(tmp_path / "rows.jsonl", tiny.ROWS)
    quality_pools.write_pools([source], tmp_path / "pools", {"validation": 8, "train": 40}, 400)
    overrides = [f"model.name={model_dir}", "wandb.mode=disabled", "train.global_batch=4"]
    trial = quality_trials.Trial("code", "best", 2, 0.3, 0.01, 0)
    (result,) = quality_trials.Bench(tmp_path, overrides).score([trial], "validation")

    (run,) = Path(tmp_path, "runs").glob("*/0")
    model, tokenizer = reference.load(run / "model"), AutoTokenizer.from_pretrained(model_dir)
    rows = map(json.loads, (tmp_path / "pools/code/validation.jsonl").read_text().splitlines())
    losses = [reference.row_loss(model, *reference.tokens(tokenizer, row)).item() for row in rows]
    assert result["row"] == pytest.approx(sum(losses) / 8, rel=1e-4)
    assert json.loads((run / "selection/plan.json").read_text())["resample"]

    with (tmp_path / "results.jsonl").open("a") as ledger:
        ledger.write('{"trial": {"po')  # a partial line, as a kill leaves one
    assert quality_trials.Bench(tmp_path, overrides).score([trial], "validation") == [result]
    assert commands == ["select", "train"]
