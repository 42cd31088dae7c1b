"""The `cluster-ds` command. Anything heavy is imported only once it is needed."""

import argparse
import os
import sys
from collections.abc import Sequence

from cluster_ds.errors import UserError

_COMMANDS = {
    "train": "select rows and fine-tune on them; starts the DeepSpeed launcher itself",
    "select": "stop after selection, and write the kept rows to selection/subset.jsonl",
    "inspect": "show how rows are read and which tokens are trained",
    "evaluate": "score a run or a model: held-out loss by group, or a benchmark suite",
    "export": "write a run's result as a plain model with a model card; merges an adapter",
}
_EXAMPLES = """\
examples:
  cluster-ds train model.name=distilbert/distilgpt2 data.path=my.jsonl selection.budget=0.3
  cluster-ds train -m data.path=my.jsonl selection.r=1,0.5 selection.k=4,8
  cluster-ds inspect data.path=my.jsonl
  cluster-ds evaluate run=runs/my_run suite=medical
  cluster-ds export run=runs/my_run
  cluster-ds train --cfg job        (lists every key)
"""


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="cluster-ds",
        usage="cluster-ds COMMAND [KEY=VALUE ...]",
        description="Fine-tune a language model on a fraction of the data, with CluSTER.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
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
    except BrokenPipeError:  # as under `| head`; Python would complain again as it flushes
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


def _run(command: str, argv: Sequence[str]) -> None:
    if command == "export":
        from cluster_ds.config import ExportConfig
        from cluster_ds.export.command import export
        from cluster_ds.overrides import parse_settings

        return export(parse_settings(ExportConfig, f"cluster-ds {command}", argv)[0])
    if command == "evaluate":
        from cluster_ds.config import ScoringConfig
        from cluster_ds.evaluation.command import SHARED_KEYS, evaluate
        from cluster_ds.overrides import parse_settings

        return evaluate(*parse_settings(ScoringConfig, f"cluster-ds {command}", argv, SHARED_KEYS))

    from cluster_ds.jobs import read_jobs
    from cluster_ds.overrides import parse_arguments

    arguments = parse_arguments(f"cluster-ds {command}", argv)
    jobs = read_jobs(arguments, command)
    if not jobs:
        return
    config = jobs[0].config
    if command == "inspect":
        from cluster_ds.reporting.inspection import inspect

        for job in jobs:
            inspect(job.config)
    else:
        from cluster_ds.launcher import launch

        flags = ["--select-only"] if command == "select" else []
        launch([*flags, *argv], config.workers, config.verbose)
