"""Whatever goes wrong, the whole job ends soon, says why once, and can be resumed."""

import json
import os
import random
import signal
import time

import psutil
import pytest

from benchmarks import faults
from tests.support import forked, tiny
from tests.support.commands import CHECKOUT, SCRIPTS, Run, finish, read_lines, start
from tests.support.extent import slow, some
from tests.tracking.offline import read_offline_run

A_MINUTE = 60
LONG = ["train.max_steps=100000", "train.save_every=2", "output_dir=out"]


@pytest.fixture(scope="module")
def job(model_dir, data_file):
    return [f"model.name={model_dir}", f"data.path={data_file}", "selection.budget=0.5"]


def summary(folder):
    return json.loads((folder / "out/summary.json").read_text())


def checkpoints(folder):
    return sorted(path.name for path in (folder / "out/checkpoints").iterdir())


def has_checkpoint(folder):
    return lambda: any(folder.glob("out/checkpoints/step-*"))


def in_step(number, code, rank):
    """Returns a prelude that runs `code` on `rank`, just before it computes step `number`."""
    return (
        "import torch\n"
        "from cluster_ds.training.trainer import Trainer\n"
        "take = Trainer._run_step\n"
        "def faulty(self, step, number):\n"
        f"    if number == {number} and RANK == {rank}: {code}\n"
        "    return take(self, step, number)\n"
        "Trainer._run_step = faulty\n"
    )


@pytest.mark.parametrize(
    ("code", "rank", "cause", "advice"),
    [
        ("1 / 0", 1, "ZeroDivisionError", "Error on worker 1:"),
        ("torch.empty(2**60, dtype=torch.uint8)", 1, "Memory ran out", "train.micro_batch_tokens"),
        ("bytearray(2**60)", 0, "Memory ran out", "train.gradient_checkpointing"),
    ],
)
def test_an_error_on_one_worker_ends_all_and_is_printed_once(
    job, tmp_path, code, rank, cause, advice
):
    started = forked.Job(2, *job, *LONG, cwd=tmp_path, prelude=in_step(4, code, rank))
    started.wait_until(has_checkpoint(tmp_path))
    stderr = started.finish(fails=True, within=A_MINUTE, traceback=code == "1 / 0").stderr

    assert stderr.count(cause) == 1
    assert advice in stderr
    assert "The last checkpoint is of step 2," in stderr
    assert summary(tmp_path)["status"] == "failed"
    assert cause in summary(tmp_path)["error"]


@pytest.mark.parametrize("victim", some(0, of=(0, 1)))
def test_a_dead_worker_is_named_once_although_the_others_are_stuck(job, tmp_path, victim):
    """As under NCCL, no collective fails, and no launcher steps in."""
    stuck = in_step(3, "__import__('time').sleep(999)", rank="RANK")
    started = forked.Job(3, *job, *LONG, cwd=tmp_path, prelude=stuck)
    started.wait_until(has_checkpoint(tmp_path))
    started.workers[victim].kill()
    stderr = started.finish(fails=True, within=A_MINUTE).stderr

    assert stderr.count("was killed") == 1
    assert f"Error: Worker {victim} on " in stderr
    assert summary(tmp_path)["status"] == "failed"


def test_a_loss_that_is_not_finite_names_its_step_and_rows(job, tmp_path):
    poison = in_step(4, "next(self._engine.parameters()).data.fill_(torch.nan)", rank=1)
    stderr = forked.train(2, *job, *LONG, cwd=tmp_path, prelude=poison, fails=True).stderr
    assert summary(tmp_path)["status"] == "failed"
    assert checkpoints(tmp_path) == ["step-000002"]

    stop = in_step(4, "__import__('signal').raise_signal(15)", rank=1)
    forked.train(2, *job, *LONG, cwd=tmp_path, prelude=stop, fails=True)
    rows = sorted(Run(tmp_path / "out").metrics[3]["rows"])
    assert stderr.count(f"not finite at step 4, on source rows {rows}") == 1


def test_a_signal_to_any_worker_saves_the_step_and_wandb_goes_on_in_one_run(job, tmp_path):
    arguments = [*job, "train.max_steps=8", "output_dir=out", "wandb.mode=offline"]
    ctrl_c = in_step(3, "__import__('signal').raise_signal(2); __import__('time').sleep(1)", rank=1)
    stopped = forked.train(2, *arguments, cwd=tmp_path, prelude=ctrl_c, fails=True)
    assert (stopped.returncode, summary(tmp_path)["status"]) == (130, "interrupted")
    assert checkpoints(tmp_path) == ["step-000003"]

    forked.train(2, *arguments, cwd=tmp_path)
    parts = sorted((tmp_path / "out/wandb").glob("offline-run-*"))
    assert [part.name.rpartition("-")[2] for part in parts] == [summary(tmp_path)["id"]] * 2
    logged = [
        [p["_step"] for p in read_offline_run(part)[1] if "train/loss" in p] for part in parts
    ]
    assert logged == [[1, 2, 3], [4, 5, 6, 7, 8]]
    assert (summary(tmp_path)["status"], summary(tmp_path)["starts"]) == ("finished", 2)


