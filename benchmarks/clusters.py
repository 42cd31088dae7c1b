"""Measures what clusters add to a step: the gradient hook, and 64 clusters against 4.

One process repeats the same step many times, alternating between the two variants.
"""

from collections.abc import Callable
from typing import Any

from benchmarks.support import harness
from benchmarks.support.workloads import make_parser, workloads
from cluster_ds.config import Config
from cluster_ds.data.examples import Examples

FEW, MANY = 4, 64


def hook(config: Config, examples: Examples, pairs: int) -> tuple[float, tuple[list[float], float]]:
    """Returns each pair's time ratio with and without the hook, and the hook's share of the time.

    The share is timed inside the hook, because the noise in the ratios may exceed the hook's cost.
    """
    from cluster_ds.training.weight_hook import InPlaceHook

    scale, inside, is_on = InPlaceHook._scale, [], True

    def timed(self: Any, gradient: Any) -> Any:
        if not is_on:
            return None
        start, scaled = harness.now(), scale(self, gradient)
        inside.append(harness.now() - start)
        return scaled

    InPlaceHook._scale = timed
    with harness.trainer_for(config, examples, harness.in_clusters(examples, FEW)) as trainer:
        steps, seconds = trainer.steps(), {True: [], False: []}
        next(steps), next(steps)
        inside.clear()

        def step(hooked: bool) -> float:
            nonlocal is_on
            is_on = hooked
            seconds[hooked].append(next(steps).seconds)
            return seconds[hooked][-1]

        ratios = harness.paired_ratios(lambda: step(True), lambda: step(False), pairs)
    return 0, (ratios, sum(inside) / (sum(seconds[True]) - sum(inside)))


def many_clusters(config: Config, examples: Examples, pairs: int) -> tuple[float, list[float]]:
    """Returns, for each pair of steps, the time with `MANY` clusters over that with `FEW`."""
    from cluster_ds.distributed.workers import join_workers

    with join_workers() as workers:
        plans = (harness.in_clusters(examples, k) for k in (MANY, FEW))
        many, few = (
            harness.build_trainer(config, examples, plan, workers).steps() for plan in plans
        )
        next(many), next(few)
        return 0, harness.paired_ratios(
            lambda: next(many).seconds, lambda: next(few).seconds, pairs
        )


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument(
        "--pairs", type=int, default=8, help="for the hook; a quarter as many for K"
    )
    arguments = parser.parse_args()
    harness.print_header(
        "workload", "step with the hook, over without", "inside the hook", "K = 64, over K = 4"
    )
    for workload in workloads(arguments):

        def compare(contender: Callable, rows: int, pairs: int, workload: Any = workload) -> Any:
            config = workload.config({"train.global_batch": rows, "train.epochs": 2 + 2 * pairs})
            examples = workload.data({"data.max_rows": rows}).pool
            return harness.measure(contender, config, examples, pairs).result

        ratios, share = compare(hook, workload.sized(0)[0], arguments.pairs)
        by_k = compare(many_clusters, MANY, max(2, arguments.pairs // 4))
        harness.print_row(
            workload.name,
            harness.mean_and_error(ratios),
            f"{share:.1%}",
            harness.mean_and_error(by_k),
        )


if __name__ == "__main__":
    main()
