"""The main function of a worker that `cluster-ds evaluate` starts, to share out the answers."""

from collections.abc import Sequence

from cluster_ds.config import ScoringConfig
from cluster_ds.config.command_settings import parse_settings
from cluster_ds.distributed.watchdog import Watchdog
from cluster_ds.evaluation.command import SHARED_KEYS, evaluate
from cluster_ds.jobs.worker_main import supervise


def _evaluate(argv: Sequence[str], rank: int, count: int, watchdog: Watchdog) -> bool:
    evaluate(*parse_settings(ScoringConfig, "cluster-ds evaluate", argv, SHARED_KEYS), watchdog)
    return True


if __name__ == "__main__":
    supervise(_evaluate)