def test_a_second_job_is_kept_out_and_a_second_ctrl_c_does_not_wait(job, tmp_path):
    stuck = in_step(3, "__import__('time').sleep(999)", rank=0)
    first = forked.Job(1, *job, *LONG, cwd=tmp_path, prelude=stuck)
    first.wait_until(has_checkpoint(tmp_path))
    pid = first.workers[0].pid

    stderr = forked.train(1, *job, *LONG, cwd=tmp_path, fails=True).stderr
    assert f"out is in use by another job (process {pid} on " in stderr
    assert summary(tmp_path)["status"] == "running"

    os.kill(pid, signal.SIGINT)
    first.wait_until(lambda: "Stopping" in first.stderr)
    os.kill(pid, signal.SIGINT)
    first.finish(fails=True, within=A_MINUTE)
    assert summary(tmp_path)["status"] == "interrupted"


def test_without_a_checkpoint_a_corrected_job_may_take_the_folder(job, tmp_path):
    arguments = [*job, "output_dir=out", "optimizer=sgd", "train.max_steps=4"]
    steep = ["optimizer.lr=1e38", "train.max_grad_norm=0"]
    assert "not finite" in forked.train(1, *arguments, *steep, cwd=tmp_path, fails=True).stderr
    failed = summary(tmp_path)

    assert "The plan comes from out/selection" in forked.train(1, *arguments, cwd=tmp_path).stderr
    assert [step["step"] for step in read_lines(tmp_path / "out/metrics.jsonl")] == [1, 2, 3, 4]
    assert summary(tmp_path)["id"] != failed["id"]


def running_command(command, folder):
    """Starts `command`, waits for a checkpoint, and returns the process and its descendants."""
    process = start(command, folder)
    while not has_checkpoint(folder)():
        assert process.poll() is None, process.communicate()
        time.sleep(0.05)
    return process, psutil.Process(process.pid).children(recursive=True)


def test_cluster_ds_reports_a_single_worker_that_was_killed(job, tmp_path):
    process, descendants = running_command([SCRIPTS / "cluster-ds", "train", *job, *LONG], tmp_path)
    descendants[-1].kill()

    assert finish(process, fails=True).stderr.count("A worker was killed by SIGKILL") == 1
    assert summary(tmp_path)["status"] == "failed"
    assert not any(map(faults.is_alive, descendants))


@slow
def test_workers_save_and_stop_when_deepspeed_itself_is_terminated(job, tmp_path):
    """`deepspeed` dies at once, and tells neither its launcher nor the workers."""
    env = ["env", f"PATH={SCRIPTS}:{os.environ['PATH']}", f"PORT={forked.free_port()}", "GPUS=1"]
    env[1:1] = ["-u", "CUDA_VISIBLE_DEVICES"]  # with it, the script would not use `deepspeed`
    command = [*env, CHECKOUT / "launch/one_node.sh", *job, *LONG, "wandb.mode=offline"]
    process, descendants = running_command(command, tmp_path)
    process.terminate()
    finish(process, fails=True)  # this waits for every process that holds the pipes

    assert summary(tmp_path)["status"] == "interrupted"
    assert checkpoints(tmp_path)[-1] == f"step-{summary(tmp_path)['steps']:06}"
    psutil.wait_procs(descendants, timeout=3)
    assert not any(map(faults.is_alive, descendants))


class ForkedCommand(forked.Job):
    """Adapts a forked two-worker job to the interface that `faults.Trial` expects."""

    def __init__(self, arguments, folder):
        super().__init__(2, *arguments, cwd=folder)

    @property
    def exit_code(self):
        for worker in self.workers:
            worker.join()
        return max(abs(worker.exitcode) for worker in self.workers)

    def processes(self):
        return [psutil.Process(worker.pid) for worker in self.workers]

    workers_by_rank = processes


def test_a_run_that_is_killed_in_every_phase_ends_like_one_that_is_not(tmp_path):
    model = tiny.save_model(tmp_path / "gpt2", "gpt2", resid_pdrop=0.1)
    data = tiny.write_rows(tmp_path / "rows.jsonl", tiny.ROWS * 8)
    job = [f"model.name={model}", f"data.path={data}", "selection.budget=0.3", "zero.stage=2"]
    job += ["train.micro_batch_tokens=256", "train.global_batch=4"]
    kills = faults.Trial(tmp_path, job, ForkedCommand).run(faults.PHASES[1:], random.Random(0))

    assert sum(kill.phase != "missed" for kill in kills) >= 4
