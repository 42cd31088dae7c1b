"""Reads users' config files, and rewrites each into the form that Hydra composes as they meant it.

To Hydra, `peft: lora` in a file is a value, and only a defaults list chooses a group's option
(facebookresearch/hydra#2670). Here it becomes `override /peft: lora` in that list.
"""

import json
import re
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra.plugins.config_source import ConfigResult
from omegaconf import MISSING, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from cluster_ds.config.fields import dotted, format_value, nested, settings_of
from cluster_ds.config.overrides import mapping_of, unknown_key, wrong_value
from cluster_ds.config.schema import Config
from cluster_ds.errors import UserError, combine_problems, first_line

# Each group, and the key that holds the name of its option.
GROUPS = {
    "selection": "selection.method",
    "optimizer": "optimizer.name",
    "schedule": "schedule.name",
    "peft": "peft.method",
    "recipe": "recipe",
}
SCHEMA = "cluster_ds_schema"

_MAX_BYTES = 2**20
_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-32")
_BEFORE_THEY_WERE_KEYS = {
    key: each.before for key, each in settings_of(Config).items() if each.before is not None
}
# Every release wrote these into a run's config.yaml, and `--cfg job` prints them.
_WHOLE = {"model", "data", "selection", "train", "optimizer", "schedule", "zero", "peft", "wandb"}
_WHOLE |= {"inspect", "seed", "workers", "output_dir", "cache_dir", "verbose"}


@dataclass
class SetInFiles:
    """What the files of one job set."""

    keys: dict[str, Path] = field(default_factory=dict)  # and the file of each; groups count too
    mandatory: set[str] = field(default_factory=set)  # the keys whose value is ???
    recorded_recipe: str = "none"  # the recipe whose values a whole configuration already holds


written: ContextVar[SetInFiles] = ContextVar("written")


def read_text(path: Path) -> str:
    """Returns a file of settings as text. Bytes that are not text become U+FFFD."""
    import chardet  # a command that is given no file need not wait for it

    try:
        with path.expanduser().open("rb") as file:
            raw = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise UserError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    if len(raw) > _MAX_BYTES:
        raise UserError(f"{path} is too large for a config file. Give data as data.path=FILE.")
    found = chardet.detect(raw, include_encodings=_ENCODINGS, no_match_encoding="utf-8")
    text = raw.decode(found["encoding"] or "utf-8", errors="replace")
    text = re.sub(r"\r\n?", "\n", text).rstrip("\x1a\0")
    # Text that was copied from a web page or a chat keeps its fence and its no-break spaces.
    if fenced := re.fullmatch(r"\s*```\w*(\n.*\n)```\s*", text, re.DOTALL):
        text = fenced[1]
    return re.sub(r"(?m)^[ \xa0]+", lambda indent: " " * len(indent[0]), text)


def read_mapping(path: Path) -> dict[str, Any]:
    """Returns the content of a YAML or JSON file, with its interpolations unresolved."""
    text = as_yaml(path, read_text(path))
    try:
        is_mapping = isinstance(yaml.compose(text), yaml.MappingNode | None)
        content: Any = OmegaConf.to_container(OmegaConf.create(text)) if is_mapping else None
    except yaml.MarkedYAMLError as error:
        raise UserError(syntax_problem(path, error)) from None
    except (yaml.YAMLError, OmegaConfBaseException, ValueError) as error:
        raise UserError(f"{path} cannot be read: {first_line(error)}. Correct it.") from None
    if not isinstance(content, dict):
        raise UserError(f"{path} holds no keys with values. Give data as data.path=FILE.")
    if "\ufffd" in json.dumps(content, ensure_ascii=False, default=repr):
        raise UserError(f"{path} has a value that is not UTF-8. Save the file as UTF-8.")
    return content


def as_yaml(path: Path, text: str) -> str:
    """YAML would refuse the tabs that JSON allows."""
    if path.suffix.lower() == ".json":
        text = re.sub(r"(?m)^[ \t]+", "", text)
        with suppress(ValueError):  # what remains, such as a trailing comma, YAML can read
            text = json.dumps(json.loads(text, object_pairs_hook=_unique), ensure_ascii=False)
    return text


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(dict(pairs)) < len(pairs):
        raise ValueError("a key is repeated")
    return dict(pairs)


def syntax_problem(path: Path, error: yaml.MarkedYAMLError) -> str:
    problem, advice = str(error.problem), "Correct it."
    if (group := problem.removeprefix("found duplicate key ")) in GROUPS and group != "recipe":
        advice = f"Write one section, and name the option in it as {GROUPS[group].split('.')[1]}."
    elif "'\\t'" in problem:
        advice = "Indent with spaces."
    line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
    return f"{path}{line}: {problem}. {advice}"


