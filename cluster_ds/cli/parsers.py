"""The ways to parse a command's arguments. Each imports Hydra only when it runs.

A parser takes the command's name and its arguments. It returns the arguments for each call of the
command's function: one call for most, one for each job of a sweep, and none under `--cfg`.
"""

import argparse
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from cluster_ds.errors import UserError

Calls = list[tuple[Any, ...]]
Parser = Callable[[str, Sequence[str]], Calls]


def all_jobs(command: str, argv: Sequence[str]) -> Calls:
    """Takes training's keys, for `function(command, argv, arguments, jobs)`."""
    from cluster_ds.config.arguments import parse_arguments
    from cluster_ds.jobs.preflight import read_jobs

    arguments = parse_arguments(f"cluster-ds {command}", argv)
    if command == "doctor" and arguments.multirun:
        raise UserError("The doctor checks one job. Leave out -m and any launcher.")
    jobs = read_jobs(arguments, command)
    return [(command, argv, arguments, jobs)] if jobs else []


def each_job(command: str, argv: Sequence[str]) -> Calls:
    """Takes training's keys, for `function(config)`."""
    return [(job.config,) for *_, jobs in all_jobs(command, argv) for job in jobs]


def one_job(command: str, argv: Sequence[str]) -> Calls:
    """Is `each_job` for a command that refuses a sweep."""
    jobs = [job for *_, jobs in all_jobs(command, argv) for job in jobs]
    if jobs and jobs[0].sweep:
        raise UserError(
            f"`cluster-ds {command}` takes one job. Leave out -m, or add --run if the config file "
            "asks for a sweep."
        )
    return [(job.config,) for job in jobs]


def job_with_warnings(command: str, argv: Sequence[str]) -> Calls:
    """Takes training's keys, for `function(config, warnings)`."""
    return [(job.config, job.warnings) for *_, jobs in all_jobs(command, argv) for job in jobs]


def own_keys(schema: type[Any], shared: Sequence[str] = (), texts: Sequence[str] = ()) -> Parser:
    """Takes the keys of `schema`, for `function(settings, shared)`. See `parse_settings`."""

    def parse(command: str, argv: Sequence[str]) -> Calls:
        from cluster_ds.config.command_settings import parse_settings

        settings, values = parse_settings(schema, f"cluster-ds {command}", argv, shared, texts)
        return [(settings, values) if shared else (settings,)]

    return parse


def run_folders(command: str, argv: Sequence[str]) -> Calls:
    """Takes the folders of runs, or their config files, for `function(folders)`."""
    from cluster_ds.config.command_settings import parse_folders

    return [(parse_folders(f"cluster-ds {command}", argv),)]


def two_runs(command: str, argv: Sequence[str]) -> Calls:
    """Takes the folders of two runs, for `function(first, second)`."""
    parser = argparse.ArgumentParser(prog=f"cluster-ds {command}")
    parser.add_argument("runs", nargs=2, metavar="RUN", help="the earlier run, then the later")
    return [tuple(Path(run).expanduser() for run in parser.parse_args(argv).runs)]


def peer_file(command: str, argv: Sequence[str]) -> Calls:
    """Takes another trainer's file and its workers, for `function(file, workers)`."""
    parser = argparse.ArgumentParser(
        prog=f"cluster-ds {command}",
        epilog="The config file goes to standard output, and the notes to standard error.",
    )
    parser.add_argument("file", type=Path, help="a config file of Axolotl or LLaMA-Factory")
    about = "the GPUs that it ran on, by which its batch is multiplied"
    parser.add_argument("workers", nargs="*", metavar="workers=N", help=about)
    arguments = parser.parse_args(argv)
    if not (given := " ".join(arguments.workers)):
        return [(arguments.file, None)]
    if not re.fullmatch(r"workers=[1-9]\d{0,5}", given):
        raise UserError(
            f"`cluster-ds {command}` takes one file and workers=N, and not {given}. Give other "
            "keys to `cluster-ds train`, after the converted file."
        )
    return [(arguments.file, int(given.removeprefix("workers=")))]
