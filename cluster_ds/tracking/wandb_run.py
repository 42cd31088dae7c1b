"""Logs each job to one wandb run. It never prompts, and a failure in wandb never stops the job."""

import os
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import xxhash

from cluster_ds.config import Config, WandbConfig
from cluster_ds.console import log
from cluster_ds.errors import UserError, first_line
from cluster_ds.run_dir.reader import StoredRun
from cluster_ds.run_dir.scores import ScoreFile
from cluster_ds.tracking import wandb_metrics

_START_SECONDS = 30
# Timeouts for the final upload. A failed job gets less time, as it must exit within a minute.
_FINISH_SECONDS, _FAILED_FINISH_SECONDS = 120, 10


@dataclass(frozen=True)
class JobLabel:
    """The command that started a job and, in a sweep, the job's wandb name and group."""

    command: str = "train"
    name: str | None = None
    group: str | None = None

    @classmethod
    def in_sweep(cls, command: str, varied: Sequence[str], folder: Path) -> "JobLabel":
        """Labels a sweep's job with the overrides that vary between the jobs.

        The group is derived from the sweep's folder, so all nodes and restarts agree on it.
        """
        root = folder.resolve().parent
        name = " ".join(text.lstrip("+").removeprefix("selection.") for text in varied)
        return cls(command, name, f"{root.name[:100]}-{xxhash.xxh32_hexdigest(bytes(root))[:6]}")


class WandbRun:
    """Wraps a wandb run. Its methods do nothing if wandb is disabled or has failed."""

    def __init__(
        self, config: Config, folder: Path, run_id: str, label: JobLabel | None = None
    ) -> None:
        self._run, self._warn_on_error = None, True
        self._with_text = config.wandb.log_text
        with self._disable_on_error():
            self._run = _start(config, folder, run_id, label or JobLabel())

    def log(self, values: dict[str, Any], step: int) -> None:
        if self._run:
            with self._disable_on_error():
                self._run.log(values, step=step)

    def update_config(self, config: Config) -> None:
        if self._run:
            with self._disable_on_error():
                self._run.config.update(wandb_metrics.config_values(config), allow_val_change=True)

    def log_plan(self, selection: Path, plan_summary: dict[str, Any]) -> None:
        if run := self._run:
            with self._disable_on_error():
                run.log(wandb_metrics.cluster_values(plan_summary, self._with_text), step=0)
                copy_dir = Path(run.dir).parent / "plan"
                run.log_artifact(
                    wandb_metrics.plan_artifact(run.id, selection, copy_dir, self._with_text)
                )

    def finish(self, summary: dict[str, Any]) -> None:
        if not (run := self._run):
            return
        # When a worker dies, the launcher also kills wandb's process. That needs no warning.
        is_finished = self._warn_on_error = summary["status"] == "finished"

        def upload() -> None:
            with self._disable_on_error():
                run.summary.update(wandb_metrics.summary_values(summary, self._with_text))
                run.finish(exit_code=0 if is_finished else 1)

        thread = threading.Thread(target=upload, daemon=True)
        thread.start()
        thread.join(None if is_finished else _FAILED_FINISH_SECONDS)

    @contextmanager
    def _disable_on_error(self) -> Iterator[None]:
        try:
            yield
        except UserError:
            raise
        except Exception as error:
            self._run = None
            if self._warn_on_error:
                log.warning(
                    f"wandb has failed, and the job goes on without it: {first_line(error)}"
                )
            # Without a teardown, wandb fails again when Python exits and in a sweep's next run.
            with suppress(Exception, SystemExit):
                sys.modules["wandb"].teardown()


def add_to_run(run: StoredRun, settings: WandbConfig, values: dict[str, float]) -> None:
    """Reopens a finished run in wandb, to log its scores and `values`.

    Offline, wandb cannot resume, so this writes another offline folder with the same run ID.
    """
    config, summary = replace(run.config, wandb=settings), run.summary
    values = {**ScoreFile(run.folder.path).flat(), **values}
    tracker = WandbRun(config, run.folder.path, summary["id"], JobLabel(**summary.get("role", {})))
    tracker.log(values, summary["steps"] + 1)
    tracker.finish({**summary, **values})


def project_of(settings: WandbConfig) -> str:
    return settings.project or os.environ.get("WANDB_PROJECT") or "cluster_ds"


def _start(config: Config, folder: Path, run_id: str, label: JobLabel) -> Any:
    """Starts the run online if it can and may, or else offline. Returns None if disabled."""
    mode = config.wandb.mode
    if mode == "auto":
        mode = os.environ.get("WANDB_MODE") or "auto"
    if mode == "disabled":
        return None
    if not config.verbose:
        os.environ.setdefault("WANDB_SILENT", "true")
    import wandb

    if mode in ("auto", "online") and not has_credentials():
        if mode == "online":
            raise UserError(
                "wandb.mode=online needs a key. Run `wandb login`, set WANDB_API_KEY, "
                "or set wandb.mode=offline."
            )
        mode = "offline"

    named = [config.wandb.name or os.environ.get("WANDB_NAME"), label.name]

    def init(mode: Any) -> Any:
        return wandb.init(
            mode=mode,
            id=run_id,
            resume="allow",
            dir=folder,
            project=project_of(config.wandb),
            entity=config.wandb.entity,
            name=" ".join(filter(None, named)) or folder.resolve().name,
            group=config.wandb.group or os.environ.get("WANDB_RUN_GROUP") or label.group,
            job_type=label.command,
            config=wandb_metrics.config_values(config),
            settings=wandb.Settings(
                console="off", init_timeout=_START_SECONDS, finish_timeout=_FINISH_SECONDS
            ),
        )

    if mode in ("auto", "online"):
        try:
            run = init("online")
            log.info(f"wandb: {run.url}")
            return run
        except wandb.Error as error:
            log.warning(f"wandb cannot start online: {first_line(error)}")
            wandb.teardown()
    run = init("offline")
    log.info(f"wandb is offline. To upload later: wandb sync {Path(run.dir).parent}")
    return run


def has_credentials() -> bool:
    """Returns whether wandb has a key. Unlike `wandb.login`, this writes and sends nothing."""
    import wandb
    from wandb.sdk.lib.wbauth import read_netrc_auth

    settings = wandb.setup().settings
    return bool(
        settings.api_key or settings.identity_token_file or read_netrc_auth(host=settings.base_url)
    )
