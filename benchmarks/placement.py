"""Times balanced placement against pinned placement, on two workers with CluSTER's clusters."""

import json
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from benchmarks.support import harness
from benchmarks.support.workloads import make_parser, workloads
from cluster_ds.training.placement import place_rows

WORKERS, PLACEMENTS = 2, ("balanced", "pinned")


def imbalance(run: Path, placement: str) -> float:
    """Returns the tokens of each step's busiest worker over the mean, across the whole run."""
    table = pq.read_table(run / "selection/rows.parquet")
    rows, clusters, lengths = (table[name].to_numpy() for name in ("row", "cluster", "tokens"))
    slowest = total = 0
    for line in (run / "metrics.jsonl").read_text().splitlines():
        step = rows.searchsorted(json.loads(line)["rows"])
        draw = tuple(step[clusters[step] == cluster] for cluster in np.unique(clusters))
        slowest += max(
            lengths[share].sum() for share in place_rows(draw, lengths, WORKERS, placement)
        )
        total += lengths[step].sum()
    return slowest * WORKERS / total


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--tokens", type=int, default=12_000, help="about so many are trained on")
    arguments = parser.parse_args()
    harness.print_header(
        "workload", "slowest over the mean", "pinned", "seconds", "pinned", "times as fast"
    )
    for workload in workloads(arguments):
        rows = 16 * max(2, round(workload.sized(arguments.tokens)[1] / 16))
        job = {"data.max_rows": 2 * rows, "selection.budget": 0.5, "workers": WORKERS}
        # The order is A, B, B, A, so that a drift in the machine's speed cancels.
        sweep = ["-m", f"train.placement={','.join(PLACEMENTS + PLACEMENTS[::-1])}"]
        with harness.scratch() as folder:
            harness.run_command("train", [*sweep, *workload.overrides(job)], folder)
            runs = [folder / "run" / str(index) for index in range(4)]
            spent = [
                json.loads((run / "summary.json").read_text())["seconds"]["train"] for run in runs
            ]
            shares = [
                f"{imbalance(run, placement):.3f}"
                for run, placement in zip(runs, PLACEMENTS, strict=False)
            ]
        balanced, pinned = (spent[0] + spent[3]) / 2, (spent[1] + spent[2]) / 2
        harness.print_row(
            workload.name, *shares, f"{balanced:.1f}", f"{pinned:.1f}", f"{pinned / balanced:.2f}"
        )


if __name__ == "__main__":
    main()
