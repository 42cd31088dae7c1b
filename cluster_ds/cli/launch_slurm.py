"""Submits each job of a sweep to SLURM, through Hydra's submitit launcher."""

import argparse
from collections.abc import Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from hydra import initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from cluster_ds.config import flatten
from cluster_ds.config.compose import CONF, Job, quoted
from cluster_ds.config.diff import changed_settings
from cluster_ds.console import log, start_log
from cluster_ds.errors import UserError, first_line
from cluster_ds.reporting.sweep_table import finish_sweep
from cluster_ds.run_dir.folder import RunFolder, choose_folders

_ONLY_FOR_SLURM = ("cpus_per_task", "mem_gb", "name")
_OUT_OF_TIME = (
    "It reached its time limit. The same command resumes it, and "
    "hydra.launcher.max_num_timeout=N lets it go on by itself N times."
)


def submit(
    command: str, argv: Sequence[str], arguments: argparse.Namespace, jobs: list[Job]
) -> bool:
    """Submits the unfinished jobs, waits for them, and returns whether all succeeded."""
    if not arguments.multirun:
        raise UserError("hydra/launcher sends the jobs of a sweep. Add -m, also for a single job.")
    if find_spec("submitit") is None:
        raise UserError(
            "hydra/launcher needs Hydra's submitit plugin. Install it with "
            "pip install '.[slurm]' in the checkout of cluster_ds."
        )
    from cluster_ds.cli.slurm_task import OUT_OF_TIME, run_task

    _refuse_unused_keys(arguments.launcher)
    start_log(is_main=True)
    folders = choose_folders(jobs, multirun=True)
    root, job_argv = folders[0].parent, [word for word in argv if word not in arguments.launcher]
    if not jobs[0].config.output_dir:
        job_argv.append(f"output_dir={quoted(str(root))}")
    waiting = [n for n, job in enumerate(jobs) if not _is_done(job, folders[n])]

    logs, codes = root.resolve() / ".submitit", {}
    output = _given(arguments.launcher).get("hydra.launcher.submitit_folder", str(logs))
    if waiting:
        log.info(f"Submitting {len(waiting)} of {len(jobs)} jobs. Their output goes to {output}.")
        task = partial(run_task, command, job_argv, Path.cwd())
        codes = dict(zip(waiting, _launch(task, waiting, arguments, logs), strict=True))
    causes = {
        n: _OUT_OF_TIME if code == OUT_OF_TIME else _failure_cause(folders[n], output)
        for n, code in codes.items()
        if code
    }
    print(f"\n{finish_sweep(jobs, folders, causes)}")
    return not causes


def _given(launcher: Sequence[str]) -> dict[str, str]:
    return {key: value for key, _, value in (word.lstrip("+").partition("=") for word in launcher)}


def _refuse_unused_keys(launcher: Sequence[str]) -> None:
    given = _given(launcher)
    unused = [key for key in given if key.removeprefix("hydra.launcher.") in _ONLY_FOR_SLURM]
    if unused and given.get("hydra/launcher") == "submitit_local":
        raise UserError(
            f"submitit_local would ignore {', '.join(unused)}. Leave that out, or give "
            "hydra/launcher=submitit_slurm."
        )


def _failure_cause(folder: Path, logs: str) -> str:
    summary = RunFolder(folder).read_summary() or {}
    return summary.get("error") or f"It did not end well; see {logs}."


def _is_done(job: Job, path: Path) -> bool:
    """Returns whether the job has finished already, so that it need not wait in the queue.

    In any doubt this returns False, and the job checks for itself once it starts.
    """
    folder = RunFolder(path)
    summary, earlier = folder.read_summary(), folder.read_config()
    if job.config.evaluate.suite or not (summary and earlier) or summary["status"] != "finished":
        return False
    resolved_keys = ("model.dtype", "selection.k", "selection.r", "train.epochs")
    unset = [key for key in resolved_keys if flatten(job.config)[key] in (None, "auto")]
    return not changed_settings(earlier, job.config, unset)


def _launch(task: Any, jobs: list[int], arguments: argparse.Namespace, logs: Path) -> list[int]:
    """Runs `task` for each job index, and returns the exit codes. Hydra sees only the indices."""
    overrides = [
        f"hydra.sweep.dir={quoted(str(logs))}",
        "hydra.sweep.subdir=${job}",
        "hydra.launcher.submitit_folder=${hydra.sweep.dir}/%j",
        "hydra.job.name=cluster_ds",
        *arguments.launcher,
        f"+job={','.join(map(str, jobs))}",
    ]
    with initialize_config_dir(
        str(Path(arguments.config_dir or CONF).resolve()), version_base="1.3"
    ):
        hydra = GlobalHydra.instance().hydra
        assert hydra
        try:
            (returns,) = hydra.multirun(None, task, overrides, with_log_configuration=False)
        # submitit raises the last three for a key or a value that it cannot use.
        except (HydraException, OmegaConfBaseException, NameError, TypeError, ValueError) as error:
            raise UserError(
                f"{' '.join(arguments.launcher)} cannot be used: {first_line(error)}. Give "
                "hydra/launcher=submitit_slurm or submitit_local, and keys of that launcher."
            ) from None
        except (RuntimeError, OSError) as error:  # submitit raises RuntimeErrors
            raise UserError(
                f"A job could not be submitted, or was ended from outside: {first_line(error)}\n"
                f"See {logs}. Others may still be running; the same command resumes the rest."
            ) from None
    return [job.return_value for job in returns]
