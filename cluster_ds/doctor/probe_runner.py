"""Starts the probe's workers, and turns whatever becomes of them into findings."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from cluster_ds.distributed.network import worker_environments
from cluster_ds.doctor.findings import CHECK_THE_BUILD, Finding

_PROBE = "cluster_ds.doctor.probe"
_ALL_REDUCE_FIX = (
    "Check the line on /dev/shm. Between GPUs, try NCCL_P2P_DISABLE=1, and NCCL_DEBUG=INFO for the "
    "cause. On a slow disk, run the doctor once more."
)


class Probe:
    def __init__(self, processes: list[subprocess.Popen[bytes]], folder: Path) -> None:
        self._processes, self._folder = processes, folder

    def results(self) -> dict[str, Any]:
        file = self._folder / "results"
        lines = file.read_text().split("\n")[:-1] if file.exists() else []  # the last may be half
        return dict(map(json.loads, lines))

    def findings(self, subjects: Sequence[str], deadline: float) -> Iterator[Finding]:
        """Waits for each in turn, until a worker fails or `time.monotonic()` passes `deadline`."""
        for subject in subjects:
            while (
                subject not in self.results() and not self._crash() and time.monotonic() < deadline
            ):
                time.sleep(0.1)
            if found := self.results().get(subject):
                yield Finding(*found)
                continue
            if subject == "all-reduce":  # a hang is the usual way for it to fail
                cause = self._crash() or "It did not finish in time."
                yield Finding("FAIL", subject, cause, _ALL_REDUCE_FIX)
            elif crash := self._crash():
                yield Finding("FAIL", subject, crash, CHECK_THE_BUILD)
            else:
                skipped = ", ".join(subjects[subjects.index(subject) :])
                fix = "Run the doctor once more, since kernels are compiled on their first use."
                yield Finding("note", subject, f"There was no time to check: {skipped}.", fix)
            return

    def _crash(self) -> str | None:
        for rank, process in enumerate(self._processes):
            if code := process.poll():
                output = (self._folder / str(rank)).read_text(errors="replace").strip()
                last = "".join(f": {line.strip()[:300]}" for line in output.splitlines()[-1:])
                return f"Worker {rank} ended with code {code}{last}"
        return None


@contextmanager
def start_probe(workers: int, dtype: str, has_gpu: bool) -> Iterator[Probe]:
    """The workers run while the block does other things, and end with it."""
    with ExitStack() as stack:
        folder, processes = Path(stack.enter_context(TemporaryDirectory())), []
        # -P keeps a file in the working folder from standing in for a library.
        command = [sys.executable, "-P", "-m", _PROBE, f"{folder}/results", dtype]
        for env in worker_environments(workers, has_gpu):
            output = stack.enter_context((folder / env["RANK"]).open("wb"))
            process = subprocess.Popen(
                command, env=env, stdin=subprocess.DEVNULL, stdout=output, stderr=output
            )
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        yield Probe(processes, folder)
