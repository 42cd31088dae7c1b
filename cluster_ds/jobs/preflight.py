"""Reads a command's jobs, and checks their paths and worker counts before anything loads."""

import argparse
from collections.abc import Iterator

from cluster_ds.config import Config
from cluster_ds.config.compose import Job, compose_jobs, to_yaml
from cluster_ds.config.validation import batch_problems
from cluster_ds.data.sources.paths import missing_path_problems
from cluster_ds.errors import UserError, combine_problems
from cluster_ds.evaluation.suites import HELD_OUT_SUITES, suite_problems, suites_of


def read_jobs(
    arguments: argparse.Namespace, command: str, started: int | None = None, is_main: bool = True
) -> list[Job]:
    """Returns the jobs to run. Under `--cfg job`, it prints them and returns an empty list.

    `started` is the world size inside a worker, and None in the `cluster-ds` process.
    """
    if arguments.cfg:
        if is_main:
            print("---\n".join(to_yaml(job.config) for job in compose_jobs(arguments)), end="")
        return []

    def check(config: Config) -> Iterator[str]:
        if is_main:  # only rank 0 reads the data
            yield from missing_path_problems("data.path", config.data.path)
            yield from missing_path_problems("data.eval_path", config.data.eval_path)
            yield from missing_path_problems("selection.target_path", config.selection.target_path)
        if config.doctor.gpu_gb and command != "doctor":
            yield "doctor.gpu_gb is only for `cluster-ds doctor`. Leave it out."
        if command in ("train", "doctor") and is_main:
            yield from suite_problems(config.evaluate, "evaluate.")
            has_held_out = config.data.holdout or config.data.eval_path
            for suite in () if has_held_out else suites_of(config.evaluate):
                if suite in HELD_OUT_SUITES:
                    yield (
                        f"evaluate.suite={suite} needs held-out rows. Set data.holdout or "
                        "data.eval_path."
                    )
        if command in ("train", "doctor"):
            yield from batch_problems(config, started or config.workers or 1)
        if started and config.workers not in (None, started):
            yield (
                f"workers={config.workers}, but {started} were started. Leave it out, or start "
                "with `cluster-ds train`."
            )

    if arguments.launcher and (started or command in ("inspect", "fetch")):
        raise UserError(
            f"{arguments.launcher[0]} submits jobs that start their own workers. "
            "Give it to `cluster-ds train -m` or `cluster-ds select -m`."
        )
    jobs = compose_jobs(arguments, check)
    problems = [text for job in jobs for text in job.problems]
    if problems and command in ("inspect", "fetch"):
        raise combine_problems(problems)
    if len({job.config.workers for job in jobs}) > 1:
        raise UserError("A sweep's jobs share their workers. Run one sweep per value of workers.")
    if len({job.config.dry_run for job in jobs}) > 1:
        raise UserError("dry_run cannot be swept. Give it one value, for all of the jobs.")
    if arguments.launcher and jobs[0].config.dry_run:
        raise UserError(
            f"dry_run=true times the machine that it runs on, and {arguments.launcher[0]} would "
            "run elsewhere. Leave the launcher out, and start the dry run in an allocation."
        )
    return jobs
