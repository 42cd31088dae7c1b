"""What the commands that read a run or a model share: opening it, and explaining failures."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cluster_ds.config import Config, flatten, with_overrides
from cluster_ds.config.command_schema import WeightsConfig
from cluster_ds.data.sources.paths import missing_path_problems
from cluster_ds.distributed.failure_messages import disk_is_full, out_of_memory
from cluster_ds.errors import UserError, first_line
from cluster_ds.run_dir.run import Run


def open_run_or_model(
    settings: WeightsConfig, shared: dict[str, Any], command: str
) -> tuple[Config, Run | None]:
    """Returns the run's config and the run, or the defaults and None if `shared` names a model."""
    if bool(settings.run) == ("model.name" in shared):
        raise UserError(
            f"Name either a run or a model: cluster-ds {command} run=DIR, or model.name=NAME. "
            "If a run's base model has moved, give it with base=FOLDER."
        )
    if not settings.run:
        return with_overrides(Config(), shared), None
    source = Run.open_weights(settings.run, settings.checkpoint, command)
    return with_overrides(source.local_config(settings.base), shared), source


def can_do_without_pool(config: Config, run: Run | None) -> bool:
    """Whether `data.eval_path` has the rows to score, and the user has not named a pool."""
    if run is None or not config.data.eval_path:
        return False
    ours, own = config.data, run.config.data
    return (ours.path, ours.max_rows) == (own.path, own.max_rows)


def require_data(config: Config, only_held_out: bool = False) -> None:
    """Raises if the files that a run was trained on, or held out, are no longer there."""
    for key in ["data.eval_path"] if only_held_out else ["data.path", "data.eval_path"]:
        for problem in missing_path_problems(key, flatten(config)[key]):
            raise UserError(f"{problem} If it has moved, give {key} again.")


def not_finite_cause(dtype: str) -> str:
    """Says why a model may give numbers that are not finite."""
    if dtype == "float16":
        return "float16 may have overflowed. Try model.dtype=bfloat16 or float32."
    return "The model's weights are damaged, or come from training that diverged."


@contextmanager
def explain_out_of_memory(fix: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if out_of_memory(error):
            raise UserError(f"Memory ran out. {fix}") from None
        raise


@contextmanager
def explain_failed_write(folder: Path, fix: str) -> Iterator[None]:
    try:
        yield
    except UserError:
        raise
    except Exception as error:  # libraries in Rust and C++ raise no OSError for a full disk
        if isinstance(error, OSError) or disk_is_full(error):
            reason = disk_is_full(error) or first_line(error)
            raise UserError(f"{folder} cannot be written: {reason}. {fix}") from None
        raise
