"""Times the recipes, deduplication and matched ordering at two pool sizes.

The rows are random pairs of a prompt and a response of one task, in the proportions of the quality
benchmark's mix.

python -m benchmarks.matching DATA
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.support import harness
from benchmarks.support.quality_pools import write_pool
from benchmarks.support.workloads import Workload
from cluster_ds.data.examples import Example, Examples

BUDGET, EPOCHS, BATCH = 0.3, 3, 512


def recombined_rows(source: Examples, tasks: np.ndarray, count: int) -> Examples:
    """`tasks` numbers each source row's task, in ascending order."""
    halves = [np.split(row.input_ids, [row.trained.argmax()]) for row in source]
    generator = np.random.default_rng(0)
    prompts = generator.integers(len(halves), size=count)
    responses = generator.integers(
        *(tasks.searchsorted(tasks[prompts], s) for s in ("left", "right"))
    )
    pairs = zip(prompts, responses, strict=True)
    return Examples.of(
        Example(n, ids, np.arange(len(ids)) >= len(halves[a][0]))
        for n, (a, b) in enumerate(pairs)
        for ids in [np.concatenate([halves[a][0], halves[b][1]])]
    )


def phases(data: Path, rows: int, folder: Path) -> tuple[float, dict[str, float]]:
    from cluster_ds.config.compose import compose_config
    from cluster_ds.distributed.workers import Workers
    from cluster_ds.models.loading import load_model
    from cluster_ds.selection.candidates import near_duplicates
    from cluster_ds.selection.matched_order import apply_matched_order
    from cluster_ds.selection.pool import Pool
    from cluster_ds.selection.select import select_plan
    from cluster_ds.timing import Clock
    from cluster_ds.training.sampler import ClusterBalancedSampler

    write_pool(data, "mix", folder)
    source = Workload("", {"data.path": str(folder / "mix/train.jsonl"), "data.holdout": 0}).data()
    tasks = source.origins["category"].combine_chunks().dictionary_encode().indices.to_numpy()
    examples = recombined_rows(source.pool, tasks, rows)
    values = {"selection.budget_tokens": int(BUDGET * examples.lengths.sum())}
    balanced, config = (
        compose_config(
            [f"recipe={name}", "model.dtype=float32"], values | {"cache_dir": str(folder / name)}
        )
        for name in ("balanced", "best")
    )
    pool = Pool(
        examples, load_model(config, Workers()), Workers(), Clock(), data=None, tokenizer=None
    )
    clock = Clock()
    with clock("`recipe=balanced`, in all"):
        harness.note(f"Rows in each group: {select_plan(balanced, pool).sizes}")
    pool.embedded.clear()
    with clock("`recipe=best`, in all"):
        plan = select_plan(config, pool)
    with clock("finding near-duplicates, alone"):
        near_duplicates(examples)
    config.selection.standardize = True
    with clock("a matched order for every row, standardised"):
        apply_matched_order(config, pool, replace(plan, ordered=False))
    with clock("sampling three epochs"):
        assert list(ClusterBalancedSampler(plan, BATCH, EPOCHS, None, 0))
    seconds = {name: spent for name, spent in clock.seconds().items() if spent}
    return seconds.pop("total"), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of the public data")
    parser.add_argument("--rows", type=int, nargs=2, default=[100_000, 1_000_000])
    arguments, runs = parser.parse_args(), []
    for rows in arguments.rows:
        with harness.scratch() as folder:
            runs.append(harness.measure(phases, arguments.data, rows, folder))
    harness.print_growth(arguments.rows, *runs)


if __name__ == "__main__":
    main()
