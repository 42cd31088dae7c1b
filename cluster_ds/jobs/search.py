"""Lets one of Hydra's sweeper plugins, such as Optuna's, choose a sweep's jobs one after another.

The plugin gets each job's held-out loss to minimise. It runs in one process only, and a launcher
of ours hands its jobs on, so that they run as those of a grid do.
"""

import argparse
import itertools
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

from hydra._internal.callbacks import Callbacks
from hydra.core.global_hydra import GlobalHydra
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from hydra.plugins.launcher import Launcher
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf

from cluster_ds.config.compose import Check, Composer, Job
from cluster_ds.config.layers import open_layers
from cluster_ds.errors import UserError, first_line
from cluster_ds.run_summary import RunSummary

# Runs the jobs, and returns the error message of each that failed, by its number.
RunBatch = Callable[[list[Job]], dict[int, str]]


def search(arguments: argparse.Namespace, check: Check, root: Path, run: RunBatch) -> str:
    """Runs the plugin's whole search in the sweep's folder `root`. Returns a line on the best."""
    with open_layers(arguments) as layers:
        composer = Composer(layers, arguments, check)
        config, launcher = _sweeper_config(composer, root), _Launcher(composer, root, run)
        hydra = GlobalHydra.instance().hydra
        assert hydra and composer.sweep
        context = HydraContext(config_loader=hydra.config_loader, callbacks=Callbacks())
        plugins = Plugins.instance()
        try:
            # Hydra would only make a launcher from a class in a `hydra_plugins` package.
            with patch.object(plugins, "instantiate_launcher", return_value=launcher):
                sweeper = plugins.instantiate_sweeper(
                    hydra_context=context, task_function=lambda config: None, config=config
                )
            with _quietly():
                sweeper.sweep(composer.swept)
        except Exception as error:
            if error is launcher.escaped:
                raise
            if launcher.numbers and not launcher.losses:
                return "No job of the search gave a held-out loss."
            raise UserError(
                f"hydra/sweeper={composer.sweep.plugin} has stopped: {first_line(error)}\n"
                "Check its keys, which `--cfg hydra` lists. The same command then goes on."
            ) from None
    if not launcher.losses:
        return "No job of the search gave a held-out loss."
    loss, job = min(launcher.losses, key=lambda result: result[0])
    return f"Best: job {job.number}, with a held-out loss of {loss:.4f}: {' '.join(job.varied)}"


def _sweeper_config(composer: Composer, root: Path) -> DictConfig:
    first = composer.first
    config = first.root.copy()
    config.hydra.sweep.dir = str(root).replace("${", r"\${")
    sweeper = config.hydra.sweeper
    # One rate that diverges must not end the search, as one failed job does not end a grid.
    if "max_failure_rate" in sweeper and not first.is_written("hydra.sweeper.max_failure_rate"):
        sweeper.max_failure_rate = 1.0
    # With a seed, the same command asks for the same jobs again and finds them finished. A study
    # in a storage goes on by itself, and would only repeat its first jobs.
    sampler = OmegaConf.select(sweeper, "sampler") or {}
    if "seed" in sampler and sampler["seed"] is None and not OmegaConf.select(sweeper, "storage"):
        sampler["seed"] = first.config.seed
    return config


class _Launcher(Launcher):
    def __init__(self, composer: Composer, root: Path, run: RunBatch) -> None:
        self._composer, self._root, self._run = composer, root, run
        self.numbers: set[int] = set()
        self.losses: list[tuple[float, Job]] = []
        self.escaped: Exception | None = None  # an error that is not the plugin's

    def setup(self, **_: Any) -> None:
        pass

    def launch(
        self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int
    ) -> Sequence[JobReturn]:
        try:
            jobs = [self._job(overrides) for overrides in job_overrides]
            causes = self._run(jobs)
            return [self._result(job, causes.get(job.number)) for job in jobs]
        except Exception as error:
            self.escaped = error
            raise

    def _job(self, overrides: Sequence[str]) -> Job:
        """Gives the job the first folder that is free, or in which the same job has run before."""
        taken = set()
        for number in (n for n in itertools.count() if n not in self.numbers):
            job = self._composer.trial(overrides, number)
            summary = self._summary(job)
            if not summary or summary.varied == list(job.varied):
                break
            if job.subdir in taken:  # hydra.sweep.subdir does not depend on the number
                break
            taken.add(job.subdir)
        self.numbers.add(number)
        return replace(job, config=replace(job.config, output_dir=str(self._root)))

    def _summary(self, job: Job) -> RunSummary | None:
        return RunSummary.read(self._root / str(job.subdir))

    def _result(self, job: Job, cause: str | None) -> JobReturn:
        result = JobReturn(overrides=job.varied, status=JobStatus.FAILED)
        summary = self._summary(job)
        loss = summary.eval_loss if summary and not cause else None
        if loss is None or not math.isfinite(loss):
            result.return_value = UserError(f"job {job.number}: {cause or 'no held-out loss'}")
        else:
            result.return_value, result.status = loss, JobStatus.COMPLETED
            self.losses.append((loss, job))
        return result


@contextmanager
def _quietly() -> Iterator[None]:
    """The sweep reports its jobs itself, so the plugins' own lines would only repeat it."""
    logger = logging.getLogger("hydra_plugins")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)
