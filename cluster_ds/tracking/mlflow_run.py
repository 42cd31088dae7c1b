"""Logs each job to one MLflow run, wherever MLflow's own settings point.

It uses `MlflowClient`, and so leaves a caller's active run and experiment as they are.
"""

import os
import re
import time
from typing import Any

from cluster_ds.config import flatten
from cluster_ds.config.fields import format_value
from cluster_ds.console import log
from cluster_ds.run_dir.run import Run
from cluster_ds.tracking.job_label import JobLabel
from cluster_ds.tracking.tracker import Tracker
from cluster_ds.tracking.values import summary_numbers

_ID_TAG = "cluster_ds.id"
_STATUSES = {"finished": "FINISHED", "failed": "FAILED", "interrupted": "KILLED"}
_SECONDS_BETWEEN_WRITES = 5  # a request for each step would hold up training


class MlflowRun(Tracker):
    name = "MLflow"

    def _open(self, run: Run, label: JobLabel) -> Any:
        from mlflow import MlflowClient

        client = MlflowClient()
        experiment = os.environ.get("MLFLOW_EXPERIMENT_ID") or _experiment_id(client)
        self._pending: list[Any] = []
        self._written_at = time.monotonic()
        if earlier := client.search_runs([experiment], f"tags.`{_ID_TAG}` = '{run.summary.id}'"):
            self._run_id = earlier[0].info.run_id
            client.update_run(self._run_id, status="RUNNING")
        else:
            tags = {_ID_TAG: run.summary.id, "cluster_ds.command": label.command}
            if label.group:
                tags["cluster_ds.sweep"] = label.group
            name = label.name or run.path.resolve().name
            self._run_id = client.create_run(experiment, tags=tags, run_name=name).info.run_id
        log.info(f"MLflow: run {self._run_id}, in experiment {experiment}")
        return client

    def _log_config(self, run: Run) -> None:
        """MLflow's parameters cannot change, so a resumed run keeps those that it first logged."""
        from mlflow.entities import Param

        if run.summary.status == "interrupted":
            return  # it will resume, and some settings may still be `auto`
        logged = self._client.get_run(self._run_id).data.params
        settings = flatten(run.config).items()
        new = [Param(key, format_value(value)) for key, value in settings if key not in logged]
        self._client.log_batch(self._run_id, params=new)

    def _log(self, values: dict[str, float], step: int) -> None:
        from mlflow.entities import Metric

        milliseconds = int(time.time() * 1000)
        for name, value in values.items():
            allowed = re.sub(r"[^\w./ -]", "_", name)  # a score may be called pass@1
            self._pending.append(Metric(allowed, value, milliseconds, step))
        if time.monotonic() - self._written_at > _SECONDS_BETWEEN_WRITES:
            self._write_pending()

    def _close(self, run: Run) -> None:
        self._log(summary_numbers(run.summary), run.summary.steps)
        self._write_pending()
        self._client.set_terminated(self._run_id, _STATUSES[run.summary.status])

    def _write_pending(self) -> None:
        metrics, self._pending = self._pending, []
        self._client.log_batch(self._run_id, metrics=metrics)
        self._written_at = time.monotonic()


def _experiment_id(client: Any) -> str:
    name = os.environ.get("MLFLOW_EXPERIMENT_NAME") or "cluster_ds"
    experiment = client.get_experiment_by_name(name)
    return experiment.experiment_id if experiment else client.create_experiment(name)
