"""A two-worker step on a CPU, without DeepSpeed's shared-memory op and with it.

Only the second needs a C++ compiler and ninja on PATH.
"""

import itertools
import json
import statistics
import subprocess
import sys

from benchmarks.support import harness
from benchmarks.support.workloads import make_parser, workloads

# A worker that can start DeepSpeed as it would start by itself, which builds and loads the op.
_WORKER = """import runpy, sys
import cluster_ds.distributed.workers as workers
if sys.argv.pop(1) == "with":
    import deepspeed
    def start(backend):
        deepspeed.init_distributed(backend)
        assert deepspeed.comm.comm.cdb.shm_comm_op
    workers.start_deepspeed = start
runpy.run_module("cluster_ds.train", run_name="__main__")
"""


def step_seconds(way: str, overrides: list[str]) -> list[float]:
    """Trains once, and returns the time of every step but the first."""
    with harness.scratch() as folder:
        (folder / "worker.py").write_text(_WORKER)
        launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
        launcher += ["--master-addr=127.0.0.1", folder / "worker.py", way]
        places = [f"output_dir='{folder}/run'", "wandb.mode=disabled"]
        done = subprocess.run([*launcher, *overrides, *places], capture_output=True, check=False)
        if done.returncode:
            sys.exit(done.stderr.decode())
        lines = (folder / "run/metrics.jsonl").read_text().splitlines()
    return [b - a for a, b in itertools.pairwise(json.loads(line)["time"] for line in lines)]


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--stages", type=int, nargs="+", default=[0, 3])
    parser.add_argument("--steps", type=int, default=5, help="in each run, after an untimed one")
    arguments = parser.parse_args()
    harness.print_header("workload", "ZeRO", "seconds a step", "with the op", "ratio")
    for workload, stage in ((w, s) for w in workloads(arguments) for s in arguments.stages):
        job = {"selection.method": "full", "zero.stage": stage, "train.global_batch": 4}
        job |= {"data.max_rows": 4 * (arguments.steps + 1)}
        seconds: dict[str, list[float]] = {"without": [], "with": []}
        for way in ("without", "with", "with", "without"):  # a steady drift in speed cancels out
            seconds[way] += step_seconds(way, workload.overrides(job))
        without, with_op = map(statistics.fmean, seconds.values())
        harness.print_row(
            workload.name, stage, f"{without:.2f}", f"{with_op:.2f}", f"{without / with_op:.2f}"
        )


if __name__ == "__main__":
    main()
