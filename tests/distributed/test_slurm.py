"""Requeueing: launch/slurm.sh against mocks, and it and submitit on a real SLURM cluster."""

import json
import os

import pytest

from tests.support import forked, reference
from tests.support.commands import CHECKOUT, SCRIPTS, Run, execute, finish
from tests.support.extent import slow
from tests.support.slurm import needs_slurm, running_cluster

SCRIPT = CHECKOUT / "launch/slurm.sh"
MOCKS = {
    "srun": """
        if [[ ${*: -1} == true ]]; then exit "${DEAD_NODES:-0}"; fi
        export SLURM_PROCID=0 SLURM_LOCALID=0 SLURM_NTASKS=2 SCRIPT_ID=$PPID
        exec "${@:2}"
    """,
    "python": """
        echo "$CLUSTER_DS_DEFAULT_FOLDER" > folder
        echo "$*" > arguments
        if [[ $SIGNAL ]]; then
            kill -"$SIGNAL" "$SCRIPT_ID"
            until [[ -e heard ]]; do sleep 0.01; done
        fi
        exit "${CODE:-143}"
    """,
    "scancel": 'echo "scancel $*" >> calls; touch heard',
    "scontrol": """
        if [[ $1 == requeue ]]; then echo "$*" >> calls; fi
        echo "JobId=7 JobState=${STATE:-RUNNING} Reason=${WHY:-None} PreemptTime=${WHEN:-None}"
        touch heard
    """,
}
STOP, REQUEUE = "scancel --signal=TERM 7", "requeue Incomplete 7"
WARNED = {"SIGNAL": "USR1"}
ENDINGS = {
    "time is nearly up": (WARNED, [STOP, REQUEUE]),
    "last restart": ({**WARNED, "SLURM_RESTART_COUNT": 9}, [STOP, REQUEUE]),
    "default bound": ({**WARNED, "SLURM_RESTART_COUNT": 10}, [STOP]),
    "own bound": ({**WARNED, "MAX_REQUEUES": 0}, [STOP]),
    "finished while warned": ({**WARNED, "CODE": 0}, [STOP]),
    "failed while warned": ({**WARNED, "CODE": 1}, [STOP]),
    "cancelled while saving": ({**WARNED, "STATE": "COMPLETING"}, [STOP]),
    "cancelled": ({"SIGNAL": "TERM", "STATE": "COMPLETING"}, []),
    "only the workers were signalled": ({}, []),
    "time ran out": ({"SIGNAL": "TERM", "STATE": "COMPLETING", "WHY": "TimeLimit"}, ["requeue 7"]),
    "pre-empted": ({"WHEN": "2030-01-01T00:00:00"}, [REQUEUE]),
    "failed": ({"CODE": 1}, []),
    "lost a node": ({"CODE": 1, "DEAD_NODES": 1}, [REQUEUE]),
    "lost a node, and srun stopped rank 0": ({"DEAD_NODES": 1}, [REQUEUE]),
    "one of an array": (
        {**WARNED, "SLURM_ARRAY_JOB_ID": 7, "SLURM_ARRAY_TASK_ID": 3},
        [f"{STOP}_3", f"{REQUEUE}_3"],
    ),
}


def write_programs(programs, folder):
    """Returns a PATH on which they come first."""
    (folder / "bin").mkdir()
    for name, text in programs.items():
        (folder / "bin" / name).write_text(f"#!/bin/bash\n{text}\n")
        (folder / "bin" / name).chmod(0o755)
    return f"{folder}/bin:{os.environ['PATH']}"


@pytest.mark.parametrize("ending", ENDINGS)
def test_the_script_requeues_only_a_job_that_slurm_cut_short(tmp_path, ending):
    env, calls = ENDINGS[ending]
    env = {"SLURM_JOB_ID": 7, "SLURM_JOB_NUM_NODES": 2, "MASTER_ADDR": "127.0.0.1", **env}
    env["PATH"], code = write_programs(MOCKS, tmp_path), env.get("CODE", 143)
    (tmp_path / "calls").touch()

    assert execute(SCRIPT, cwd=tmp_path, env=env, fails=code != 0).returncode == code
    assert (tmp_path / "calls").read_text().splitlines() == calls
    assert (tmp_path / "folder").read_text() == "runs/slurm-7\n"


def test_a_restart_keeps_the_time_of_the_first_start(tmp_path):
    env = {"SLURM_JOB_ID": 7, "SLURM_JOB_NUM_NODES": 1, "MASTER_ADDR": "127.0.0.1"}
    env["PATH"] = write_programs({**MOCKS, "date": "echo $NOW"}, tmp_path)

    execute(SCRIPT, cwd=tmp_path, env={**env, "NOW": 100}, fails=True)
    execute(SCRIPT, cwd=tmp_path, env={**env, "NOW": 200, "SLURM_RESTART_COUNT": 1, "CODE": 0})

    assert "--now=100" in (tmp_path / "arguments").read_text().split()
    assert not list(tmp_path.glob(".slurm*"))


def test_a_bound_that_is_no_count_is_refused(tmp_path):
    result = execute(SCRIPT, cwd=tmp_path, env={"MAX_REQUEUES": "many"}, fails=True)

    assert "MAX_REQUEUES=many is not a count" in result.stderr


# It stands in for a worker where only SLURM's behaviour is in question.
WORKER = """
trap 'touch saving-$SLURM_JOB_ID; until [[ -e saved ]]; do sleep 0.1; done; exit 143' TERM
echo $$ > started-$SLURM_JOB_ID-${SLURM_RESTART_COUNT:-0}-$RANK
until [[ -e fail ]]; do sleep 0.1; done
exit 1
"""


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with running_cluster(tmp_path_factory.mktemp("slurm")) as running:
        yield running


