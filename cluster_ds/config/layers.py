"""Has Hydra compose one job from its layers, of which a later one wins.

They are the defaults, the groups that a file chooses, the file's values, the groups that the
command line chooses, and the command line's values.

This uses Hydra's compose API, because `hydra.main` makes an output folder on every rank
(facebookresearch/hydra#2070) and stops at the first bad override.
"""

import argparse
import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any, cast

from hydra import compose, initialize
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.utils import setup_globals
from hydra.errors import HydraException
from omegaconf import BooleanNode, DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException, ValidationError
from yaml import YAMLError

from cluster_ds.config import user_files
from cluster_ds.config.arguments import CONFIG_SUFFIXES
from cluster_ds.config.choices import METHODS, OPTIMIZERS
from cluster_ds.config.fields import AUTO, auto_keys, dotted, flatten, settings_of, with_overrides
from cluster_ds.config.overrides import as_override, is_for_hydra, key_of, mapping_of
from cluster_ds.config.overrides import parse_override as parse
from cluster_ds.config.peer_files import refuse_peer_file
from cluster_ds.config.schema import Config
from cluster_ds.config.user_files import GROUPS, SCHEMA, SetInFiles, UserSource
from cluster_ds.errors import UserError

_PACKAGE = Path(__file__).resolve().parent.parent
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
COMPOSE_ERRORS = (HydraException, OmegaConfBaseException, YAMLError, ValueError, KeyError)
_SWITCHES = ("train.gradient_checkpointing", "train.share_prefixes", "train.tile_mlp")
DEFAULTS = with_overrides(Config(), dict.fromkeys(auto_keys(Config), AUTO))
PRIMARY = "cluster_ds_job"
_OPEN_SECTIONS = ("hydra.job.env_set.", "hydra.launcher.additional_parameters.")

_store = ConfigStore.instance().store
_store(name=SCHEMA, node=DEFAULTS)
_store(name="cluster_ds_defaults", node=OmegaConf.load(CONF / "config.yaml"))
# Register each method and optimiser that has no file in conf/, so that `selection=NAME` and
# `optimizer=NAME` work for it too.
for _group, _key, _names in ("selection", "method", METHODS), ("optimizer", "name", OPTIMIZERS):
    for _name in _names:
        if not (CONF / _group / f"{_name}.yaml").exists():
            _store(_name, {_key: _name}, _group)
SourcesRegistry.instance().register(UserSource)


@dataclass(frozen=True)
class Composed:
    config: Config
    root: DictConfig  # as Hydra composed it, with its `hydra` section
    in_files: dict[str, Path]  # the keys and groups that a file set
    typed: tuple[str, ...]  # those that the command line set
    warnings: tuple[str, ...]

    def is_written(self, key: str) -> bool:
        return key in self.typed or key in self.in_files


