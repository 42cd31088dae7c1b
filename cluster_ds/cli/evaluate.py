"""Starts `cluster-ds evaluate`: in this process, or on workers that share out the answers."""

import sys
from collections.abc import Sequence
from typing import Any

from cluster_ds.cli.commands import COMMANDS
from cluster_ds.cli.launch_local import launch
from cluster_ds.config import ScoringConfig
from cluster_ds.distributed.visible_devices import visible_gpus
from cluster_ds.distributed.watchdog import Watchdog
from cluster_ds.evaluation.command import check_request, evaluate
from cluster_ds.evaluation.suites import suites_of
from cluster_ds.jobs.worker_main import supervise


def start(settings: ScoringConfig, shared: dict[str, Any]) -> None:
    if "answers" in suites_of(settings):
        check_request(settings, shared)  # here once, and not by every worker
        if (workers := shared.get("workers") or visible_gpus()) > 1:
            launch([__name__], sys.argv[2:], workers)
    evaluate(settings, shared)


def _work(argv: Sequence[str], rank: int, count: int, watchdog: Watchdog) -> bool:
    [(settings, shared)] = COMMANDS["evaluate"].parse("evaluate", argv)
    evaluate(settings, shared, watchdog)
    return True


if __name__ == "__main__":
    supervise(_work)
