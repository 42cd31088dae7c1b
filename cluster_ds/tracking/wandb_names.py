"""Checks the names that a job would give wandb, without importing it.

wandb rejects a whole run over one bad name, and then nothing of the job is tracked.
"""

import os
from collections.abc import Iterator

from cluster_ds.config import WandbConfig

_LONGEST = 128
# As in wandb's `Settings.validate_project` and `Settings.validate_run_id`.
_NOT_IN_PROJECT, _NOT_IN_RUN_ID = "/\\#?%:", ":;,#?/'"


def requested_mode(settings: WandbConfig) -> str:
    if settings.mode != "auto":
        return settings.mode
    is_disabled = os.environ.get("WANDB_DISABLED", "").lower() in ("1", "true", "yes", "on")
    return "disabled" if is_disabled else os.environ.get("WANDB_MODE") or "auto"


def wandb_name_problems(settings: WandbConfig) -> Iterator[str]:
    if requested_mode(settings) == "disabled":
        return
    yield from _problems("wandb.project", settings.project, _NOT_IN_PROJECT)
    # wandb checks this variable even if wandb.project replaces it.
    yield from _problems("WANDB_PROJECT", os.environ.get("WANDB_PROJECT"), _NOT_IN_PROJECT)
    yield from _problems("WANDB_RUN_ID", os.environ.get("WANDB_RUN_ID"), _NOT_IN_RUN_ID)
    if settings.group:
        yield from _problems("wandb.group", settings.group)
    else:
        yield from _problems("WANDB_RUN_GROUP", os.environ.get("WANDB_RUN_GROUP"))


def _problems(key: str, name: str | None, forbidden: str = "") -> Iterator[str]:
    if not name:
        return
    if len(name) > _LONGEST:
        yield f"{key} has {len(name)} characters, and wandb takes at most {_LONGEST}. Shorten it."
    if found := [character for character in forbidden if character in name]:
        may_name_team = "/" in found and forbidden == _NOT_IN_PROJECT
        team = " A team's name goes into wandb.entity." if may_name_team else ""
        yield (
            f"{key}={name} has {' '.join(found)}, and wandb takes none of {' '.join(forbidden)} "
            f"there. Choose another name.{team}"
        )
