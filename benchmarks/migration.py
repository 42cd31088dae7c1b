"""Converts the peers' own examples, and runs converted jobs beside the real peers.

`examples` converts every file under the `examples` folder of each peer's checkout. It counts the
jobs whose file composes, and has the rate, rank, length and batch that a plain reading of the
peer's file gives. Files that `convert` refuses are listed with the cause.

`curves` runs each job of `JOBS` here, and then in the peer, whose environment is its own. The peer
gets the rows in the order in which they were trained here, and does not shuffle them.
"""

import argparse
import json
import os
import subprocess
import sys
from collections import Counter
from contextlib import chdir
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import yaml

from benchmarks.support.harness import print_row
from cluster_ds.config.arguments import parse_arguments
from cluster_ds.config.compose import compose_jobs
from cluster_ds.convert.command import convert_file
from cluster_ds.convert.writing import config_file
from cluster_ds.errors import UserError

MODEL, ROWS = "HuggingFaceTB/SmolLM2-135M-Instruct", 96
AXOLOTL = {"base_model": MODEL, "sequence_len": 512, "bf16": False, "tf32": False}
AXOLOTL |= {"micro_batch_size": 4, "gradient_accumulation_steps": 1, "logging_steps": 1}
AXOLOTL |= {"warmup_steps": 3, "weight_decay": 0.1, "saves_per_epoch": 1}
FACTORY = {"model_name_or_path": MODEL, "stage": "sft", "do_train": True, "dataset": "rows"}
FACTORY |= {"per_device_train_batch_size": 2, "gradient_accumulation_steps": 2, "logging_steps": 1}
FACTORY |= {"num_train_epochs": 1, "warmup_ratio": 0.1, "template": "smollm2", "dataset_dir": "."}
ALPACA = {"datasets": [{"path": "rows.jsonl", "type": "alpaca"}], "learning_rate": 1e-4}
JOBS: dict[str, dict[str, Any]] = {
    "Axolotl, Alpaca's prompt, all weights": AXOLOTL | ALPACA | {"cosine_min_lr_ratio": 0.2},
    "Axolotl, chats, rsLoRA, a whole head, 8-bit AdamW": AXOLOTL
    | {"datasets": [{"path": "chats.jsonl", "type": "chat_template"}], "learning_rate": 2e-4}
    | {"adapter": "lora", "lora_r": 16, "lora_alpha": 16, "lora_target_linear": True}
    | {f"lora_{part}_kernel": False for part in ("mlp", "qkv", "o", "embedding")}  # they need a GPU
    | {"peft_use_rslora": True, "lora_modules_to_save": ["lm_head"], "optimizer": "adamw_bnb_8bit"},
    "LLaMA-Factory, LoRA, prompts trained": FACTORY
    | {"learning_rate": 5e-4, "train_on_prompt": True},
    "LLaMA-Factory, all weights": FACTORY | {"finetuning_type": "full", "learning_rate": 1e-4},
    "Axolotl, two accumulated micro-batches": AXOLOTL
    | ALPACA
    | {"micro_batch_size": 2, "gradient_accumulation_steps": 2},
}


def plain_reading(theirs: dict[str, Any]) -> tuple[float, int | None, int, int]:
    """Returns the rate, the rank, the length and one worker's batch."""
    rate, passes = (
        float(theirs.get("learning_rate", 5e-5)),
        theirs.get("gradient_accumulation_steps"),
    )
    if "base_model" in theirs:
        rows = theirs["micro_batch_size"] * passes if passes else theirs.get("batch_size")
        rank = theirs.get("lora_r") if theirs.get("adapter") else None
        return rate, rank, theirs["sequence_len"], rows or theirs["micro_batch_size"]
    if "model" in theirs:
        rows = theirs.get("global_batch_size") or theirs["micro_batch_size"]
        return rate, theirs.get("peft_config", {}).get("r"), theirs["cutoff_len"], rows
    rows = theirs.get("per_device_train_batch_size", 8) * (passes or 1)
    return rate, theirs.get("lora_rank"), theirs["cutoff_len"], rows


def outcome_of(path: Path, scratch: Path) -> str:
    try:
        job = convert_file(path, workers=1)
    except UserError as error:
        return f"refused: {str(error).replace(str(path), 'it')[:70]}"
    scratch.write_text(config_file(job), encoding="utf-8")
    (composed,) = compose_jobs(parse_arguments("", [str(scratch)]))
    ours, (rate, rank, length, batch) = (
        composed.config,
        plain_reading(yaml.safe_load(path.read_bytes())),
    )
    kept = ours.optimizer.lr, rank and ours.peft.r, ours.data.max_length, ours.train.global_batch
    if kept != (rate, rank, length, batch) or composed.warnings:
        return f"WRONG: {path.name} {kept} {composed.warnings}"
    is_whole = not any(kind == "Not supported" for kind, _ in job.left_out)
    return "converted, whole" if is_whole else "converted, with keys that are not supported"


