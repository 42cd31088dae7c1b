"""Each method's selection time on the same rows, beside the paper's ratios.

python -m benchmarks.selection code_alpaca_2k.json
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.harness import make_parser

# The paper's hours on Magicoder and on MedInstruct, at 7B on four H100s.
PAPER = {"cluster": (0.19, 0.13), "ifd": (1.62, 1.01), "less": (2.79, 1.67), "s2l": (0.95, 0.72)}
METHODS = {
    "cluster": ["selection=cluster"],
    "random": ["selection=random"],
    "uniform": ["selection=uniform"],
    "ifd": ["selection=ifd"],
    "ifd, warmed up": ["selection=ifd", "selection.ifd.warmup=true"],
    "less": ["selection=less"],
    "s2l": ["selection=s2l"],
}


def thinner_copy(name: str, folder: Path) -> Path:
    """A model about a sixth the size, as the paper's proxies are. Random weights time the same."""
    from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

    config = AutoConfig.from_pretrained(name)
    sizes = ("hidden_size", "num_attention_heads", "num_key_value_heads", "intermediate_size")
    for size in sizes:
        if value := getattr(config, size, None):
            setattr(config, size, max(1, value // 4))
    AutoModelForCausalLM.from_config(config).save_pretrained(folder)
    AutoTokenizer.from_pretrained(name).save_pretrained(folder)
    return folder


def select(arguments: argparse.Namespace, overrides: list[str]) -> dict[str, Any]:
    """The summary of the real command, which starts with an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        job = [f"data.path={json.dumps(arguments.data, ensure_ascii=False)}", "data.holdout=0"]
        job += [f"data.max_rows={arguments.rows}", f"selection.budget={arguments.budget}"]
        job += [f"model.name={arguments.model}", f"model.dtype={arguments.dtype}"]
        job += [f"output_dir={folder}/run", f"cache_dir={folder}/cache", "wandb.mode=disabled"]
        command = [sys.executable, "-m", "cluster_ds", "select", "selection.k=4", *job, *overrides]
        result = subprocess.run(command, capture_output=True, text=True, check=False)
        if result.returncode:
            sys.exit(result.stderr)
        return json.loads(Path(folder, "run/summary.json").read_text())


def main() -> None:
    parser = make_parser(__doc__, rows=400)
    parser.add_argument("--budget", type=float, default=0.3)
    parser.add_argument("--proxy", help="S2L's model; unless set, a thinner copy of --model")
    parser.set_defaults(repeats=1)
    arguments = parser.parse_args()

    runs: dict[str, list[dict[str, Any]]] = {name: [] for name in METHODS}
    with tempfile.TemporaryDirectory() as folder:
        proxy = arguments.proxy or thinner_copy(arguments.model, Path(folder))
        for _ in range(arguments.repeats):
            for name, overrides in METHODS.items():
                runs[name].append(select(arguments, [*overrides, f"selection.proxy_model={proxy}"]))
                print(f"{name}: {runs[name][-1]['selection_seconds']:.1f} s", flush=True)

    seconds = {n: statistics.median(r["selection_seconds"] for r in own) for n, own in runs.items()}
    pool = runs["cluster"][0]
    print(f"\n{pool['rows_in_pool']:,} rows, {pool['tokens_in_pool']:,} tokens\n")
    print("| method | rows kept | tokens kept | seconds | times CluSTER's | in the paper |")
    print("|---" * 6 + "|")
    for name, (run, *_) in runs.items():
        hours = zip(PAPER.get(name, ()), PAPER["cluster"], strict=False)
        paper = " and ".join(f"{theirs / base:.1f}" for theirs, base in hours)
        cells = [f"{run['rows_kept']:,}", f"{run['tokens_kept']:,}", f"{seconds[name]:.1f}"]
        ratio = seconds[name] / seconds["cluster"]
        print(f"| {name} | {' | '.join(cells)} | {ratio:.1f} | {paper} |")


if __name__ == "__main__":
    main()
