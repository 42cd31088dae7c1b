"""Works out what `model.name` stands for: a model, an adapter on a model, or an earlier run."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from cluster_ds.errors import UserError


class Location(NamedTuple):
    weights: str  # a hub id, or an absolute path, since a saved adapter records it
    tokenizer: str
    adapter: Path | None = None


def locate(name: str) -> Location:
    folder = Path(name).expanduser()
    if not folder.exists():
        return Location(name, name)
    folder = folder.resolve()
    if not (folder / "config.json").exists():
        folder = _model_of_run(name, folder)
    if (folder / "config.json").exists() or not (folder / "adapter_config.json").exists():
        return Location(str(folder), str(folder))
    base = _base_of_adapter(name, folder)
    has_tokenizer = (folder / "tokenizer_config.json").exists()
    return Location(base, str(folder) if has_tokenizer else base, folder)


def summary_of_run(model_folder: str | Path) -> dict[str, Any]:
    """Returns the summary of the run whose model/ this is, or nothing if it is no run's."""
    folder = Path(model_folder)
    return _read_object(folder.with_name("summary.json")) if folder.name == "model" else {}


def _model_of_run(name: str, folder: Path) -> Path:
    """Returns a finished run's model/, or `folder` itself if it is no run's."""
    summary = summary_of_run(folder / "model")
    if summary.get("status") == "finished" and (folder / "model").is_dir():
        return folder / "model"
    if summary.get("status") == "finished":
        raise UserError(f"model.name={name} is a run that has no model/. Give one that trained.")
    if "status" in summary or (folder / "checkpoint.json").exists():
        raise UserError(
            f"model.name={name} is {'an unfinished run' if summary else 'a checkpoint'}. To start "
            f"from its weights, run `cluster-ds export run={name}`, and give the exported folder."
        )
    if (folder / "0/summary.json").exists():
        raise UserError(f"model.name={name} is a sweep. Give one of its jobs, such as {name}/0.")
    return folder


def _base_of_adapter(name: str, folder: Path) -> str:
    file = folder / "adapter_config.json"
    settings = _read_object(file)
    base, fix = settings.get("base_model_name_or_path"), f"base_model_name_or_path in {file}"
    if not (base and isinstance(base, str)):
        raise UserError(f"model.name={name} is an adapter that names no base model. Set {fix}.")
    if Path(base).expanduser().exists():
        return str(Path(base).expanduser().resolve())
    if base.startswith(("/", ".", "~")):
        raise UserError(
            f"model.name={name} is an adapter for {base}, which is gone. Correct {fix}."
        )
    if (revision := settings.get("revision")) not in (None, "main"):
        raise UserError(
            f"model.name={name} is an adapter for revision {revision} of {base}. Download that "
            f"revision, and put its folder into {fix}."
        )
    return base


def _read_object(file: Path) -> dict[str, Any]:
    try:
        content = json.loads(file.read_bytes())
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) else {}
