"""Times a recipe, deduplication and matched ordering at two pool sizes.

The rows are random pairs of one file's prompts and responses, each pair from one category.

python -m benchmarks.matching code_alpaca_2k.json
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.support import harness
from benchmarks.support.workloads import Workload
from cluster_ds.data.examples import Example, Examples

BUDGET, EPOCHS, BATCH = 0.3, 3, 512


def recombined_rows(source: Examples, count: int, categories: np.ndarray) -> Examples:
    halves = [np.split(row.input_ids, [row.trained.argmax()]) for row in source]
    generator = np.random.default_rng(0)
    pairs = generator.integers(len(halves), size=(count, 2))
    for category in np.unique(categories):
        members, own = np.flatnonzero(categories == category), categories[pairs[:, 0]] == category
        pairs[own, 1] = generator.choice(members, own.sum())
    return Examples.of(
        Example(n, ids, np.arange(len(ids)) >= len(halves[a][0]))
        for n, (a, b) in enumerate(pairs)
        for ids in [np.concatenate([halves[a][0], halves[b][1]])]
    )


def phases(data: Path, recipe: str, rows: int, folder: Path) -> tuple[float, dict[str, float]]:
    from cluster_ds.config.compose import compose_config
    from cluster_ds.distributed.workers import Workers
    from cluster_ds.models.loading import hash_weights, load_model
    from cluster_ds.selection.candidates import near_duplicates
    from cluster_ds.selection.groups.finding import groups_by_label
    from cluster_ds.selection.matched_order import apply_matched_order
    from cluster_ds.selection.pool import Pool
    from cluster_ds.selection.select import select_plan
    from cluster_ds.timing import Clock
    from cluster_ds.training.sampler import ClusterBalancedSampler

    source = Workload("", {"data.path": str(data), "data.holdout": 0}).data()
    categories = groups_by_label(source.origins["category"])
    examples = recombined_rows(source.pool, rows, categories)
    values = {"selection.budget_tokens": int(BUDGET * examples.lengths.sum())}
    values["train.micro_batch_tokens"] = 2048
    config = compose_config(
        [f"recipe={recipe}", "model.dtype=float32", "zero.stage=0"],
        values | {"cache_dir": str(folder)},
    )
    model = load_model(config, Workers())
    pool = Pool(examples, model, Workers(), Clock(), None, None, hash_weights(model, Workers()))
    clock = Clock()
    with clock(f"`recipe={recipe}`, in all"):
        plan = select_plan(config, pool)
    harness.note(f"{plan.candidates.sum():,} distinct rows, in groups of {plan.sizes.tolist()}")
    if recipe == "best":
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
    parser.add_argument("data", type=Path)
    parser.add_argument("--recipe", choices=["best", "balanced"], default="best")
    parser.add_argument("--rows", type=int, nargs=2, default=[100_000, 1_000_000])
    arguments, runs = parser.parse_args(), []
    for rows in arguments.rows:
        with harness.scratch() as folder:
            runs.append(harness.measure(phases, arguments.data, arguments.recipe, rows, folder))
    harness.print_growth(arguments.rows, *runs)


if __name__ == "__main__":
    main()