def for_hydra(path: Path, content: dict[str, Any], is_recipe: bool = False) -> dict[str, Any]:
    """Checks a file's keys and values, and returns it with its groups in its defaults list."""
    content, record = dict(content), written.get()
    entries, hydra = content.pop("defaults", None) or [], content.pop("hydra", None) or {}
    if not isinstance(entries, list) or not isinstance(hydra, dict):
        raise UserError(f"In {path}, defaults must be a list and hydra a section. Correct it.")
    is_whole = content.keys() >= _WHOLE
    for key in [key for key in content if str(key).startswith("hydra.")]:
        hydra = {**hydra, key.removeprefix("hydra."): content.pop(key)}

    choices = {}
    for group in GROUPS:
        if group == "recipe" and is_whole:
            record.recorded_recipe = content.get(group) or "none"
        elif isinstance(content.get(group), str) and not (is_recipe and group == "recipe"):
            choices[group] = content.pop(group)
    values = _checked_values(path, content)
    if is_whole and path.with_name("summary.json").exists():
        # A run stored its values resolved, and what its DeepSpeed file said among them.
        values = {key: literal(value) for key, value in values.items() if key != "zero.config"}
        values = _BEFORE_THEY_WERE_KEYS | values

    record.mandatory |= {key for key, value in values.items() if value == MISSING}
    values = {key: value for key, value in values.items() if value != MISSING}
    includes, overrides = _sorted_defaults(path, entries, choices)
    named = [next(iter(entry)).removeprefix("override ").lstrip("/") for entry in overrides]
    hydra_keys = [f"hydra.{key}" for key in dotted(hydra)]
    if not is_whole:
        record.keys |= dict.fromkeys(values, path)
    record.keys |= dict.fromkeys([*named, *hydra_keys], path)
    hydra = nested(hydra)
    sweeper = hydra.get("sweeper")
    if isinstance(sweeper, dict) and isinstance(sweeper.get("params"), dict):
        sweeper["params"] = dotted(sweeper["params"])  # they are overrides, whose keys have dots
    return {"defaults": [*includes, *overrides], **nested(values), "hydra": hydra}


def groups_after_self(content: dict[str, Any]) -> dict[str, str]:
    """Returns the options that a file's defaults list puts above the file's own values."""
    entries = content.get("defaults") or []
    later = entries[entries.index("_self_") :] if "_self_" in entries else []
    choices = (choice for entry in later if isinstance(entry, dict) for choice in entry.items())
    return {g: name for g, name in choices if g in GROUPS and not isinstance(content.get(g), str)}


def _checked_values(path: Path, content: dict[str, Any]) -> dict[str, Any]:
    declared, scratch = settings_of(Config), OmegaConf.structured(Config)
    values, problems = {}, []
    try:
        written_values = dotted(content, whole=declared)
    except ValueError as error:
        raise UserError(f"In {path}, {error}. Leave one out.") from None
    for key, value in written_values.items():
        is_section = any(known.startswith(f"{key}.") for known in declared) or key == "recipe"
        if is_section and value in (None, {}):
            continue
        if key not in declared and not mapping_of(key):
            problems.append(f"In {path}, {unknown_key(key)}")
            continue
        try:
            OmegaConf.update(scratch, key, value)
            values[key] = value
        except (OmegaConfBaseException, ValueError) as error:
            problems.append(f"In {path}, {wrong_value(f'{key}={format_value(value)}', error)}")
    if problems:
        raise combine_problems(problems)
    return values


def _sorted_defaults(
    path: Path, entries: list[Any], choices: dict[str, str]
) -> tuple[list[Any], list[dict[str, Any]]]:
    """Returns what a defaults list includes, and then what it and `choices` override."""
    base = path.with_name("config.yaml")
    # Every file lies on top of these already.
    implied = [SCHEMA]
    if base == path or not base.exists():
        implied.append("config")
    includes, chosen = [], {}
    for entry in entries:
        if isinstance(entry, dict) and len(entry) == 1:
            ((key, option),) = entry.items()
            group = str(key).removeprefix("override ").strip().lstrip("/")
            if group in GROUPS or str(key).startswith("override "):
                chosen[f"override /{group}" if group in GROUPS else key] = option
                continue
        if str(entry).lstrip("/") not in implied:
            includes.append(entry)
    if "_self_" not in includes:
        includes.append("_self_")
    chosen |= {f"override /{group}": option for group, option in choices.items()}
    return includes, [{key: option} for key, option in chosen.items()]


def literal(value: Any) -> Any:
    """Escapes what OmegaConf would take for an interpolation."""
    if isinstance(value, dict):
        return {key: literal(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(literal, value))
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


class UserSource(FileConfigSource):
    """A user's folder on Hydra's search path, for the files that another file or `+name=` adds."""

    @staticmethod
    def scheme() -> str:
        return "user"

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path, self._normalize_file_name(config_path))
        content, header = read_mapping(path), self._get_header_dict(read_text(path))
        if header["package"] == "_global_" or not (header["package"] or "/" in config_path):
            content = for_hydra(path, content, is_recipe=config_path.startswith("recipe/"))
        else:
            package = header["package"] or config_path.rpartition("/")[0].replace("/", ".")
            keys = (f"{package}.{key}" for key in dotted(content) if key != "defaults")
            written.get().keys |= dict.fromkeys(keys, path)
        source = f"{self.scheme()}://{self.path}"
        return ConfigResult(self.provider, source, OmegaConf.create(content), header)

    def is_group(self, config_path: str) -> bool:
        """A folder that is called `output_dir` must not turn that key into a group."""
        is_key = config_path in settings_of(Config) and config_path not in GROUPS
        return not is_key and super().is_group(config_path)
