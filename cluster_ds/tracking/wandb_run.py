"""Logs each job to one wandb run. It never prompts, and a failure in wandb never stops the job."""

import importlib
import os
import shlex
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from cluster_ds.config import Config, WandbConfig
from cluster_ds.console import log
from cluster_ds.errors import UserError, first_line
from cluster_ds.run_dir.json_files import PLAN_SUMMARY, read_run_json
from cluster_ds.run_dir.run import Run
from cluster_ds.tracking.job_label import JobLabel
from cluster_ds.tracking.tracker import Tracker
from cluster_ds.tracking.values import cluster_values, config_values, plan_artifact, summary_values
from cluster_ds.tracking.wandb_names import requested_mode

STEP = "step"  # the logged value that is the axis of every curve
_OFFLINE = ("offline", "dryrun")
_START_SECONDS = 30
# Timeouts for the final upload. A failed job gets less time, as it must exit within a minute.
_FINISH_SECONDS, _FAILED_FINISH_SECONDS = 120, 10


class WandbRun(Tracker):
    name = "wandb"
    _sync_command: str | None = None  # of an online run, until a warning has given it

    def on_plan(self, run: Run) -> None:
        if not self._client or run.summary.steps:  # a resumed run has logged its plan
            return
        with self._disable_on_error():
            with_text, selection = run.config.wandb.log_text, run.folder.selection
            if plan_summary := read_run_json(run.path, PLAN_SUMMARY):
                self._log(cluster_values(plan_summary, with_text), step=0)
            copy_dir = Path(self._client.dir).parent / "plan"
            self._client.log_artifact(
                plan_artifact(self._client.id, selection, copy_dir, with_text)
            )

    def on_end(self, run: Run) -> None:
        thread = threading.Thread(target=super().on_end, args=[run], daemon=True)
        thread.start()
        thread.join(None if run.summary.is_finished else _FAILED_FINISH_SECONDS)
        if thread.is_alive():
            self._warn_of_lost_upload()

    def _open(self, run: Run, label: JobLabel) -> Any:
        if not (client := _start(run.config, run.path, run.summary.id, label)):
            return None
        # `wandb sync` renumbers wandb's own steps where a resumed run repeats some.
        client.define_metric(STEP, hidden=True)
        client.define_metric("*", step_metric=STEP)
        self._final_step = run.summary.steps if run.summary.is_finished else None
        if not client.offline:
            self._sync_command = _sync_command(client)
        return client

    def _log_config(self, run: Run) -> None:
        self._client.config.update(config_values(run.config), allow_val_change=True)

    def _log(self, values: dict[str, Any], step: int) -> None:
        if self._final_step is None:
            self._client.log({**values, STEP: step}, step=step)
        else:  # wandb would drop a later result at a step that it has logged
            unused = max(step, self._client.starting_step)
            self._client.log({**values, STEP: self._final_step}, step=unused)

    def _close(self, run: Run) -> None:
        self._client.summary.update(summary_values(run.summary, run.config.wandb.log_text))
        own_log = Path(self._client.settings.log_internal)
        try:
            self._client.finish(exit_code=0 if run.summary.is_finished else 1)
        except TimeoutError:
            self._warn_of_lost_upload()
        # When a silent wandb gives up on its server before the end, it says so only in its log.
        with suppress(OSError):
            if b"filestream: fatal error" in own_log.read_bytes():
                self._warn_of_lost_upload()

    def _warn_of_lost_upload(self) -> None:
        command, self._sync_command = self._sync_command, None
        if command:
            log.warning(
                "wandb's server has not received all of this run. To upload the rest once the job "
                f"has ended: {command}"
            )

    def _after_failure(self) -> None:
        if self._warns:
            self._warn_of_lost_upload()
        # Without a teardown, wandb fails again when Python exits and in a sweep's next run.
        with suppress(Exception, SystemExit):
            sys.modules["wandb"].teardown()


@contextmanager
def own_wandb_session() -> Iterator[None]:
    """Ends wandb's session after a job of the Python API, unless the caller had begun it.

    A session keeps its process, and the `WANDB_` variables as it first read them.
    """
    is_callers = _has_session()
    try:
        yield
    finally:
        if not is_callers and (wandb := sys.modules.get("wandb")):
            wandb.teardown()


def _has_session() -> bool:
    return "WANDB_SERVICE" in os.environ or bool(getattr(sys.modules.get("wandb"), "run", None))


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
    from wandb.errors import UsageError
    from wandb.sdk import wandb_setup

    try:
        settings = wandb_setup.singleton().settings
    except ValueError as error:
        problem = " ".join(line.strip() for line in str(error).splitlines()[1:3]).split(" [")[0]
        raise UserError(f"A WANDB_ variable cannot be used: {problem}. Correct it.") from None
    except UsageError as error:
        raise UserError(
            f"A WANDB_ variable or wandb's settings file cannot be used: {first_line(error)}. "
            "Correct it."
        ) from None
    return {name: getattr(settings, name) for name in settings.model_fields_set}


def import_wandb_early(config: WandbConfig) -> None:
    """Imports what `wandb.init` will. Call this before torch is imported.

    pydantic searches every loaded module for the source of wandb's classes, which takes over a
    second once torch and transformers are among them.
    """
    if requested_mode(config) != "disabled":
        with suppress(Exception):  # the run reports a broken wandb when it starts
            importlib.import_module("wandb.apis.public")


def _start(config: Config, folder: Path, run_id: str, label: JobLabel) -> Any:
    """Starts the run online if it can and may, or else offline. Returns None if disabled."""
    if (mode := requested_mode(config.wandb)) == "disabled":
        return None
    if not (config.verbose or _has_session()):  # a session would warn that a variable has changed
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
        "silent": not config.verbose,
        "init_timeout": _START_SECONDS,
        "finish_timeout": _FINISH_SECONDS,
        "finish_timeout_raises": True,
    }
    settings = {key: value for key, value in fallbacks.items() if value and key not in theirs}

    def init(mode: Any) -> Any:
        return wandb.init(
            mode=mode,
            id=run_id,
            reinit="create_new",  # a caller of the Python API may have a run of its own open
            project=project_of(config.wandb),
            entity=config.wandb.entity,
            name=named or None,
            group=config.wandb.group,
            config=config_values(config),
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
    log.info(f"wandb is offline. To upload later: {_sync_command(run)}")
    return run


def _sync_command(run: Any) -> str:
    flags = [] if run.offline else ["--include-online"]  # or it would skip the run
    return shlex.join(["wandb", "sync", *flags, str(Path(run.dir).parent)])


def has_credentials() -> bool:
    """Returns whether wandb has a key. Unlike `wandb.login`, this writes and sends nothing."""
    import wandb
    from wandb.sdk.lib.wbauth import read_netrc_auth

    settings = wandb.setup().settings
    return bool(
        settings.api_key or settings.identity_token_file or read_netrc_auth(host=settings.base_url)
    )
