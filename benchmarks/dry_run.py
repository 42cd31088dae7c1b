"""Compares the estimates of `dry_run=true` with a real run. Each starts with an empty cache."""

import json
import re

import torch

from benchmarks.support import harness
from benchmarks.support.workloads import make_parser, workloads

CASES = {
    "budget": {"selection.budget": 0.3},
    "r-lora": {"selection.r": 0.5, "selection.k": 2, "peft.method": "lora"},
    "two-workers": {"selection.budget": 0.3, "workers": 2, "zero.stage": 2},
    "random": {"selection.method": "random", "selection.budget": 0.3},
    "ifd": {"selection.method": "ifd", "selection.budget": 0.2},
}
_UNITS = {"s": 1, "min": 60, "h": 3600, "GB": 1}


def printed_figures(lines: list[str]) -> dict[str, float]:
    """Parses a dry run's output into seconds or gigabytes, by the label of each line."""
    found = (re.match(r"(\w[\w ]*?) +([\d.]+) (s|min|h|GB)\b", line) for line in lines)
    return {match[1]: float(match[2]) * _UNITS[match[3]] for match in found if match}


def _format_estimate(estimate: float, real: float) -> str:
    error = f" ({estimate / real - 1:+.0%})" if real >= 0.05 else ""
    return f"{estimate:.1f}, {real:.1f}{error}"


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--rows", type=int, default=400)
    parser.add_argument("--cases", nargs="+", default=list(CASES), choices=list(CASES))
    arguments = parser.parse_args()
    harness.print_header("workload", "case", "selection, s", "training, s", "memory, GB")
    for workload in workloads(arguments):
        for case in arguments.cases:
            job = workload.overrides({"data.max_rows": arguments.rows, "workers": 1, **CASES[case]})
            with harness.scratch() as folder:
                dry = harness.run_command("train", [*job, "dry_run=true"], folder / "dry")
                real = harness.run_command("train", job, folder)
                summary = json.loads((folder / "run/summary.json").read_text())
            expected = printed_figures(dry.result)
            harness.print_row(
                *(workload.name, case),
                _format_estimate(expected["Selection"], summary["selection_seconds"]),
                _format_estimate(expected["Training"], summary["seconds"]["train"]),
                # The process's size says nothing of GPU memory, whose real peak is in wandb.
                expected["Memory"]
                if torch.cuda.is_available()
                else _format_estimate(expected["Memory"], real.peak_gb),
            )


if __name__ == "__main__":
    main()
