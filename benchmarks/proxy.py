"""Times the gradient proxy from a model's first layers, and compares its plan with the exact one.

The pool has equally many rows of each task. Every variant goes through `cluster-ds select`.
"""

import argparse
import json
from pathlib import Path

import numpy as np
from sklearn.metrics import adjusted_rand_score

from benchmarks.support import harness, tasks
from benchmarks.support.workloads import SMOLLM2, Workload
from cluster_ds import load_plan

KS = (4, 8)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the public data")
    parser.add_argument("--model", default=SMOLLM2)
    parser.add_argument("--layers", type=int, nargs="+", default=[2, 5])
    parser.add_argument("--rows", type=int, default=100, help="of each task")
    arguments = parser.parse_args()
    # The rows come from the end, because `--layers` was chosen on those at the start.
    rows = [r for t in tasks.FILES for r in tasks.read_task(arguments.data, t)[-arguments.rows :]]
    variants = ["null", *arguments.layers]
    sweep = [f"selection.embed_layers={','.join(map(str, variants))}", "selection.k=4,8"]

    with harness.scratch() as folder:
        job = {"data.path": str(tasks.write_rows(folder / "rows.jsonl", rows)), "data.holdout": 0}
        job |= {"model.name": arguments.model, "selection.budget": 0.3}
        harness.run_command("select", ["-m", *sweep, *Workload("", job).overrides()], folder)
        runs = [folder / "run" / str(number) for number in range(len(variants) * len(KS))]
        plans = [load_plan(run) for run in runs]
        summaries = [json.loads((run / "summary.json").read_text()) for run in runs[:: len(KS)]]

    harness.print_header(
        *("layers", "seconds", "of the exact time", *(f"adjusted Rand index, K = {k}" for k in KS)),
        "kept rows in common, K = 4",
    )
    seconds = [summary["seconds"]["embed"] for summary in summaries]
    for number, layers in enumerate(["all, and the head", *arguments.layers]):
        own = plans[number * len(KS) :][: len(KS)]
        agreement = [
            adjusted_rand_score(a.clusters, b.clusters) for a, b in zip(own, plans, strict=False)
        ]
        harness.print_row(
            *(layers, f"{seconds[number]:.1f}", f"{seconds[number] / seconds[0]:.2f}"),
            *(f"{index:.2f}" for index in agreement),
            f"{np.mean(own[0].selected[plans[0].selected]):.0%}",
        )


if __name__ == "__main__":
    main()
