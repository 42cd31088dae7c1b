"""Chooses a run's trackers, and adds later results to a run that has finished."""

from dataclasses import replace
from pkgutil import resolve_name

from cluster_ds.config import Config, WandbConfig
from cluster_ds.config.choices import TRACKERS
from cluster_ds.run_dir.run import Run
from cluster_ds.run_dir.scores import ScoreFile
from cluster_ds.tracking.tracker import Tracker


def trackers_for(config: Config) -> list[Tracker]:
    """Returns wandb's tracker, which `wandb.mode` turns off, and those in `report_to`."""
    names = dict.fromkeys(["wandb", *config.tracker_names])
    return [resolve_name(TRACKERS[name])() for name in names]


def add_to_run(run: Run, settings: WandbConfig, values: dict[str, float]) -> None:
    """Reopens a finished run in its trackers, to log its scores and `values`.

    Offline, wandb cannot resume, so this writes another offline folder with the same run ID.
    """
    run = replace(run, config=replace(run.config, wandb=settings))
    values = {**ScoreFile(run.path).flat(), **values}
    for tracker in trackers_for(run.config):
        tracker.on_start(run)
        # They follow the run's last step, at which it has logged values of its own.
        tracker.log(values, run.summary.steps + 1 if run.summary.has_plan else 0)
        tracker.on_end(run)
