"""Logs each job to one wandb run. It never prompts, and a failure in wandb never stops the job."""

import importlib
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
from cluster_ds.config.compose import Job
from cluster_ds.console import log
from cluster_ds.errors import UserError, first_line
from cluster_ds.run_dir.reader import StoredRun
from cluster_ds.run_dir.scores import ScoreFile
from cluster_ds.tracking import wandb_metrics

_OFFLINE = ("offline", "dryrun")
_START_SECONDS = 30
# Timeouts for the final upload. A failed job gets less time, as it must exit within a minute.
_FINISH_SECONDS, _FAILED_FINISH_SECONDS = 120, 10


@dataclass(frozen=True)
class JobLabel:
    """The command that started a job and, in a sweep, the job's wandb name and group."""

    command: str = "train"
    name: str | None = None
    group: str | None = None
    varied: Sequence[str] = ()
    number: int | None = None

    @classmethod
    def in_sweep(cls, command: str, job: Job, sweep: Path) -> "JobLabel":
        """Labels a sweep's job with the overrides that vary between the jobs.

        The group is derived from the sweep's folder, so all nodes and restarts agree on it.
        """
        root = sweep.resolve()
        name = " ".join(text.lstrip("+").removeprefix("selection.") for text in job.varied)
        group = f"{root.name[:100]}-{xxhash.xxh32_hexdigest(bytes(root))[:6]}"
        return cls(command, name, group, job.varied, job.number)

    def requested_id(self) -> str | None:
        """Returns `WANDB_RUN_ID`, which an agent sets. The jobs of a sweep each need their own."""
        run_id = os.environ.get("WANDB_RUN_ID")
        return f"{run_id}-{self.number}" if run_id and self.number is not None else run_id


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
    return settings.project or _users_settings().get("project") or "cluster_ds"


def with_wandb_variables(settings: WandbConfig) -> WandbConfig:
    """Fills in the project and the entity, so that `evaluate` finds the run again without them."""
    for key in ("project", "entity"):
        ours, theirs = getattr(settings, key), os.environ.get(f"WANDB_{key.upper()}")
        if ours and theirs and ours != theirs and os.environ.get("WANDB_SWEEP_ID"):
            log.warning(f"wandb.{key}={ours} gives way to {theirs}, where the agent's sweep is.")
            ours = None
        settings = replace(settings, **{key: ours or theirs or None})  # type: ignore[arg-type]
    return settings


def _users_settings() -> dict[str, Any]:
    """Returns what wandb's settings files and variables set. It starts and sends nothing."""
    from wandb.sdk import wandb_setup

    try:
        settings = wandb_setup.singleton().settings
    except ValueError as error:
        problem = " ".join(line.strip() for line in str(error).splitlines()[1:3]).split(" [")[0]
        raise UserError(f"A WANDB_ variable cannot be used: {problem}. Correct it.") from None
    return {name: getattr(settings, name) for name in settings.model_fields_set}


def import_wandb_early(config: WandbConfig) -> None:
    """Imports what `wandb.init` will. Call this before torch is imported.

    pydantic searches every loaded module for the source of wandb's classes, which takes over a
    second once torch and transformers are among them.
    """
    if _requested_mode(config) != "disabled":
        with suppress(Exception):  # the run reports a broken wandb when it starts
            importlib.import_module("wandb.apis.public")


def _requested_mode(config: WandbConfig) -> str:
    if config.mode != "auto":
        return config.mode
    is_disabled = os.environ.get("WANDB_DISABLED", "").lower() in ("1", "true", "yes", "on")
    return "disabled" if is_disabled else os.environ.get("WANDB_MODE") or "auto"


def _start(config: Config, folder: Path, run_id: str, label: JobLabel) -> Any:
    """Starts the run online if it can and may, or else offline. Returns None if disabled."""
    if (mode := _requested_mode(config.wandb)) == "disabled":
        return None
    if not config.verbose:
        os.environ.setdefault("WANDB_SILENT", "true")
    import wandb

    theirs = _users_settings()
    # `wandb offline` and `wandb disabled` write a settings file.
    if mode == "auto" and theirs.get("mode", "online") != "online":
        mode = theirs["mode"]
    if mode == "disabled":
        return None
    if mode not in _OFFLINE and not has_credentials():
        if mode != "auto":
            raise UserError(
                "wandb.mode=online needs a key. Run `wandb login`, set WANDB_API_KEY, "
                "or set wandb.mode=offline."
            )
        mode = "offline"

    named = " ".join(filter(None, [config.wandb.name or theirs.get("run_name"), label.name]))
    # These give way to the user's settings. An agent's run has its name from wandb already.
    fallbacks = {
        "root_dir": str(folder),
        "run_name": None if theirs.get("sweep_id") else folder.resolve().name,
        "run_group": label.group,
        "run_job_type": label.command,
        "resume": "allow",
        "console": "off",
        "init_timeout": _START_SECONDS,
        "finish_timeout": _FINISH_SECONDS,
    }
    settings = {key: value for key, value in fallbacks.items() if value and key not in theirs}

    def init(mode: Any) -> Any:
        return wandb.init(
            mode=mode,
            id=run_id,
            project=project_of(config.wandb),
            entity=config.wandb.entity,
            name=named or None,
            group=config.wandb.group,
            config=wandb_metrics.config_values(config),
            settings=wandb.Settings(**settings),
        )

    if mode not in _OFFLINE:
        try:
            run = init("online" if mode == "auto" else mode)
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
