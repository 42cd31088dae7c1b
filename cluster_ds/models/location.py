"""Works out what `model.name` stands for: a model, an adapter on a model, or an earlier run."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from cluster_ds.errors import UserError
from cluster_ds.hub_cache import is_commit
from cluster_ds.run_summary import RunSummary


class Location(NamedTuple):
    weights: str  # a hub id, or an absolute path, since a saved adapter records it
    tokenizer: str
    adapter: Path | None = None
    hub_id: str | None = None  # of the weights, if they come from the hub
    revision: str | None = None


def locate(name: str, key: str = "model.name", revision: str | None = None) -> Location:
    """`key` is the one that the user gave `name` as, for error messages. The hub is not asked.

    `revision` applies to a hub model, and to an adapter's base unless the adapter names its commit.
    """
    folder = Path(name).expanduser()
    if not folder.exists():
        return Location(name, name, hub_id=name, revision=revision)
    folder = folder.resolve()
    if not (folder / "config.json").exists():
        folder = _model_of_run(name, key, folder)
    if (folder / "config.json").exists() or not (folder / "adapter_config.json").exists():
        return Location(str(folder), str(folder))
    base = _base_of_adapter(name, key, folder, revision)
    has_tokenizer = (folder / "tokenizer_config.json").exists()
    return base._replace(tokenizer=str(folder) if has_tokenizer else base.tokenizer, adapter=folder)


def base_precision_of_run(model_folder: str | Path) -> dict[str, Any] | None:
    """Returns the precision of the checkpoint that a run started from, if this is its model/."""
    folder = Path(model_folder)
    summary = RunSummary.read(folder.parent) if folder.name == "model" else None
    return summary.base_precision if summary else None


def _model_of_run(name: str, key: str, folder: Path) -> Path:
    """Returns a finished run's model/, or `folder` itself if it is no run's."""
    summary = RunSummary.read(folder)
    if summary and summary.is_finished and (folder / "model").is_dir():
        return folder / "model"
    if summary and summary.is_finished:
        raise UserError(f"{key}={name} is a run that has no model/. Give one that trained.")
    if summary or (folder / "checkpoint.json").exists():
        raise UserError(
            f"{key}={name} is {'an unfinished run' if summary else 'a checkpoint'}. To start "
            f"from its weights, run `cluster-ds export run={name}`, and give the exported folder."
        )
    if (folder / "0/summary.json").exists():
        raise UserError(f"{key}={name} is a sweep. Give one of its jobs, such as {name}/0.")
    return folder


def _base_of_adapter(name: str, key: str, folder: Path, revision: str | None) -> Location:
    file = folder / "adapter_config.json"
    settings = _read_object(file)
    base, fix = settings.get("base_model_name_or_path"), f"base_model_name_or_path in {file}"
    if not (base and isinstance(base, str)):
        raise UserError(f"{key}={name} is an adapter that names no base model. Set {fix}.")
    if Path(base).expanduser().exists():
        base = str(Path(base).expanduser().resolve())
        return Location(base, base)
    if base.startswith(("/", ".", "~")):
        raise UserError(f"{key}={name} is an adapter for {base}, which is gone. Correct {fix}.")
    recorded = str(settings.get("revision") or "") or None
    if is_commit(recorded) or not revision:
        revision = recorded
    return Location(base, base, hub_id=base, revision=revision)


def _read_object(file: Path) -> dict[str, Any]:
    try:
        content = json.loads(file.read_bytes())
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}
