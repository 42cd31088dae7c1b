"""`dry_run=true`: its counts against real runs, and its arithmetic against a made-up clock."""

import re

import pytest

from benchmarks.dry_run import printed_figures
from cluster_ds.config import Config, with_overrides
from cluster_ds.dry_run.estimate import Estimate
from cluster_ds.dry_run.throughput import Throughput
from tests.support import forked, tiny
from tests.support.commands import in_process, sweep, write_cases

# Time passes only in the model: 10 ms for a token that it scores, and 30 ms for one it trains on.
CLOCK = """
import time, torch
from cluster_ds.models.packed.model import PackedModel
now, forward = [0.0], PackedModel.forward
def timed(self, batch, row_weights=None):
    now[0] += batch.input_ids.numel() * (0.01 if row_weights is None else 0.03)
    return forward(self, batch, row_weights)
PackedModel.forward, time.perf_counter = timed, lambda: now[0]
"""
CASES = {
    "budget": {"selection.budget": 0.15, "train.epochs": 2},
    "r": {"selection.r": 0.5, "selection.k": 2, "zero.stage": 3, "peft.method": "lora"},
    "random": {"selection.method": "random", "selection.budget": 0.1, "train.max_steps": 2},
    "ifd": {"selection.method": "ifd", "selection.budget": 0.1, "train.share_prefixes": False},
}


@pytest.fixture(scope="module")
def job(model_dir, tmp_path_factory):
    rows = [{**row, "input": f"{row['input']} {n}"} for n, row in enumerate(tiny.ROWS * 20)]
    path = tiny.write_rows(tmp_path_factory.mktemp("many") / "rows.jsonl", rows)
    return {"model.name": model_dir, "data.path": path, "train.global_batch": 48, "data.holdout": 0}


@pytest.fixture(scope="module")
def runs(job, tmp_path_factory):
    """For each case, what the dry run printed, and the real run."""
    folder = tmp_path_factory.mktemp("dry")
    arguments = write_cases(CASES, {**job, "cache_dir": "cache"}, folder)
    printed = forked.train(2, *arguments, "dry_run=true", cwd=folder, prelude=CLOCK).stdout
    assert {path.name for path in folder.iterdir()} == {"conf", "cache"}
    assert sorted(path.name for path in (folder / "cache").iterdir()) == ["audits", "tokens"]

    real = sweep(2, CASES, {**job, "cache_dir": "cache"}, folder, prelude=CLOCK)
    texts = re.split(r"Job \d: ", printed)[1:]
    return folder, {name: (text, real[name]) for name, text in zip(CASES, texts, strict=True)}


def count(name, text):
    return int(re.search(rf"{name} +(?:about )?([\d,]+)", text)[1].replace(",", ""))


@pytest.mark.parametrize("case", CASES)
def test_the_estimate_is_near_the_real_run(runs, case):
    text, run = runs[1][case]
    figures, summary = printed_figures(text.splitlines()), run.summary

    assert count("Tokens kept", text) == pytest.approx(summary["tokens_kept"], rel=0.25)
    assert figures["Selection"] == pytest.approx(summary["selection_seconds"], rel=0.1)
    assert figures["Training"] == pytest.approx(summary["seconds"]["train"], rel=0.25)
    assert figures["Memory"] > 0
    assert ("prefixes save" in text) == (case != "ifd")
    if case != "r":
        assert count("Rows kept", text) == summary["rows_kept"]
        assert f"for {summary['steps']} steps" in text


def test_cached_embeddings_give_the_real_plan_and_a_finished_run_is_left_alone(runs, job):
    folder, run = runs[0], runs[1]["r"][1]
    before = {path: path.stat().st_mtime_ns for path in run.folder.rglob("*")}
    settings = {**job, **CASES["r"], "cache_dir": "cache", "output_dir": run.folder}
    arguments = [f"{key}={value}" for key, value in settings.items()]

    sweeps = ["-m", *arguments, "selection.r=0.0001,0.5", "dry_run=true"]
    sweeps.remove("selection.r=0.5")
    result = forked.train(2, *sweeps, cwd=folder, prelude=CLOCK, fails=True)

    assert "Job 0 would fail: selection.r=0.0001 keeps no rows" in result.stderr
    assert "about" not in result.stdout
    assert count("Tokens kept", result.stdout) == run.summary["tokens_kept"]
    assert printed_figures(result.stdout.splitlines())["Selection"] == 0
    assert before == {path: path.stat().st_mtime_ns for path in run.folder.rglob("*")}


@pytest.mark.parametrize(
    ("kept", "epochs", "expected"),
    [
        (300, 1, "Selection saves 110.0 s: it takes 63% of the time on all rows."),
        (300, 3, "Selection saves .*: it takes 41%"),
        (600, 1, "saves little time: it takes 93%"),
        (800, 1, "saves no time: it takes 113%.*It is faster from 2 epochs on"),
        (1000, 5, "saves no time: it takes 107%.*selection=full"),
    ],
)
def test_the_verdict_counts_selection_as_a_third_of_an_epoch(kept, epochs, expected):
    config = with_overrides(Config(), {"train.epochs": epochs})
    throughput = Throughput(
        kept_row_seconds=0.3, pool_row_seconds=0.3, startup_seconds=0, rows_per_step=16, memory_gb=1
    )
    estimate = Estimate(
        config,
        1000,
        9000,
        kept,
        9 * kept,
        selection_seconds=100,
        sample_rows=128,
        throughput=throughput,
    )

    assert re.search(expected, str(estimate), re.DOTALL)
    assert "Quality was not measured" in str(estimate)
    assert "pay" not in str(estimate)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (["dry_run=true,false"], "dry_run cannot be swept"),
        (["dry_run=true", "hydra/launcher=submitit_local"], "Leave the launcher out"),
    ],
)
def test_what_cannot_be_dry_is_refused(tmp_path, arguments, expected):
    assert expected in in_process("train", "-m", *arguments, cwd=tmp_path)
