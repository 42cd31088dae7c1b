"""Writes a job's TensorBoard events to tensorboard/ in its folder."""

import json
from typing import Any

from cluster_ds.run_dir.run import Run
from cluster_ds.tracking.job_label import JobLabel
from cluster_ds.tracking.tracker import Tracker
from cluster_ds.tracking.values import config_values, summary_numbers


class TensorBoardRun(Tracker):
    name = "TensorBoard"

    def _open(self, run: Run, label: JobLabel) -> Any:
        from torch.utils.tensorboard import SummaryWriter

        # TensorBoard then hides an earlier start's events for the steps that run again.
        first_step = run.summary.steps + 1 if run.summary.steps else 0
        purge_step = None if run.summary.is_finished else first_step
        return SummaryWriter(run.path / "tensorboard", purge_step=purge_step, flush_secs=10)

    def _log_config(self, run: Run) -> None:
        # TensorBoard renders Markdown, in which indented lines stay plain text.
        lines = json.dumps(config_values(run.config), indent=2).splitlines()
        self._client.add_text("config", "\n".join(f"    {line}" for line in lines))

    def _log(self, values: dict[str, float], step: int) -> None:
        for name, value in values.items():
            self._client.add_scalar(name, value, step)

    def _close(self, run: Run) -> None:
        self._log(summary_numbers(run.summary), run.summary.steps)
        self._client.close()