@pytest.fixture
def submit(cluster, tmp_path):
    """Submits the stand-in, and returns the job's id once it runs."""
    path = write_programs({"python": WORKER}, tmp_path)

    def submit(*options, **env):
        sbatch = ["sbatch", "--parsable", "--time=60", "--ntasks=2", *options, SCRIPT]
        job = cluster.run(*sbatch, cwd=tmp_path, env={"PATH": path, **env})
        cluster.wait_until(lambda: len(list(tmp_path.glob(f"started-{job}-0-*"))) == 2)
        return job

    return submit


def on_slurm(test):
    return slow(needs_slurm(test))


@on_slurm
def test_the_time_limit_requeues_a_job_until_its_bound(cluster, submit, tmp_path):
    (tmp_path / "saved").touch()
    job = submit(MAX_REQUEUES=1)

    cluster.run("scontrol", "update", f"JobId={job}", "TimeLimit=4")
    cluster.hurry(job)
    cluster.wait_until(lambda: len(list(tmp_path.glob(f"started-{job}-1-*"))) == 2)
    cluster.warn(job)

    assert cluster.end_of(job) == ("FAILED", 1)
    output = (tmp_path / f"slurm-{job}.out").read_text()
    assert "restart 1 of at most 1" in output and "allows no more restarts" in output


@on_slurm
def test_scancel_and_errors_end_a_job_for_good(cluster, submit, tmp_path):
    running, saving, failing = submit(), submit(), submit("--partition=pair", "--nodes=2")

    cluster.warn(saving)
    cluster.wait_until((tmp_path / f"saving-{saving}").exists)
    cluster.run("scancel", running, saving)
    (tmp_path / "saved").touch()
    assert cluster.end_of(running) == cluster.end_of(saving) == ("CANCELLED", 0)

    (tmp_path / "fail").touch()
    assert cluster.end_of(failing) == ("FAILED", 0)


@on_slurm
def test_a_pre_empted_job_is_requeued_once_with_or_without_grace(cluster, submit, tmp_path):
    (tmp_path / "saved").touch()
    jobs = submit("--partition=low"), submit("--partition=graceful")

    cluster.run("srun", "--partition=high", "--nodes=2", "--exclusive", "true")

    for job in jobs:
        assert cluster.show(job).items() >= {("JobState", "PENDING"), ("Restarts", "1")}
    cluster.run("scancel", *jobs)


@on_slurm
def test_a_job_that_loses_a_node_is_requeued(cluster, submit, tmp_path):
    (tmp_path / "saved").touch()
    job = submit("--partition=pair", "--nodes=2", "--nodelist=n[4-5]")

    cluster.run("kill", "-KILL", (cluster.folder / "n5.pid").read_text().strip())
    (tmp_path / "fail").touch()

    cluster.wait_until(lambda: cluster.show(job)["Restarts"] == "1")
    assert "A node does not answer" in (tmp_path / f"slurm-{job}.out").read_text()
    cluster.run("scancel", job)


@pytest.fixture
def training(model_dir, data_file):
    job = [f"model.name={model_dir}", f"data.path={data_file}", "selection=full"]
    return [*job, "train.max_steps=150", "train.save_every=1000", "train.sample_answers=0"]


def has_stepped(folder, steps=0):
    metrics = folder / "metrics.jsonl"
    return metrics.exists() and metrics.read_text().count("\n") > steps


@on_slurm
def test_a_requeued_run_ends_as_an_uninterrupted_one(cluster, training, tmp_path):
    sbatch = ["sbatch", "--parsable", "--time=60", "--ntasks=2", SCRIPT]
    job = cluster.run(*sbatch, *training, cwd=tmp_path)
    folder = tmp_path / f"runs/slurm-{job}"

    cluster.wait_until(lambda: has_stepped(folder))
    cluster.warn(job)
    cluster.hurry(job)
    forked.train(2, *training, "output_dir=whole", cwd=tmp_path)

    assert cluster.end_of(job) == ("COMPLETED", 1)
    assert "Resuming after step" in (tmp_path / f"slurm-{job}.out").read_text()
    tuned = [
        reference.trainable(reference.load_tuned(Run(f))) for f in (folder, tmp_path / "whole")
    ]
    assert tuned[0].equal(tuned[1])


@on_slurm
def test_submitit_goes_on_after_pre_emption_and_max_num_timeout_limits(cluster, training, tmp_path):
    launcher = ["hydra/launcher=submitit_slurm", "hydra.launcher.max_num_timeout=1"]
    launcher += ["hydra.launcher.partition=low", "hydra.launcher.timeout_min=9"]
    sweep = [SCRIPTS / "cluster-ds", "train", "-m", *training, "train.max_steps=100000", *launcher]
    command, folder = cluster.start(*sweep, "output_dir=out", cwd=tmp_path), tmp_path / "out/0"
    cluster.wait_until(lambda: has_stepped(folder))
    job = cluster.run("squeue", "--noheader", "--partition=low", "--format=%i")

    def resume():
        cluster.hurry(job)
        steps = (folder / "metrics.jsonl").read_text().count("\n")
        cluster.wait_until(lambda: has_stepped(folder, steps))
        assert command.poll() is None

    cluster.run("srun", "--partition=high", "--nodelist=n2", "--exclusive", "true")
    resume()
    cluster.run("scancel", "--signal=USR2", job)  # what SLURM sends before the time limit
    resume()
    cluster.run("scancel", "--signal=USR2", job)

    assert "It reached its time limit" in finish(command, fails=True).stdout
    assert cluster.end_of(job)[1] == 2
    summary = json.loads((folder / "summary.json").read_text())
    assert (folder / f"checkpoints/step-{summary['steps']:06}").is_dir()
