"""`JobLabel`: what a job is called in a tracker. A run stores it as its summary's `role`."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import xxhash

from cluster_ds.config.compose import Job


@dataclass(frozen=True)
class JobLabel:
    """The command that started a job and, in a sweep, the job's name and group."""

    command: str = "train"
    name: str | None = None
    group: str | None = None
    varied: Sequence[str] = ()
    number: int | None = None
    depth: int = 0  # how many folders the job's lies below the sweep's
    arguments: Sequence[str] = ()  # those that give the job alone

    @classmethod
    def in_sweep(cls, command: str, job: Job, sweep: Path) -> "JobLabel":
        """Labels a sweep's job with the overrides that vary between the jobs.

        The group is derived from the sweep's folder, so all nodes and restarts agree on it.
        """
        root = sweep.resolve()
        name = " ".join(text.lstrip("+").removeprefix("selection.") for text in job.varied)
        start = bytes(root).rpartition(b"/")[2][:100].decode(errors="ignore")  # wandb takes 128
        group = f"{start}-{xxhash.xxh32_hexdigest(bytes(root))[:6]}"
        depth = len(Path(job.subdir or "0").parts)
        return cls(command, name, group, job.varied, job.number, depth, job.arguments)

    def requested_id(self) -> str | None:
        """Returns `WANDB_RUN_ID`, which an agent sets. The jobs of a sweep each need their own."""
        run_id = os.environ.get("WANDB_RUN_ID")
        return f"{run_id}-{self.number}" if run_id and self.number is not None else run_id
