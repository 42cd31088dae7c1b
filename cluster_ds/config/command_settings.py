"""Parses the commands that have a small schema of their own, and no groups or sweeps."""

import argparse
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar, cast

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from cluster_ds.config.arguments import is_config_file, new_parser, parse
from cluster_ds.config.compose import Composer
from cluster_ds.config.fields import AUTO, auto_keys, dotted, flatten, from_dict, with_overrides
from cluster_ds.config.layers import DEFAULTS, config_files, open_layers, to_config
from cluster_ds.config.overrides import (
    as_override,
    did_you_mean,
    key_of,
    mapping_of,
    parse_override,
    wrong_value,
)
from cluster_ds.config.schema import Config, EvaluateConfig
from cluster_ds.config.unused import keys_asked_for, unused_keys, unused_warnings
from cluster_ds.config.user_files import read_mapping
from cluster_ds.console import log
from cluster_ds.errors import UserError

T = TypeVar("T")

# A run keeps the keys that it was trained with. Of a training job's file, these apply afterwards.
_AFTER_TRAINING = ("wandb.", "data.eval_", "model.trust_remote_code", "cache_dir", "verbose")


def parse_settings(
    schema: type[T],
    prog: str,
    argv: Sequence[str],
    shared: Sequence[str] = (),
    texts: Sequence[str] = (),
) -> tuple[T, dict[str, Any]]:
    """Returns the command's settings, and the values given for the keys shared with training.

    Those are the keys that start with an entry of `shared`. The values of the keys in `texts` are
    taken as they are typed, since prose is full of what Hydra's grammar reserves.
    """
    shared = [key for key in flatten(DEFAULTS) if key.startswith(tuple(shared))]
    command_settings, training = OmegaConf.structured(schema), OmegaConf.structured(Config)
    command, own_keys = prog.split()[-1], list(flatten(schema()))
    keys = [*own_keys, *shared]
    arguments = parse(new_parser(prog, f"The keys: {', '.join(keys)}."), argv, texts)
    given, prose = [], {}
    for typed in [*_overrides_in_files(arguments, command, own_keys, keys), *arguments.overrides]:
        # Also accept the key as training spells it, such as evaluate.suite for suite.
        text = typed.removeprefix(f"{command}.")
        if (name := text.partition("=")[0]) in texts and "=" in text:
            prose[name] = _unquoted(text.partition("=")[2])
            continue
        if parse_override(text).is_sweep_override():
            # These commands have no sweeps, so KEY=A,B is a list.
            text = "{}=[{}]".format(*text.split("=", 1))
        override = parse_override(text)
        key = mapping_of(override.key_or_group) or override.key_or_group
        if key not in keys:
            near = did_you_mean(key, keys)
            raise UserError(f"{key} is not a key of {prog}.{near} `{prog} --help` lists them.")
        try:
            settings = training if key in shared else command_settings
            OmegaConf.update(settings, override.key_or_group, override.value(), merge=False)
            OmegaConf.resolve(settings)
            to_config(training)
        except (OmegaConfBaseException, ValueError) as error:
            raise UserError(wrong_value(typed, error)) from None
        given.append(key)
    values = flatten(to_config(training))
    own = with_overrides(cast(T, OmegaConf.to_object(command_settings)), prose)
    if isinstance(own, EvaluateConfig):
        _warn_of_unused_keys(own, given)
    # These commands choose no settings for memory, so `auto` asks for the run's own value.
    automatic = [key for key in auto_keys(Config) if values[key] == AUTO]
    return own, {key: values[key] for key in given if key in shared and key not in automatic}


def _warn_of_unused_keys(settings: EvaluateConfig, given: list[str]) -> None:
    """`cluster-ds evaluate` takes the keys of a job's `evaluate` section, without that prefix."""
    config = from_dict(Config, {"evaluate": asdict(settings) | {"suite": settings.suite or "loss"}})
    keys = [f"evaluate.{key}" for key in given]
    for warning in unused_warnings(unused_keys(config, keys_asked_for(config, keys))):
        log.warning(warning.replace("evaluate.", ""))


def parse_folders(prog: str, argv: Sequence[str]) -> list[Path]:
    """Returns the folders that are given, or that the given config files name."""
    about = "a run's folder or a sweep's, or the config file that names it"
    parser = new_parser(prog, "Writes its page in the first folder.", "DIR", about)
    arguments = parser.parse_intermixed_args(argv)
    typed = [
        _folder_of_file(arguments, [w]) if is_config_file(w) else w for w in arguments.overrides
    ]
    if arguments.config_path or arguments.config_name:
        typed.insert(0, _folder_of_file(arguments, []))
    if not typed:
        parser.error("name the folder of a run or a sweep")
    folders = (text if Path(text).exists() else text.removeprefix("run=") for text in typed)
    return [Path(folder).expanduser() for folder in folders]


def _folder_of_file(arguments: argparse.Namespace, files: list[str]) -> str:
    """Returns the folder that a training job's file names. Without `files`, the flags name it."""
    flags = {"config_path": None, "config_name": None} if files else {}
    arguments = argparse.Namespace(**(vars(arguments) | flags | {"files": files}))
    if not (folder := _training_config(arguments).output_dir):
        raise UserError(f"{config_files(arguments)[-1]} has no output_dir. Give the run's folder.")
    return folder


def _overrides_in_files(
    arguments: argparse.Namespace, command: str, own_keys: list[str], keys: list[str]
) -> Iterator[str]:
    """A file holds either the command's keys or a training job's, whose run the command reads."""
    files = config_files(arguments)
    values: dict[str, Any] = {}
    for path in files:
        content = read_mapping(path)
        try:
            values |= dotted(content, whole=keys)
        except ValueError as error:
            raise UserError(f"In {path}, {error}. Leave one out.") from None
    is_own = any(key in own_keys and not hasattr(DEFAULTS, key) for key in values)
    accepted = [(mapping_of(key) or key).removeprefix(f"{command}.") in keys for key in values]
    holds_run = Path(str(values.get("output_dir")), "metrics.jsonl").expanduser().exists()
    if is_own or (all(accepted) and not holds_run):
        yield from (f"{key}={as_override(v)}" for key, v in values.items() if v is not None)
        return

    config, defaults = _training_config(arguments), flatten(DEFAULTS)
    for key, value in flatten(config).items():
        applies = key.startswith(f"{command}.") or (key.startswith(_AFTER_TRAINING) and key in keys)
        if applies and value != defaults[key]:
            yield f"{key}={as_override(value)}"
    if "run" in keys and not {"run", "model.name"} & set(map(key_of, arguments.overrides)):
        if not (config.output_dir and Path(config.output_dir).expanduser().is_dir()):
            raise UserError(
                f"{files[-1]} describes a training job, and its output_dir names no run that "
                "exists. Train first, or add run=DIR."
            )
        yield f"run={as_override(config.output_dir)}"


def _training_config(arguments: argparse.Namespace) -> Config:
    alone = {"overrides": [], "multirun": False, "run": False, "trial": None, "now": time.time()}
    arguments = argparse.Namespace(**(vars(arguments) | alone))
    with open_layers(arguments) as layers:
        return Composer(layers, arguments).jobs()[0].config


def _unquoted(text: str) -> str:
    """Removes quotes that enclose the whole of `text`, as Hydra's users write them from habit."""
    text = text.encode(errors="surrogateescape").decode(errors="replace")
    if text[:1] in ("'", '"'):
        with suppress(UserError):
            if isinstance(value := parse_override(f"a={text}").value(), str):
                return value
    return text
