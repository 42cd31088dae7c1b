"""Whether a job is the one that its folder already holds."""

from collections.abc import Collection
from typing import Any

from cluster_ds.config import Config, flatten
from cluster_ds.errors import UserError

# These change where and how fast the work is done, but not which gradient a step has.
_FREE = (
    *("workers", "output_dir", "cache_dir", "verbose", "wandb.", "inspect.", "zero.offload"),
    *("train.save_every", "train.keep_checkpoints", "train.placement"),
    *("train.micro_batch_tokens", "train.gradient_checkpointing"),
    *("train.eval_every", "train.redundancy_every"),
    *("model.trust_remote_code", "data.max_skipped", "recipe", "evaluate.", "dry_run"),
)


def affects_result(key: str) -> bool:
    return not key.startswith(_FREE)


def changed_settings(earlier: Config, now: Config, ignored: Collection[str] = ()) -> list[str]:
    old, new = flatten(earlier), flatten(now)
    return [
        f"{key} was {format_value(old[key])}, and is now {format_value(value)}"
        for key, value in new.items()
        if value != old[key] and not key.startswith((*_FREE, *ignored))
    ]


def refuse_changes(changes: list[str], what: str) -> None:
    if changes:
        listed = "".join(f"\n  - {change}" for change in changes)
        raise UserError(
            f"{what}, and this job would give another result:{listed}\n"
            "Undo that to go on with it, or choose another output_dir for a new run."
        )


def format_value(value: Any) -> str:
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    return f"[{','.join(map(str, value))}]" if isinstance(value, list) else str(value)