class Layers:
    """Composes jobs from the files of one command line. Get one from `open_layers`."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self.files = config_files(arguments)
        self._now = arguments.now
        self._in_files = SetInFiles()
        self._late_groups: dict[str, str] = {}
        self._includes = ["cluster_ds_defaults"]
        folders = [path.resolve().parent for path in reversed(self.files)]
        folders += [Path(arguments.config_path).resolve()] if arguments.config_path else []
        self._search_path = [f"user://{folder}" for folder in folders if folder != CONF]
        self._search_path.append(f"file://{CONF}")
        if arguments.config_dir:
            if not Path(arguments.config_dir).is_dir():
                raise UserError(f"--config-dir {arguments.config_dir} is no folder. Check it.")
            self._search_path.append(f"user://{Path(arguments.config_dir).resolve()}")
        for number, path in enumerate(self.files):
            self._add_file(path, f"cluster_ds_file_{number}")

    def _add_file(self, path: Path, name: str) -> None:
        refuse_peer_file(path)
        content = user_files.read_mapping(path)
        user_files.written.set(self._in_files)
        node = user_files.for_hydra(path, content)
        self._late_groups |= user_files.groups_after_self(content)
        self._search_path += _as_sources(node["hydra"].pop("searchpath", []))
        _store(name=name, node=OmegaConf.create(node))
        self._includes.append(name)

    def compose(self, overrides: Sequence[str], number: int = 0) -> Composed:
        """Composes job `number`. It raises one of `COMPOSE_ERRORS` if Hydra rejects something."""
        freeze_time(self._now)
        search_path, applied = list(self._search_path), []
        for text in overrides:
            if key_of(text) == "hydra.searchpath":
                search_path += _as_sources(parse(text).value())
            else:
                applied.append(_as_hydra_needs(text))
        typed_groups = {
            key_of(text): parse(text).value()
            for text in applied
            if key_of(text) in GROUPS and not text.startswith("~")
        }
        # Without a file, only an added group such as +experiment=a can hide a group's values.
        late = self._late_groups | typed_groups
        has_files = self.files or any(text.startswith("+") for text in applied)
        above = self.values_of(late, search_path) if late and has_files else {}
        names = [
            f"{key}={as_override(name)}"
            for group in typed_groups
            if group != "recipe" and (name := dotted(above).get(key := GROUPS[group]))
        ]

        user_files.written.set(written := copy.deepcopy(self._in_files))
        primary = {"defaults": [*self._includes, "_self_"], **above}
        root = _compose(primary, search_path, [*names, *applied])
        self._describe_job(root, [text for text in overrides if not is_for_hydra(text)], number)
        values = cast(dict[str, Any], OmegaConf.to_container(root))
        del values["hydra"]
        # The merge also catches what Hydra lets through, such as `+typo=1`.
        config = to_config(OmegaConf.merge(DEFAULTS, values))

        if unset := written.mandatory - {*written.keys, *map(key_of, overrides)}:
            raise UserError(f"The config file leaves {min(unset)} open, with ???. Give it a value.")
        recorded = written.recorded_recipe
        if recorded != "none" and typed_groups.get("recipe", recorded) != recorded:
            raise UserError(
                f"{self.files[-1]} holds every value that recipe={recorded} set, so another recipe "
                "cannot take its place. Start from a file that has only your own keys."
            )
        warnings = self._recipe_warnings(config, search_path) if self.files else ()
        return Composed(config, root, written.keys, tuple(map(key_of, overrides)), tuple(warnings))

    def values_of(self, groups: dict[str, Any], search_path: list[str]) -> dict[str, Any]:
        """Returns only what these options of the groups set."""
        user_files.written.set(SetInFiles())
        primary = {"defaults": [*({group: None} for group in GROUPS), "_self_"]}
        chosen = [f"{group}={as_override(option)}" for group, option in groups.items() if option]
        values = cast(
            dict[str, Any], OmegaConf.to_container(_compose(primary, search_path, chosen))
        )
        del values["hydra"]
        return values

    def values_of_recipe(self, name: str, search_path: list[str] | None = None) -> dict[str, Any]:
        """Returns the dotted keys that a recipe sets, without its name."""
        values = self.values_of({"recipe": name}, search_path or self._search_path)
        values.pop("recipe", None)
        return dotted(values, whole=settings_of(Config))

    def _recipe_warnings(self, config: Config, search_path: list[str]) -> Iterator[str]:
        """Someone who edits the recipe in the output of `--cfg job` expects it to apply."""
        name = config.recipe
        if name == self._in_files.recorded_recipe and (CONF / f"recipe/{name}.yaml").exists():
            values, defaults = flatten(config), flatten(DEFAULTS)
            recipe = self.values_of_recipe(name, search_path)
            changes = {k: v for k, v in recipe.items() if v != defaults[k]}
            if changes and all(values[key] != value for key, value in changes.items()):
                yield (
                    f"recipe: {name} has no effect, because {self.files[-1]} sets all of its keys "
                    f"otherwise. Remove them from the file, or give recipe={name} after it."
                )

    def _describe_job(self, root: DictConfig, overrides: list[str], number: int) -> None:
        """Fills in what Hydra's launcher would, for interpolations such as `${hydra.job.num}`."""
        job, form = root.hydra.job, root.hydra.job.config.override_dirname
        named = sorted(text for text in overrides if key_of(text) not in form.exclude_keys)
        with open_dict(root.hydra):
            job.num, job.id = number, str(number)
            job.override_dirname = form.item_sep.join(named).replace("=", form.kv_sep)
            if job.name == "cluster_ds" and self.files:
                job.name = self.files[0].stem
            root.hydra.runtime.output_dir = "${hydra.run.dir}"
        OmegaConf.register_new_resolver(
            "hydra", lambda key: OmegaConf.select(root.hydra, key), replace=True
        )


@contextmanager
def open_layers(arguments: argparse.Namespace) -> Iterator[Layers]:
    with own_hydra():
        yield Layers(arguments)


