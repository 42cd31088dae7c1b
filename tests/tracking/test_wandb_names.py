import pytest
import wandb
from hypothesis import given
from hypothesis import strategies as st

from cluster_ds.config import Config, WandbConfig
from cluster_ds.config.compose import Job
from cluster_ds.tracking.job_label import JobLabel
from cluster_ds.tracking.wandb_names import wandb_name_problems
from tests.support.commands import in_process


def problems(**settings):
    return list(wandb_name_problems(WandbConfig(**{"mode": "offline", **settings})))


@given(st.text("aé /\\#?%:;.-", min_size=1, max_size=3), st.sampled_from([0, 126]))
def test_a_project_is_refused_only_if_wandb_rejects_it(end, length):
    name = "a" * length + end
    if problems(project=name):
        with pytest.raises(wandb.errors.UsageError):
            wandb.Settings(project=name)
    else:
        wandb.Settings(project=name)


@pytest.mark.parametrize(
    ("variable", "value"),
    [("WANDB_PROJECT", "team/name"), ("WANDB_RUN_GROUP", "g" * 129), ("WANDB_RUN_ID", "a:b")],
)
def test_a_bad_name_in_a_variable_counts_unless_wandb_is_disabled(monkeypatch, variable, value):
    monkeypatch.setenv(variable, value)

    (problem,) = problems()
    assert problem.startswith(variable)
    assert problems(mode="disabled") == []


def test_a_bad_name_stops_the_command_before_the_job_starts(tmp_path):
    job = ["wandb.mode=offline", "wandb.project=team/name", "output_dir=out"]

    assert "wandb.entity" in in_process("train", *job, cwd=tmp_path)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("folder", ["s" * 250, "語" * 80, "s\udcff"])
def test_the_group_of_a_sweep_is_one_that_wandb_takes(tmp_path, folder):
    label = JobLabel.in_sweep("train", Job(Config(), varied=()), tmp_path / folder)

    assert len(label.group.encode()) <= 128
