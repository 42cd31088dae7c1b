"""One wandb run per job. It never prompts, and nothing that goes wrong in it stops the job."""

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from cluster_ds.config import Config
from cluster_ds.console import log
from cluster_ds.errors import UserError, first_line

_START_SECONDS = 30
# How long an upload may take at the end. A job that has failed must be gone within a minute.
_FINISH_SECONDS, _HURRIED_SECONDS = 120, 10


class Tracker:
    def __init__(self, config: Config, folder: Path, run_id: str) -> None:
        self._run, self._job_goes_on = None, True
        with self._giving_up_on_errors():
            self._run = _start(config, folder, run_id)

    def log(self, values: dict[str, Any], step: int) -> None:
        if self._run:
            with self._giving_up_on_errors():
                self._run.log(values, step=step)

    def finish(self, summary: dict[str, Any]) -> None:
        if not (run := self._run):
            return
        # When a worker dies, the launcher ends wandb's process too, which is no news.
        is_finished = self._job_goes_on = summary["status"] == "finished"

        def upload() -> None:
            with self._giving_up_on_errors():
                run.summary.update(summary)
                run.finish(exit_code=0 if is_finished else 1)

        thread = threading.Thread(target=upload, daemon=True)
        thread.start()
        thread.join(None if is_finished else _HURRIED_SECONDS)

    @contextmanager
    def _giving_up_on_errors(self) -> Iterator[None]:
        try:
            yield
        except UserError:
            raise
        except Exception as error:
            self._run = None
            if self._job_goes_on:
                log.warning(
                    f"wandb has failed, and the job goes on without it: {first_line(error)}"
                )
            # Otherwise it fails again as Python exits, and so does a sweep's next run.
            with suppress(Exception, SystemExit):
                sys.modules["wandb"].teardown()


def _start(config: Config, folder: Path, run_id: str) -> Any:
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

    def init(mode: Any) -> Any:
        return wandb.init(
            mode=mode,
            id=run_id,
            resume="allow",
            dir=folder,
            project=config.wandb.project or os.environ.get("WANDB_PROJECT") or "cluster_ds",
            entity=config.wandb.entity,
            name=config.wandb.name or os.environ.get("WANDB_NAME") or folder.resolve().name,
            config=asdict(config),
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
    """Whether wandb would find a key. Unlike `wandb.login`, this writes and sends nothing."""
    import wandb
    from wandb.sdk.lib.wbauth import read_netrc_auth

    settings = wandb.setup().settings
    return bool(
        settings.api_key or settings.identity_token_file or read_netrc_auth(host=settings.base_url)
    )
