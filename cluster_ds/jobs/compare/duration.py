"""Says how long the runs that are still to do will take, from the job's dry run."""

import math

from cluster_ds.config import AUTO
from cluster_ds.console import format_table
from cluster_ds.dry_run.estimate import Estimate
from cluster_ds.jobs.compare.arms import NAMES, PoolSize
from cluster_ds.reporting.costs import format_duration
from cluster_ds.training.tuning.trials import trial_size

_USUAL_TRIALS = 4
_FORWARD_SHARE = 1 / 3  # of a training step
_HELD_OUT_PASSES = 3  # before training, after it, and by row


def describe_duration(
    estimate: Estimate, pool: PoolSize, held_out: int, counts: dict[str, int], left: dict[str, int]
) -> str:
    """`counts` has each arm's runs, and `left` those of them that have not finished."""
    speed, epochs = estimate.throughput, estimate.epochs
    assert speed

    def seconds(rows: float, row_seconds: float, epochs: float) -> float:
        starts, trained = 1, rows * epochs
        if estimate.config.optimizer.lr == AUTO:
            per_epoch = max(2, math.ceil(rows / speed.rows_per_step))
            steps, scored = trial_size(
                math.ceil(epochs * per_epoch), per_epoch, speed.rows_per_step
            )
            starts += _USUAL_TRIALS
            trained += _USUAL_TRIALS * (steps + _FORWARD_SHARE * scored) * speed.rows_per_step
        scoring = _HELD_OUT_PASSES * _FORWARD_SHARE * held_out * speed.pool_row_seconds
        return starts * speed.startup_seconds + trained * row_seconds + scoring

    random_rows = pool.rows * estimate.tokens_kept / pool.tokens
    each = {
        "job": seconds(estimate.rows_kept, speed.kept_row_seconds, epochs),
        "random": seconds(random_rows, speed.pool_row_seconds, epochs),
        "all": seconds(pool.rows, speed.pool_row_seconds, max(1, round(epochs))),
    }
    total = sum(left[arm] * each[arm] for arm in NAMES)
    table = [["", "runs", "finished", "each"]]
    table += [
        [name, str(counts[arm]), str(counts[arm] - left[arm]), format_duration(each[arm])]
        for arm, name in NAMES.items()
        if counts[arm]
    ]
    selection, selections = estimate.config.selection, left["job"]
    if not (selection.traits.warms_up(selection) or selection.pool):
        selections = min(1, selections)  # the later runs find most of the work in the cache
    if selections:
        total += selections * estimate.selection_seconds
        table.append(
            ["selecting", str(selections), "", format_duration(estimate.selection_seconds)]
        )
    about = "at most about" if estimate.config.train.patience else "about"
    return (
        f"The comparison will take {about} {format_duration(total)}, apart from loading, saving "
        f"and answering.\n{format_table(table, indent='  ')}"
    )
