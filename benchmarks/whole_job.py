"""Times `cluster-ds train` on 31% of the rows against TRL on all rows, for three epochs each.

Both are timed from the start of the process to its end, and both measure held-out loss. Only
cluster_ds also tokenises, measures the loss before training, saves the model and writes a report.
"""

import json
import time

from benchmarks.support import harness, trl_peer
from benchmarks.support.workloads import make_parser, workloads

BUDGET, EPOCHS = 0.31, 3


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--rows", type=int, default=400, help="of which 5%% are held out")
    parser.add_argument("--setting", default="packing", help="TRL's best in benchmarks.training")
    arguments = parser.parse_args()
    harness.print_header(
        *("workload", "trainer", "tokens trained", "held-out loss"),
        *("seconds", "times sooner", "selecting and training alone", "times sooner"),
    )
    for workload in workloads(arguments):
        job = {"data.max_rows": arguments.rows, "data.holdout": 0.05, "train.epochs": EPOCHS}
        job |= {"selection.budget": BUDGET, "workers": 1}
        with harness.scratch() as folder:
            ours = harness.run_command("train", workload.overrides(job), folder)
            summary = json.loads((folder / "run/summary.json").read_text())
        working = summary["selection_seconds"] + summary["seconds"]["train"]

        data, start = workload.data(job), time.perf_counter()
        peer = harness.measure(
            trl_peer.train, workload.config(job), data.pool, arguments.setting, data.held_out
        )
        whole, (training, loss) = time.perf_counter() - start, peer.result
        harness.print_row(
            *(workload.name, "cluster_ds", f"{summary['tokens_trained']:,}"),
            *(f"{summary['eval_loss']:.3f}", f"{ours.seconds:.0f}", f"{whole / ours.seconds:.2f}"),
            *(f"{working:.0f}", f"{training / working:.2f}"),
        )
        harness.print_row(
            *(workload.name, "TRL", f"{EPOCHS * data.pool.lengths.sum():,}", f"{loss:.3f}"),
            *(f"{whole:.0f}", "", f"{training:.0f}", ""),
        )


if __name__ == "__main__":
    main()
