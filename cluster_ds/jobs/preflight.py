"""Reads a command's jobs, and checks their paths and worker counts before anything loads."""

import argparse
import os
import sys
from collections.abc import Iterator
from dataclasses import asdict
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from omegaconf import OmegaConf

from cluster_ds.config import Config
from cluster_ds.config.choices import TRACKERS
from cluster_ds.config.compose import Job, compose_jobs
from cluster_ds.config.fields import dotted, format_value
from cluster_ds.config.validation import batch_problems
from cluster_ds.console import printable
from cluster_ds.data.sources.paths import missing_path_problems
from cluster_ds.errors import UserError, combine_problems
from cluster_ds.evaluation.suites import HELD_OUT_SUITES, suite_problems, suites_of
from cluster_ds.run_dir.folder import RunFolder
from cluster_ds.tracking.wandb_names import wandb_name_problems


def read_jobs(
    arguments: argparse.Namespace, command: str, started: int | None = None, is_main: bool = True
) -> list[Job]:
    """Returns the jobs to run. Under `--cfg`, it prints them and returns an empty list.

    `started` is the world size inside a worker, and None in the `cluster-ds` process.
    """
    if arguments.cfg:
        if is_main:
            jobs = compose_jobs(arguments, command=command)
            _warn(jobs)
            print("---\n".join(_printed(job, arguments) for job in jobs), end="")
        return []

    checked_as = "train" if command == "compare" else command
    jobs = compose_jobs(arguments, partial(job_problems, checked_as, started, is_main), command)
    first, launcher = jobs[0], launcher_of(arguments, jobs)
    is_typed = any(text.startswith("hydra/launcher=") for text in arguments.overrides)
    if launcher and (started or (is_typed and command not in ("train", "select"))):
        raise UserError(
            f"{launcher[0]} submits jobs that start their own workers. "
            "Give it to `cluster-ds train -m` or `cluster-ds select -m`."
        )
    problems = [text for job in jobs for text in job.problems]
    if problems and command in ("inspect", "fetch"):
        raise combine_problems(problems)
    if len({job.config.workers for job in jobs}) > 1:
        raise UserError("A sweep's jobs share their workers. Run one sweep per value of workers.")
    if len({job.config.dry_run for job in jobs}) > 1:
        raise UserError("dry_run cannot be swept. Give it one value, for all of the jobs.")
    if any(job.environment != first.environment for job in jobs):
        raise UserError("A sweep's jobs share their processes. Give hydra.job.env_set one value.")
    if launcher and first.config.dry_run:
        raise UserError(
            f"dry_run=true times the machine that it runs on, and {launcher[0]} would "
            "run elsewhere. Leave the launcher out, and start the dry run in an allocation."
        )
    if first.sweep:
        _check_sweep(first, command)
    os.environ.update(first.environment)
    # The workers of these commands compose the jobs again, and warn then.
    if is_main and (started or launcher or command not in ("train", "select", "compare")):
        _warn(jobs)
    return jobs


def launcher_of(arguments: argparse.Namespace, jobs: list[Job]) -> tuple[str, ...]:
    """Returns the launcher's overrides, unless this is a job that it has submitted."""
    return jobs[0].sweep.launcher if jobs[0].sweep and arguments.job is None else ()


def job_problems(command: str, started: int | None, is_main: bool, config: Config) -> Iterator[str]:
    if is_main:  # only rank 0 reads the data
        yield from missing_path_problems("data.path", config.data.path)
        yield from missing_path_problems("data.eval_path", config.data.eval_path)
        yield from missing_path_problems("selection.target_path", config.selection.target_path)
        for name in () if config.selection.plan else ("drop_rows", "keep_rows"):
            file = getattr(config.data, name)
            if isinstance(file, str) and not Path(file).expanduser().is_file():
                yield (
                    f"data.{name}={file} is no file in {Path.cwd()}. Give one, or a list such as "
                    "[3,17] that is not a quoted string."
                )
        yield from _missing_libraries(config)
    if command in ("train", "select", "doctor") and is_main and not config.dry_run:
        yield from wandb_name_problems(config.wandb)
    if config.doctor.gpu_gb and command != "doctor":
        yield "doctor.gpu_gb is only for `cluster-ds doctor`. Leave it out."
    if command in ("train", "doctor") and is_main:
        yield from suite_problems(config.evaluate, "evaluate.")
        has_held_out = config.data.holdout or config.data.eval_path
        for suite in suites_of(config.evaluate):
            if suite in HELD_OUT_SUITES and not has_held_out:
                yield (
                    f"evaluate.suite={suite} needs held-out rows. Set data.holdout or "
                    "data.eval_path."
                )
    if command in ("train", "doctor") and is_main and not _keeps_earlier_k(config):
        yield from batch_problems(config, started or config.workers or 1)
    if started and config.workers not in (None, started):
        yield (
            f"workers={config.workers}, but {started} were started. Leave it out, or start "
            "with `cluster-ds train`."
        )


def _missing_libraries(config: Config) -> Iterator[str]:
    extras = {f"report_to={name}": name for name in TRACKERS if name in config.tracker_names}
    if extra := config.optimizer.traits.extra:
        extras[f"optimizer={config.optimizer.name}"] = extra
    for key, name in extras.items():
        if not find_spec(name):
            yield (
                f"{key} needs its library. Run pip install '.[{name}]' in the checkout of "
                "cluster_ds."
            )


def _keeps_earlier_k(config: Config) -> bool:
    """A run or a sweep that has selected already keeps its K on any number of workers."""
    if config.selection.k or not config.output_dir:
        return False
    folder = Path(config.output_dir).expanduser()
    return any(RunFolder(path).has_plan for path in (folder, *folder.glob("*/")))


def _check_sweep(job: Job, command: str) -> None:
    assert job.sweep
    if os.environ.get("WANDB_SWEEP_ID") and command in ("train", "select"):
        raise UserError(
            "`wandb agent` expects one job for each of its runs. Leave out -m, or add --run if the "
            "config file asks for a sweep."
        )
    data, plugin = job.config.data, job.sweep.plugin
    has_loss = command != "select" and (data.holdout or data.eval_path)
    if plugin and not has_loss:
        raise UserError(
            f"hydra/sweeper={plugin} minimises the held-out loss. Give it to `cluster-ds train`, "
            "with data.holdout or data.eval_path."
        )


def _warn(jobs: list[Job]) -> None:
    for warning in dict.fromkeys(warning for job in jobs for warning in job.warnings):
        print(f"Warning: {printable(warning)}", file=sys.stderr)


def _printed(job: Job, arguments: argparse.Namespace) -> str:
    values = asdict(job.config) if arguments.cfg != "hydra" else {}
    values |= {"hydra": job.hydra} if arguments.cfg != "job" else {}
    if not (package := arguments.package) or package == "_global_":
        return OmegaConf.to_yaml(values)
    part = dotted(values, whole=[package])
    if package not in part:
        raise UserError(
            f"--package {package} is not a section of what --cfg {arguments.cfg} prints."
        )
    is_section = isinstance(part[package], dict)
    return OmegaConf.to_yaml(part[package]) if is_section else f"{format_value(part[package])}\n"
