"""Parses `cluster-ds COMMAND` and dispatches it. Slow imports wait until they are needed."""

import argparse
import os
import sys
from collections.abc import Sequence
from importlib.metadata import version

from cluster_ds.errors import UserError

_COMMANDS = {
    "train": "select rows and fine-tune on them; starts the workers itself",
    "select": "stop after selection, and write the kept rows to selection/subset.jsonl",
    "inspect": "show how rows are read and which tokens are trained",
    "fetch": "download a job's models and data, for nodes that have no network",
    "doctor": "check this machine for a job, or plan the job's memory on other GPUs",
    "generate": "answer a prompt or a file of rows, or chat, with a run or a model",
    "evaluate": "score a run or a model: its answers, held-out loss by group, or a benchmark",
    "analyze": "test the method's assumptions on a run, from true gradients",
    "report": "write report.html for a run, several runs or a sweep",
    "dashboard": "create a wandb workspace for the project's runs",
    "export": "write a run's result for transformers, vLLM or llama.cpp; merges an adapter",
}
_EXAMPLES = """\
examples:
  cluster-ds train model.name=distilbert/distilgpt2 data.path=my.jsonl selection.budget=0.3
  cluster-ds train my.yaml peft=lora
  cluster-ds train -m data.path=my.jsonl selection.r=1,0.5 selection.k=4,8
  cluster-ds doctor model.name=Qwen/Qwen3-8B doctor.gpu_gb=80 workers=8
  cluster-ds inspect data.path=my.jsonl
  cluster-ds generate run=runs/my_run prompt="What is the capital of Japan?"
  cluster-ds evaluate run=runs/my_run suite=medical
  cluster-ds report runs/a runs/b
  cluster-ds export run=runs/my_run
  cluster-ds train --cfg job        (lists every key)
"""


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="cluster-ds",
        usage="cluster-ds COMMAND [FILE.yaml] [KEY=VALUE ...]",
        description="Fine-tune a language model on a fraction of the data, with CluSTER.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {version('cluster_ds')}")
    commands = parser.add_subparsers(dest="command", required=True, title="commands")
    for name, description in _COMMANDS.items():
        commands.add_parser(name, help=description)
    command = parser.parse_args(sys.argv[1:2] or ["--help"]).command
    try:
        _run(command, sys.argv[2:])
    except UserError as error:
        from cluster_ds.console import printable

        sys.exit(f"Error: {printable(str(error))}")
    except KeyboardInterrupt:
        sys.exit(130)
    except BrokenPipeError:  # for example, under `| head`
        # Python flushes stdout again at exit, which would raise a second time.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


def _run(command: str, argv: Sequence[str]) -> None:
    if command == "report":
        from cluster_ds.reporting.report_html.command import report_command

        return report_command(argv)

    from cluster_ds import config
    from cluster_ds.config.command_settings import parse_settings

    prog = f"cluster-ds {command}"
    if command == "export":
        from cluster_ds.export.command import export

        export(parse_settings(config.ExportConfig, prog, argv)[0])
    elif command == "evaluate":
        _evaluate(prog, argv)
    elif command == "generate":
        from cluster_ds.generation.command import SHARED_KEYS, TEXT_KEYS, generate

        generate(*parse_settings(config.GenerateConfig, prog, argv, SHARED_KEYS, TEXT_KEYS))
    elif command == "analyze":
        from cluster_ds.analysis.command import SHARED_KEYS, analyze

        analyze(*parse_settings(config.AnalyzeConfig, prog, argv, SHARED_KEYS))
    elif command == "dashboard":
        keys = ["wandb.project", "wandb.entity"]
        settings, shared = parse_settings(config.DashboardConfig, prog, argv, keys)
        from cluster_ds.tracking.wandb_dashboard import create_dashboard

        create_dashboard(config.with_overrides(config.Config(), shared).wandb, settings.name)
    else:
        _run_jobs(command, argv)


def _evaluate(prog: str, argv: Sequence[str]) -> None:
    """Scores in this process, unless there are several workers to share the answers."""
    from cluster_ds.config import ScoringConfig
    from cluster_ds.config.command_settings import parse_settings
    from cluster_ds.evaluation.command import SHARED_KEYS, check_request, evaluate
    from cluster_ds.evaluation.suites import suites_of

    settings, shared = parse_settings(ScoringConfig, prog, argv, SHARED_KEYS)
    check_request(settings, shared)
    if "answers" in suites_of(settings):
        from cluster_ds.cli.launch_local import launch, visible_gpus

        if (workers := shared.get("workers") or visible_gpus()) > 1:
            launch(argv, workers, "cluster_ds.jobs.evaluate_main")
    evaluate(settings, shared)


def _run_jobs(command: str, argv: Sequence[str]) -> None:
    """Runs `train`, `select`, `inspect`, `fetch` or `doctor`, which take a job's keys."""
    from cluster_ds.config.arguments import parse_arguments
    from cluster_ds.jobs.preflight import launcher_of, read_jobs

    arguments = parse_arguments(f"cluster-ds {command}", argv)
    if command == "doctor" and arguments.multirun:
        raise UserError("The doctor checks one job. Leave out -m and any launcher.")
    jobs = read_jobs(arguments, command)
    if not jobs:
        return
    if command == "doctor":
        from cluster_ds.doctor.command import doctor

        sys.exit(0 if doctor(jobs[0].config) else 1)
    elif command == "inspect":
        from cluster_ds.cli.inspect import inspect

        for job in jobs:
            inspect(job.config)
    elif command == "fetch":
        from cluster_ds.cli.fetch import fetch

        for job in jobs:
            fetch(job.config)
    elif launcher_of(arguments, jobs):
        from cluster_ds.cli.launch_slurm import submit

        sys.exit(0 if submit(command, argv, arguments, jobs) else 1)
    else:
        from cluster_ds.cli.launch_local import launch

        flags = ["--select-only"] if command == "select" else []
        launch([*flags, *argv], jobs[0].config.workers)