@contextmanager
def own_hydra() -> Iterator[None]:
    """A caller of the Python API may use Hydra too, so its global state is restored afterwards."""
    callers_hydra = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with initialize(config_path=None, job_name="cluster_ds", version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra = callers_hydra
        setup_globals()


def freeze_time(now: float) -> None:
    """Makes `${now:…}` the same in every job of a sweep."""
    OmegaConf.register_new_resolver(
        "now", lambda pattern: datetime.fromtimestamp(now).strftime(pattern), replace=True
    )


def config_files(arguments: argparse.Namespace) -> list[Path]:
    """Returns the file that the flags name, if any, and then those that were given by path."""
    files = [Path(word).expanduser() for word in arguments.files]
    if not (arguments.config_path or arguments.config_name):
        return files
    if arguments.config_path and not Path(arguments.config_path).is_dir():
        raise UserError(
            f"--config-path {arguments.config_path} is no folder. Give a file without the flag."
        )
    name = arguments.config_name or "config"
    folders = [arguments.config_path, CONF, arguments.config_dir, not arguments.config_path and "."]
    names = [name] if name.endswith(CONFIG_SUFFIXES) else [name + s for s in CONFIG_SUFFIXES]
    paths = (Path(folder, name) for folder in folders if folder for name in names)
    if not (found := next((path for path in paths if path.is_file()), None)):
        raise UserError(f"There is no {names[0]}. Check --config-path and --config-name.")
    if found != CONF / "config.yaml":
        return [found, *files]
    # Without a config.yaml, the folder only adds its groups.
    folder = Path(arguments.config_path or CONF)
    if not (files or any(folder.glob("*/*.yaml"))):
        raise UserError(f"{folder} has no config.yaml. Name one of its files with --config-name.")
    return files


def to_config(composed: Any) -> Config:
    """OmegaConf has no type for "a number or auto", so digits from `${oc.env:…}` arrive as text."""
    config = cast(Config, OmegaConf.to_object(composed))
    values, numbers = flatten(config), {}
    counts = (*auto_keys(Config), "train.global_batch", "data.processes")
    for key in dict.fromkeys((*counts, *_SWITCHES)):
        if values[key] is None:
            wanted = "auto, true or false" if key in _SWITCHES else "auto or a whole number"
            raise ValueError(f"{key} must be {wanted}")
        if key in _SWITCHES:
            numbers[key] = _as_switch(values[key])
        elif isinstance(values[key], str) and values[key].strip().isdecimal():
            numbers[key] = int(values[key])
    config.optimizer.lr = _as_rate(config.optimizer.lr)
    if (epochs := config.train.epochs) and epochs % 1 == 0:
        config.train.epochs = int(epochs)  # callers count with it
    return with_overrides(config, numbers)


def _as_switch(value: Any) -> Any:
    """Reads what OmegaConf takes for a boolean, such as 1 or "yes", or else a share."""
    with suppress(ValidationError):
        return BooleanNode(value)._value()
    with suppress(TypeError, ValueError):
        return float(value)
    return value


def _as_rate(value: Any) -> float | str:
    if value == AUTO:
        return AUTO
    with suppress(ValueError):
        return float(str(value))
    raise ValueError("optimizer.lr must be auto or a number")


def _compose(primary: dict[str, Any], search_path: list[str], overrides: list[str]) -> DictConfig:
    _store(name=PRIMARY, node=OmegaConf.create({**primary, "hydra": {"searchpath": search_path}}))
    return compose(PRIMARY, overrides, return_hydra_config=True)


def _as_hydra_needs(text: str) -> str:
    """Hydra takes `+` only for a key that is absent, and needs it there. Here either form works."""
    key = key_of(text)
    if text.startswith("~"):
        return text
    if key in GROUPS or key in settings_of(Config):
        return text.lstrip("+")
    is_open = mapping_of(key) or key.startswith(_OPEN_SECTIONS)
    return "++" + text.lstrip("+") if is_open else text


def _as_sources(search_path: Any) -> list[str]:
    if not isinstance(search_path, list) or not all(isinstance(s, str) for s in search_path):
        raise UserError("hydra.searchpath must be a list of folders, such as [file:///configs].")
    folders = (source.removeprefix("file://") for source in search_path)
    return [source if "://" in source else f"user://{source}" for source in folders]
