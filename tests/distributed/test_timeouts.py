"""DEEPSPEED_TIMEOUT ends a step that hangs, and never a wait for a disk or for rank 0."""

from datetime import timedelta

import pytest

from cluster_ds.distributed import timeouts
from cluster_ds.errors import UserError
from tests.distributed.test_failures import in_step
from tests.support import forked
from tests.support.commands import sweep
from tests.support.extent import slow, some

ONE_MINUTE = {"DEEPSPEED_TIMEOUT": 1}
# A minute is the shortest timeout, so these jobs have shorter minutes.
SHORT_MINUTES = """
import datetime, time
from cluster_ds.distributed import timeouts
timeouts._MINUTE = datetime.timedelta(seconds=3)
"""
# Each of these is slow on rank 0, at its first call.
PLACES = {
    "loading": "transformers:AutoModelForCausalLM.from_pretrained",
    "checkpoint": "cluster_ds.training.checkpoint.deepspeed_state:save_tensors",
    "logging": "cluster_ds.jobs.recorder:RunRecorder.record_step",
    "reading": "cluster_ds.selection.loading:load_data",
    "clustering": "cluster_ds.selection.kmeans.bounded:_sample_sizes",
    "samples": "cluster_ds.evaluation.sample_answers:SampleAnswers.add",
    "best step": "cluster_ds.training.checkpoint.weights_file:open_weights",
    "saving": "cluster_ds.models.saving:write_plain_model",
    "scoring": "cluster_ds.jobs.sweep:evaluate_after_training",
    "between jobs": "cluster_ds.jobs.sweep:_free_memory",
}
SLOW = """
import pkgutil
def slow_down(place):
    owner, _, name = place.replace(":", ".").rpartition(".")
    owner, calls = pkgutil.resolve_name(owner), []
    work = getattr(owner, name)
    def slow(*args, **kwargs):
        if not calls:
            calls.append(print(place, file=open("slow.txt", "a"), flush=True))
            time.sleep(4)
        return work(*args, **kwargs)
    setattr(owner, name, slow)
for place in {places} if RANK == 0 else ():
    slow_down(place)
"""


@pytest.fixture
def job(model_dir, data_file):
    files = {"model.name": model_dir, "data.path": data_file}
    return {**files, "selection.budget": 0.5, "train.max_steps": 2, "train.global_batch": 4}


@slow
@pytest.mark.parametrize(("stage", "names"), [(3, list(PLACES)), (0, ["samples", "checkpoint"])])
def test_a_slow_rank_0_ends_no_job(job, stage, names, tmp_path):
    places, has_all = [PLACES[name] for name in names], len(names) == len(PLACES)
    job |= {"zero.stage": stage, "train.save_every": 1, "cache_dir": "cache"}
    if has_all:
        job |= {"data.holdout": 0.1, "train.keep_best": True, "evaluate.suite": "loss"}
    cases = {f"seed{seed}": {"seed": seed} for seed in range(1 + has_all)}

    prelude = SHORT_MINUTES + SLOW.format(places=places)
    runs = sweep(2, cases, job, tmp_path, env=ONE_MINUTE, prelude=prelude)

    assert {run.summary["status"] for run in runs.values()} == {"finished"}
    assert sorted((tmp_path / "slow.txt").read_text().split()) == sorted(places)


@pytest.mark.parametrize("stage", some(2))
def test_a_step_that_hangs_ends_the_job_and_names_the_variable(job, stage, tmp_path):
    overrides = [f"{key}={value}" for key, value in job.items()]
    overrides += [f"zero.stage={stage}", "train.sample_answers=0", "output_dir=out"]
    prelude = SHORT_MINUTES + in_step(2, "time.sleep(1000)", rank=1)

    result = forked.train(2, *overrides, cwd=tmp_path, env=ONE_MINUTE, prelude=prelude, fails=True)

    assert result.stderr.count("set DEEPSPEED_TIMEOUT to more minutes") == 1
    assert "3000ms" in result.stderr


def test_a_long_timeout_also_gives_the_workers_longer_to_start(monkeypatch):
    monkeypatch.setenv("DEEPSPEED_TIMEOUT", "120")

    assert timeouts.step_timeout() == timeouts.start_timeout() == timedelta(hours=2)


@pytest.mark.parametrize("value", ["", "0", "-5", "1.5", "2h"])
def test_a_timeout_that_is_not_a_number_of_minutes_is_refused(monkeypatch, value):
    monkeypatch.setenv("DEEPSPEED_TIMEOUT", value)

    with pytest.raises(UserError, match="whole number of minutes"):
        timeouts.requested_timeout()
