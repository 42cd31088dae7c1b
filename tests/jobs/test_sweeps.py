"""Sweeps: shared caches, independent jobs, failures that do not stop the rest, and submitit."""

import json
import re

import pytest

from tests.distributed.test_failures import in_step
from tests.support import forked
from tests.support.commands import Run, cluster_ds, sweep, write_cases
from tests.support.extent import slow

# This prelude writes the total bytes of all live tensors after each job.
COUNT_TENSORS = """
import gc, torch, cluster_ds.jobs.sweep as sweep
attempt = sweep._try_job
def counted(*arguments):
    cause = attempt(*arguments)
    gc.collect()
    alive = [o for o in gc.get_objects() if issubclass(type(o), torch.Tensor)]
    print(sum(t.numel() * t.element_size() for t in alive), file=open(f"alive{RANK}", "a"))
    return cause
sweep._try_job = counted
"""
CASES = {
    "first": {"selection.r": 1, "zero.stage": 3},
    "no_rows": {"selection.r": 0.001},
    "refused": {"optimizer.name": "adafactor", "zero.stage": 2},
    "diverges": {"optimizer.name": "sgd", "optimizer.lr": 1e38, "zero.stage": 3},
    "other_alpha": {"selection.r": 0.5, "selection.alpha": 1.1, "zero.stage": 1},
    "lora": {"selection.r": 0.5, "peft.method": "lora", "zero.stage": 2},
    "plain": {"selection.r": 0.75},
    "last": {"selection.r": 0.5, "zero.stage": 3},
}
FAILING = {1: "keeps no rows", 2: "cannot be used with zero.stage=2", 3: "not finite"}


@pytest.fixture(scope="module")
def job(model_dir, data_file):
    settings = {"model.name": model_dir, "data.path": data_file, "train.global_batch": 4}
    return {**settings, "train.max_steps": 3, "train.max_grad_norm": 0, "cache_dir": "cache"}


@pytest.fixture(scope="module")
def swept(job, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    return folder, launch(job, folder, prelude=COUNT_TENSORS)


def launch(job, folder, **options):
    return forked.train(2, *write_cases(CASES, job, folder), cwd=folder, fails=True, **options)


def status(folder):
    return json.loads((folder / "summary.json").read_text())


def test_an_impossible_job_is_marked_failed_and_the_others_go_on(swept):
    folder, result = swept
    table = result.stdout[result.stdout.index("job  settings") :]

    for index, name in enumerate(CASES):
        summary = status(folder / f"out/{index}")
        expected = "failed" if index in FAILING else "finished"
        assert summary["status"] == expected
        assert re.search(rf"^ *{index}  \+case={name} +{expected}", table, re.MULTILINE)
    for index, cause in FAILING.items():
        assert cause in status(folder / f"out/{index}")["error"]
        assert result.stderr.count(cause) == table.count(cause) == 1
    assert f"{status(folder / 'out/7')['eval_loss']:.4f}" in table
    assert result.returncode == 1 and "3 did not finish" in (folder / "out/report.html").read_text()


def test_it_embeds_once_and_clusters_once_for_each_alpha(swept):
    _, result = swept

    assert result.stderr.count("Embedding: 100%") == 1
    assert result.stderr.count("Clustering with") == 2


def test_no_tensor_outlives_its_job(swept):
    for rank in (0, 1):
        alive = list(map(int, (swept[0] / f"alive{rank}").read_text().split()))
        assert len(alive) == len(CASES) and max(alive) < 1000, alive  # the model has 103,040 bytes


def test_the_last_job_gives_what_it_gives_alone(swept, job, tmp_path):
    alone = sweep(2, {"last": CASES["last"]}, job, tmp_path)["last"]
    in_sweep = Run(swept[0] / "out/7")

    assert [{**step, "time": 0} for step in in_sweep.metrics] == [
        {**step, "time": 0} for step in alone.metrics
    ]
    assert (in_sweep.plan, in_sweep.rows) == (alone.plan, alone.rows)
    weights = [(run.folder / "model/model.safetensors").read_bytes() for run in (alone, in_sweep)]
    assert weights[0] == weights[1]


def test_started_again_it_tries_only_the_jobs_that_failed(swept, job):
    folder, _ = swept
    result = launch(job, folder)

    starts = [status(folder / f"out/{index}")["starts"] for index in range(len(CASES))]
    assert starts == [2 if index in FAILING else 1 for index in range(len(CASES))]
    assert result.stdout.count("finished") == 5


def test_an_error_that_only_one_worker_meets_ends_the_sweep(job, tmp_path):
    error = "raise __import__('cluster_ds').UserError('Only here.')"
    impatient = "import cluster_ds.distributed.workers as w\n"
    impatient += "w._BARRIER_TIMEOUT = w.timedelta(seconds=3)\n"
    arguments = [f"{key}={value}" for key, value in job.items()]
    arguments += ["-m", "seed=0,1", "output_dir=out"]
    prelude = impatient + in_step(2, error, rank=1)
    stderr = forked.train(2, *arguments, cwd=tmp_path, prelude=prelude, fails=True).stderr

    assert stderr.count("Only here.") == 1
    assert status(tmp_path / "out/0")["status"] == "failed" and not (tmp_path / "out/1").exists()


@slow
def test_submitit_runs_each_job_in_a_task_of_its_own(job, tmp_path):
    """A single task starts its own worker. With two tasks, each task is a worker."""
    arguments = [f"{key}={value}" for key, value in job.items()]
    arguments += ["-m", "hydra/launcher=submitit_local", "output_dir=out", "selection=random"]

    cluster_ds("train", *arguments, "selection.budget=0.5", cwd=tmp_path)
    arguments += ["selection.budget=0.5,0.001", "hydra.launcher.tasks_per_node=2"]
    result = cluster_ds("train", *arguments, cwd=tmp_path, fails=True)

    assert "Submitting 1 of 2 jobs" in result.stderr
    assert [status(tmp_path / f"out/{n}")["status"] for n in (0, 1)] == ["finished", "failed"]
    assert "Job 1: selection.budget=0.001 keeps no rows" in result.stdout
    assert "workers: 2" in (tmp_path / "out/1/config.yaml").read_text()
    assert (tmp_path / "out/report.csv").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["hydra/launcher=submitit_local"], "Add -m"),
        (["-m", "hydra/launcher=submitit_local", "hydra.launcher.gpu=1"], "lists Hydra's keys"),
        (["-m", "hydra/launcher=submitit_local", "hydra.launcher.nodes=2"], "only one node"),
        (["-m", "hydra/launcher=submitit_local", "hydra.launcher.mem_gb=1"], "would ignore"),
    ],
)
def test_a_mistake_with_the_launcher_is_named(tmp_path, arguments, message):
    assert message in cluster_ds("train", *arguments, cwd=tmp_path, fails=True).stderr
