"""Times each selection method on the same rows, and prints the paper's ratios for comparison.

python -m benchmarks.selection code_alpaca_2k.json
"""

import argparse
import json
from pathlib import Path
from typing import Any

from benchmarks.support import harness
from benchmarks.support.workloads import DISTILGPT2, Workload, make_parser, workloads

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
    """Saves a model of about a sixth the size, like the paper's proxy models.

    Its weights are random, which does not affect the timing.
    """
    from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

    config = AutoConfig.from_pretrained(name)
    sizes = ("hidden_size", "num_attention_heads", "num_key_value_heads", "intermediate_size")
    for size in sizes:
        if value := getattr(config, size, None):
            setattr(config, size, max(1, value // 4))
    AutoModelForCausalLM.from_config(config).save_pretrained(folder)
    AutoTokenizer.from_pretrained(name).save_pretrained(folder)
    return folder


def select(overrides: list[str]) -> dict[str, Any]:
    """Runs `cluster-ds select` with an empty cache, and returns the run's summary."""
    with harness.scratch() as folder:
        harness.run_command("select", overrides, folder)
        return json.loads((folder / "run/summary.json").read_text())


def compare(workload: Workload, arguments: argparse.Namespace) -> None:
    job = {"data.max_rows": arguments.rows, "selection.budget": arguments.budget, "selection.k": 4}
    with harness.scratch() as folder:
        proxy = arguments.proxy or thinner_copy(workload.config().model.name, folder)
        shared = workload.overrides({**job, "selection.proxy_model": str(proxy)})
        runs = {name: select([*shared, *overrides]) for name, overrides in METHODS.items()}

    pool = runs["cluster"]
    print(f"\n{workload.name}: {pool['rows_in_pool']:,} rows, {pool['tokens_in_pool']:,} tokens")
    harness.print_header(
        "method", "rows kept", "tokens kept", "seconds", "times CluSTER's", "in the paper"
    )
    for name, run in runs.items():
        hours = zip(PAPER.get(name, ()), PAPER["cluster"], strict=False)
        seconds = run["selection_seconds"]
        harness.print_row(
            *(name, f"{run['rows_kept']:,}", f"{run['tokens_kept']:,}", f"{seconds:.1f}"),
            f"{seconds / pool['selection_seconds']:.1f}",
            " and ".join(f"{theirs / base:.1f}" for theirs, base in hours),
        )


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--rows", type=int, default=200)
    parser.add_argument("--budget", type=float, default=0.3)
    parser.add_argument("--proxy", help="S2L's model; unless set, a thinner copy of the model")
    parser.set_defaults(models=[DISTILGPT2])
    arguments = parser.parse_args()
    for workload in workloads(arguments):
        compare(workload, arguments)


if __name__ == "__main__":
    main()