def examples(checkouts: list[Path], out: Path) -> None:
    for checkout in checkouts:
        with chdir(checkout):
            files = sorted(Path("examples").rglob("*.y*ml"))
            outcomes = Counter(outcome_of(path, out / "converted.yaml") for path in files)
        print_row(checkout.name, "files")
        for outcome, count in outcomes.most_common():
            print_row(outcome, count)


def run(*command: object, cwd: Path) -> str:
    quiet = {"WANDB_MODE": "disabled", "AXOLOTL_DO_NOT_TRACK": "1", "DO_NOT_TRACK": "1"}
    with (cwd / "log.txt").open("a") as log:
        words, env = list(map(str, command)), os.environ | quiet
        return subprocess.check_output(words, cwd=cwd, env=env, stderr=log, text=True)


def write_rows(folder: Path, rows: list[dict[str, str]]) -> None:
    folder.mkdir(parents=True)
    chats = [
        {
            "messages": [
                {"role": "user", "content": r["instruction"]},
                {"role": "assistant", "content": r["output"]},
            ]
        }
        for r in rows
    ]
    for name, lines in ("rows", rows), ("chats", chats):
        (folder / f"{name}.jsonl").write_text("".join(f"{json.dumps(line)}\n" for line in lines))
    (folder / "dataset_info.json").write_text(json.dumps({"rows": {"file_name": "rows.jsonl"}}))


def trained_tokens(row: dict[str, Any]) -> list[int]:
    return [label for label in row["labels"][1:] if label != -100]


def ours(
    job: dict[str, Any], rows: list[dict[str, str]], folder: Path
) -> tuple[list[Any], list[Any]]:
    """Returns the steps' metrics, and the tokenised rows."""
    write_rows(folder, rows)
    (folder / "peer.yaml").write_text(yaml.safe_dump(job | {"output_dir": "out"}))
    program = sys.executable, "-m", "cluster_ds"
    (folder / "ours.yaml").write_text(run(*program, "convert", "peer.yaml", cwd=folder))
    run(*program, "train", "ours.yaml", cwd=folder)
    shown = run(*program, "inspect", "ours.yaml", "inspect.jsonl=true", cwd=folder)
    steps = (folder / "out/metrics.jsonl").read_text()
    return list(map(json.loads, steps.splitlines())), list(map(json.loads, shown.splitlines()))


def theirs(
    job: dict[str, Any], rows: list[dict[str, str]], folder: Path, pythons: argparse.Namespace
) -> tuple[list[float], list[Any]]:
    """Returns the steps' losses, and the tokenised rows."""
    write_rows(folder, rows)
    if "base_model" in job:
        more = {"curriculum_sampling": True, "shuffle_merged_datasets": False}
        more_paths, program = (
            {"dataset_prepared_path": "tokens"},
            (pythons.axolotl, "-m", "axolotl.cli.train"),
        )
    else:
        more = {"disable_shuffling": True, "use_cpu": True}
        more_paths, program = (
            {"tokenized_path": "tokens"},
            (pythons.llama_factory, "-m", "llamafactory.cli", "train"),
        )
    (folder / "peer.yaml").write_text(
        yaml.safe_dump(job | more | more_paths | {"output_dir": "out"})
    )
    run(*program, "peer.yaml", cwd=folder)
    history = json.loads(max(folder.glob("out/**/trainer_state.json")).read_bytes())["log_history"]
    files = sorted(folder.glob("tokens/**/data-*.arrow"))
    tokenised = [row for file in files for row in pa.ipc.open_stream(file).read_all().to_pylist()]
    return [step["loss"] for step in history if "loss" in step], tokenised


def curves(arguments: argparse.Namespace) -> None:
    every = json.loads(arguments.data.read_bytes())
    rows = [r for r in every if not r["input"] and r["output"] == r["output"].strip()][:ROWS]
    print_row("job", "rows with the same tokens trained", "tokens here", "there", "gap", "at most")
    for number, (name, job) in enumerate(JOBS.items()):
        folder = arguments.out / str(number)
        steps, our_rows = ours(job, rows, folder / "ours")
        order = [row for step in steps for row in step["rows"]]
        losses, their_rows = theirs(job, [rows[n] for n in order], folder / "theirs", arguments)
        here = [trained_tokens(our_rows[row]) for row in order]
        there = list(map(trained_tokens, their_rows))
        same = sum(a == b for a, b in zip(here, there, strict=True))
        gaps = np.abs(np.array([step["loss"] for step in steps]) / losses - 1)
        counts = sum(map(len, here)), sum(map(len, there))
        print_row(name, f"{same} of {ROWS}", *counts, f"{gaps.mean():.2%}", f"{gaps.max():.2%}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--out", type=lambda text: Path(text).resolve(), required=True)
    parts = parser.add_subparsers(dest="part", required=True)
    parts.add_parser("examples").add_argument("checkouts", type=Path, nargs="+")
    beside = parts.add_parser("curves")
    beside.add_argument("data", type=Path, help="code_alpaca_2k.json")
    for peer in "axolotl", "llama-factory":
        beside.add_argument(f"--{peer}", type=os.path.abspath, required=True, help="its Python")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    if arguments.part == "examples":
        examples(arguments.checkouts, arguments.out)
    else:
        curves(arguments)


if __name__ == "__main__":
    main()
