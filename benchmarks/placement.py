"""Times balanced placement against pinned placement, on two workers with CluSTER's clusters."""

import json

from benchmarks.support import harness
from benchmarks.support.workloads import make_parser, workloads

WORKERS, PLACEMENTS = 2, ("balanced", "pinned")


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--tokens", type=int, default=12_000, help="about so many are trained on")
    arguments = parser.parse_args()
    harness.print_header("workload", "seconds", "pinned", "times as fast")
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
        balanced, pinned = (spent[0] + spent[3]) / 2, (spent[1] + spent[2]) / 2
        harness.print_row(
            workload.name, f"{balanced:.1f}", f"{pinned:.1f}", f"{pinned / balanced:.2f}"
        )


if __name__ == "__main__":
    main()
