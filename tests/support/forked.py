"""Starts real workers without a launcher, as SLURM does.

They fork from a process that has already imported the libraries, which saves each one ten seconds.
That process imports nothing from cluster_ds.
"""

import itertools
import multiprocessing
import os
import runpy
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import chdir, suppress
from pathlib import Path

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(["tests.support.preloaded"])
# The kernel hands out ports from 32768 up, so one of those could be taken before a job binds it.
# Each of pytest's processes has a range of its own.
_PROCESS = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw")) % 16
_PORTS = itertools.cycle(range(12_000 + 1000 * _PROCESS, 13_000 + 1000 * _PROCESS))


def free_port():
    while True:
        port = next(_PORTS)
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port


def _worker(program, arguments, cwd, env, logs, prelude):
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    for descriptor, log in zip((1, 2), logs, strict=True):
        os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND), descriptor)
    sys.argv = [str(program), *arguments]
    exec(prelude, {"RANK": int(env["RANK"])})
    if isinstance(program, Path):
        sys.path.insert(0, str(program.parent))
        runpy.run_path(str(program), run_name="__main__")
    else:
        runpy.run_module(program, run_name="__main__")


class Job:
    """Running workers. Each first executes `prelude`, Python code that can read `RANK`.

    `cwd` is one folder, or a list with a folder for each rank.
    """

    def __init__(self, workers, *arguments, cwd, env=None, prelude="", program="cluster_ds.train"):
        self._folder = tempfile.TemporaryDirectory()
        self._logs = [Path(self._folder.name, name) for name in ("stdout", "stderr")]
        for log in self._logs:
            log.touch()
        shared = {**os.environ, "DS_ACCELERATOR": "cpu", "CUDA_VISIBLE_DEVICES": ""}
        shared |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
        shared |= {"WORLD_SIZE": workers, "LOCAL_WORLD_SIZE": workers, **(env or {})}
        self.workers = []
        for rank in range(workers):
            variables = {**shared, "RANK": rank, "LOCAL_RANK": rank}
            rank_env = {name: str(value) for name, value in variables.items() if value is not None}
            rank_cwd = cwd[rank] if isinstance(cwd, list) else cwd
            options = (program, list(map(str, arguments)), rank_cwd, rank_env, self._logs, prelude)
            self.workers.append(_context.Process(target=_worker, args=options, daemon=True))
            with chdir(Path(__file__).parents[2]):  # so the fork server can import `tests`
                self.workers[-1].start()

    @property
    def is_running(self):
        return any(worker.is_alive() for worker in self.workers)

    @property
    def stderr(self):
        return self._logs[1].read_text()

    def wait_until(self, condition):
        deadline = time.monotonic() + 300
        while not condition():
            assert self.is_running and time.monotonic() < deadline, self.stderr
            time.sleep(0.01)

    def finish(self, fails=False, within=600, traceback=False):
        deadline = time.monotonic() + within
        for worker in self.workers:
            worker.join(max(0, deadline - time.monotonic()))
        codes = [worker.exitcode for worker in self.workers]
        for worker in self.workers:
            worker.kill()
        stdout, stderr = (log.read_text() for log in self._logs)
        self._folder.cleanup()
        assert all(code is not None and (code != 0) == fails for code in codes), (codes, stderr)
        assert ("Traceback" in stdout + stderr) == traceback, stdout + stderr
        assert "lacks sample answers" not in stderr, stderr
        return subprocess.CompletedProcess([], codes[0], stdout, stderr)


def train(workers, *arguments, fails=False, **options):
    return Job(workers, *arguments, **options).finish(fails)
