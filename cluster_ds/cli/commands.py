"""The table of commands, and the `cluster-ds` program that runs one of them."""

import argparse
import os
import sys
from importlib.metadata import version
from pkgutil import resolve_name
from typing import NamedTuple

from cluster_ds.cli.parsers import (
    Parser,
    all_jobs,
    each_job,
    job_with_warnings,
    one_job,
    own_keys,
    peer_file,
    run_folders,
    two_runs,
)
from cluster_ds.config import command_schema
from cluster_ds.config.schema import FILE_KEYS
from cluster_ds.console import printable, start_log
from cluster_ds.errors import UserError


class Command(NamedTuple):
    help: str
    parse: Parser
    function: str  # imported after parsing, so that a mistyped key is reported at once


_FOR_SCORING = ("train.micro_batch_tokens", "train.share_prefixes", "cache_dir", "verbose")
COMMANDS = {
    "train": Command(
        "select rows and fine-tune on them; starts the workers itself",
        all_jobs,
        "cluster_ds.cli.launch_local:start_jobs",
    ),
    "select": Command(
        "stop after selection, and write the kept rows to selection/subset.jsonl",
        all_jobs,
        "cluster_ds.cli.launch_local:start_jobs",
    ),
    "compare": Command(
        "run a job beside random rows and all rows, and say whether selecting paid",
        all_jobs,
        "cluster_ds.cli.launch_local:start_comparison",
    ),
    "convert": Command(
        "print a config file of ours for that of Axolotl or LLaMA-Factory",
        peer_file,
        "cluster_ds.convert.command:convert",
    ),
    "inspect": Command(
        "show how rows are read and which tokens are trained",
        each_job,
        "cluster_ds.cli.inspect:inspect",
    ),
    "audit": Command(
        "list wrong labels, refusals, cut-off answers, copies and leaked test rows",
        one_job,
        "cluster_ds.cli.audit:audit",
    ),
    "fetch": Command(
        "download a job's models and data, for nodes that have no network",
        each_job,
        "cluster_ds.cli.fetch:fetch",
    ),
    "doctor": Command(
        "check this machine for a job, or plan the job's memory on other GPUs",
        job_with_warnings,
        "cluster_ds.doctor.command:doctor",
    ),
    "generate": Command(
        "answer a prompt or a file of rows, or chat, with a run or a model",
        own_keys(
            command_schema.GenerateConfig,
            ["model.", *FILE_KEYS, "data.template", "data.chat_template_kwargs", "verbose"],
            texts=["prompt", "system", "input"],
        ),
        "cluster_ds.generation.command:generate",
    ),
    "evaluate": Command(
        "score a run or a model: its answers, held-out loss by group, or a benchmark",
        own_keys(
            command_schema.ScoringConfig,
            ["model.", "data.", "wandb.", "workers", "output_dir", *_FOR_SCORING],
        ),
        "cluster_ds.cli.evaluate:start",
    ),
    "analyze": Command(
        "test the method's assumptions on a run, from true gradients",
        own_keys(
            command_schema.AnalyzeConfig,
            ["model.dtype", "model.trust_remote_code", "data.path", "wandb.mode", *_FOR_SCORING],
        ),
        "cluster_ds.analysis.command:analyze",
    ),
    "report": Command(
        "write report.html for a run, several runs or a sweep",
        run_folders,
        "cluster_ds.reporting.report_html.command:report",
    ),
    "explain": Command(
        "say what became of a row: skipped, held out, dropped, or trained in which steps",
        own_keys(command_schema.ExplainConfig, ["data.path"], texts=["text", "id"]),
        "cluster_ds.history.explain:explain",
    ),
    "diff": Command(
        "say which keys and which rows differ between two runs",
        two_runs,
        "cluster_ds.history.diff:diff",
    ),
    "subset": Command(
        "write a run's trained and held-out rows for another trainer",
        own_keys(command_schema.SubsetConfig, ["data.path", "data.eval_path"]),
        "cluster_ds.history.subset:subset",
    ),
    "dashboard": Command(
        "create a wandb workspace for the project's runs",
        own_keys(command_schema.DashboardConfig, ["wandb.project", "wandb.entity"]),
        "cluster_ds.tracking.wandb_dashboard:dashboard",
    ),
    "export": Command(
        "write a run's result for transformers, vLLM or llama.cpp; merges an adapter",
        own_keys(command_schema.ExportConfig),
        "cluster_ds.export.command:export",
    ),
    "cache": Command(
        "list the cached tokens and embeddings, or prune them by age or size",
        own_keys(command_schema.CacheConfig, ["cache_dir"]),
        "cluster_ds.cli.cache:cache",
    ),
}
_EXAMPLES = """\
examples:
  cluster-ds train model.name=distilbert/distilgpt2 data.path=my.jsonl selection.budget=0.3
  cluster-ds train my.yaml peft=lora
  cluster-ds train -m data.path=my.jsonl selection.r=1,0.5 selection.k=4,8
  cluster-ds compare data.path=my.jsonl selection.budget=0.3 output_dir=runs/paid
  cluster-ds doctor model.name=Qwen/Qwen3-8B doctor.gpu_gb=80 workers=8
  cluster-ds convert axolotl.yml > my.yaml
  cluster-ds inspect data.path=my.jsonl
  cluster-ds audit data.path=my.jsonl output_dir=audit
  cluster-ds generate run=runs/my_run prompt="What is the capital of Japan?"
  cluster-ds evaluate run=runs/my_run suite=medical
  cluster-ds report runs/a runs/b
  cluster-ds diff runs/a runs/b
  cluster-ds explain run=runs/my_run row=17
  cluster-ds export run=runs/my_run
  cluster-ds cache prune_after_days=30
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
    for name, command in COMMANDS.items():
        commands.add_parser(name, help=command.help)
    name = parser.parse_args(sys.argv[1:2] or ["--help"]).command
    start_log(is_main=True)
    try:
        for arguments in COMMANDS[name].parse(name, sys.argv[2:]):
            resolve_name(COMMANDS[name].function)(*arguments)
    except UserError as error:
        sys.exit(f"Error: {printable(str(error))}")
    except KeyboardInterrupt:
        sys.exit(130)
    except BrokenPipeError:  # for example, under `| head`
        # Python flushes stdout again at exit, which would raise a second time.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
