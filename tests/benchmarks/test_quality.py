"""The quality benchmark: its pools, its search, and one pass through the real commands."""

import json
import math
from pathlib import Path
from types import SimpleNamespace

import pytest
from transformers import AutoTokenizer

from benchmarks import paying
from benchmarks.support import quality_pools, quality_trials, tasks
from benchmarks.support.quality_report import tokens_to_match
from benchmarks.whole_job import speed_ups
from tests.support import forked, reference, tiny


def test_no_two_splits_share_a_prompt():
    rows = [{"instruction": str(n % 40), "input": "", "output": str(n)} for n in range(320)]
    splits = quality_pools.split_task(rows, n_train=200, n_held_out=9)
    prompts = [{row["instruction"] for row in split} for split in splits.values()]

    assert [len(splits[name]) for name in ("validation", "test", "train")] == [9, 9, 200]
    assert sum(map(len, prompts)) == len(set.union(*prompts))


def test_the_grid_grows_until_it_holds_each_contenders_best_rate():
    best = {"random": 8e-4, "best": 2.5e-5}

    def score(trials, split):
        assert split == "validation"
        return [{"by_task": abs(math.log(t.lr / best[t.method]))} for t in trials]

    trials = [quality_trials.Trial("mix", method, 0.25) for method in best]
    tuned = quality_trials.Bench.with_best_rates(SimpleNamespace(score=score), trials)

    assert {trial.method: trial.lr for trial in tuned} == best


def test_the_tokens_to_match_are_interpolated_and_never_extrapolated():
    curve = [(100, 3.0), (400, 2.0)]

    assert tokens_to_match(2.5, curve) == pytest.approx(200)
    assert tokens_to_match(1.9, curve) is None


def test_a_trial_is_scored_as_the_reference_scores_it_and_is_not_run_again(
    model_dir, tmp_path, monkeypatch
):
    commands = []

    def command(self, name, *arguments):  # runs the same job in a fork, to skip the imports
        commands.append(name)
        forked.train(1, *arguments, cwd=tmp_path)

    monkeypatch.setattr(quality_trials.Bench, "_command", command)
    rows = [{**row, "category": "code"} for row in tiny.ROWS]
    tasks.write_rows(tmp_path / "pools/code/train.jsonl", rows[:40])
    tasks.write_rows(tmp_path / "pools/code/validation.jsonl", rows[40:48])
    overrides = ["train.global_batch=4"]
    trial = quality_trials.Trial("code", "best", 0.3, 0.01, model=str(model_dir))
    (result,) = quality_trials.Bench(tmp_path, overrides).score([trial], "validation")

    (run,) = Path(tmp_path, "runs").glob("*/0")
    model, tokenizer = reference.load(run / "model"), AutoTokenizer.from_pretrained(model_dir)
    rows = map(json.loads, (tmp_path / "pools/code/validation.jsonl").read_text().splitlines())
    losses = [reference.row_loss(model, *reference.tokens(tokenizer, row)).item() for row in rows]
    assert result["by_task"] == pytest.approx(sum(losses) / 8, rel=1e-4)
    assert json.loads((run / "selection/plan.json").read_text())["resample"]

    with (tmp_path / "results.jsonl").open("a") as ledger:
        ledger.write('{"trial": {"po')  # a partial line, as a kill leaves one
    assert quality_trials.Bench(tmp_path, overrides).score([trial], "validation") == [result]
    assert commands == ["train"]


def test_the_factors_of_a_whole_job_multiply_to_the_ratio_of_its_times():
    phases = {"train": 80, "tune": 16, "cluster": 4, "save": 1}
    ours = {"wall": 110, "tokens": 2000, "phases": phases}
    peer = {"wall": 500, "tokens": 3000, "phases": {"train": 480}}
    step, tokens, trials, selecting, _ = factors = speed_ups(ours, peer)

    assert (step, tokens, trials, selecting) == pytest.approx((4, 1.5, 80 / 96, 0.96))
    assert math.prod(factors) == pytest.approx(500 / 110)


def test_a_race_gives_trl_its_best_length_and_us_the_first_that_matches_over_the_seeds():
    ours = {(0.5, 2): [0.1, 0.3, 0.3], (0.5, 3): [0.2, 0.2, 0.2], (1, 2): [0, 0, 0]}

    def loss(trial):
        if trial.method == "auto":
            return ours[trial.share, trial.epochs][trial.seed]
        return {1: 0.4, 2: 0.2, 3: 0.25}[trial.epochs]

    bench = SimpleNamespace(
        score=lambda trials, split: [{"by_task": loss(trial)} for trial in trials],
        with_best_rates=lambda trials, loss: trials,
    )
    arguments = SimpleNamespace(seeds=3, targets=[], model="model", lr=1e-4)
    peer, own = paying.Claims(bench, arguments).race(paying.DIRTY, "")

    assert (peer.epochs, own.share, own.epochs) == (2, 0.5, 3)
