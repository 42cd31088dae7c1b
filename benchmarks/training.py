"""Times training against TRL at its fastest setting, and against the step's matmuls alone.

cluster_ds trains on four weighted clusters. The first epoch allocates memory and is not timed.
"""

import statistics

import torch

from benchmarks.support import harness, trl_peer
from benchmarks.support.workloads import make_parser, workloads
from cluster_ds.config import Config
from cluster_ds.data.examples import Examples


def ours(config: Config, examples: Examples, uses_onednn: bool) -> tuple[float, float]:
    """Returns the training time, and its ratio to that of the matmuls replayed after each step."""
    from benchmarks.support.matmuls import Matmuls

    torch.backends.mkldnn.enabled = uses_onednn
    with harness.trainer_for(config, examples, harness.in_clusters(examples, 4)) as trainer:
        matmuls, steps, matmul_seconds, tokens = Matmuls(trainer.runner.model), [], [], 0
        start = harness.now()
        for step in trainer.steps():
            steps.append(harness.now() - start)
            matmul_seconds.append(matmuls.repeat())
            tokens += step.tokens
            start = harness.now()
    assert tokens == config.train.epochs * examples.lengths.sum()
    seconds = sum(steps[trainer.steps_per_epoch :])
    return seconds, seconds / sum(matmul_seconds[trainer.steps_per_epoch :])


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--tokens", type=int, default=4000, help="about so many in an epoch")
    parser.add_argument("--epochs", type=int, default=2, help="timed, after one that is not")
    parser.add_argument("--repeats", type=int, default=2, help="of ours and TRL's best, in turn")
    parser.add_argument("--peft", nargs="+", default=["none", "lora"], choices=["none", "lora"])
    parser.add_argument("--settings", nargs="+", default=trl_peer.SETTINGS, help="TRL's to try")
    parser.add_argument("--without-onednn", action="store_true", help="torch's own float32 kernels")
    arguments = parser.parse_args()

    harness.print_header(
        *("workload", "peft", "tokens", "tokens/s", "TRL's", "at", "times TRL's"),
        *("peak GB", "TRL's", "over its products"),
    )
    for workload in workloads(arguments):
        batch, rows = workload.sized(arguments.tokens)
        examples = workload.data({"data.max_rows": rows}).pool
        for peft in arguments.peft:
            job = {
                "train.global_batch": batch,
                "train.epochs": 1 + arguments.epochs,
                "peft.method": peft,
                "train.share_prefixes": False,  # benchmarks/prefixes.py measures that
            }
            config = workload.config(job)
            tried = {
                s: harness.measure(trl_peer.train, config, examples, s) for s in arguments.settings
            }
            best = min(tried, key=lambda setting: tried[setting].seconds)
            our_runs, trl_runs = [], [tried.pop(best)]
            for repeat in range(arguments.repeats):
                if repeat:
                    trl_runs.append(harness.measure(trl_peer.train, config, examples, best))
                our_runs.append(
                    harness.measure(ours, config, examples, not arguments.without_onednn)
                )
            every = (
                [("ours", m) for m in our_runs]
                + [(best, m) for m in trl_runs]
                + list(tried.items())
            )
            harness.note("; ".join(f"{n} {m.seconds:.1f} s, {m.peak_gb:.1f} GB" for n, m in every))

            tokens = arguments.epochs * int(examples.lengths.sum())
            speed, theirs = (tokens / harness.median_seconds(runs) for runs in (our_runs, trl_runs))
            harness.print_row(
                *(workload.name, peft, f"{tokens:,}", f"{speed:,.0f}", f"{theirs:,.0f}", best),
                f"{speed / theirs:.2f}",
                *(f"{max(run.peak_gb for run in runs):.1f}" for runs in (our_runs, trl_runs)),
                f"{statistics.median(run.result for run in our_runs):.2f}",
            )


if __name__ == "__main__":
    main()
