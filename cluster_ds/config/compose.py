"""Turns a Hydra command line into validated `Config` objects, one for each job.

This uses Hydra's compose API, because `hydra.main` makes an output folder on every rank
(facebookresearch/hydra#2070) and stops at the first bad override.
"""

import argparse
import difflib
import itertools
import re
import shlex
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, TypeVar, cast

from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from cluster_ds.config import Config, flatten
from cluster_ds.config.choices import METHODS, OPTIMIZERS
from cluster_ds.config.fields import AUTO, auto_keys, settings_of, with_overrides
from cluster_ds.config.validation import value_problems
from cluster_ds.errors import UserError, combine_problems, first_line

T = TypeVar("T")

_PACKAGE = Path(__file__).resolve().parent.parent
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parent / "conf"
_COMPOSE_ERRORS = (HydraException, OmegaConfBaseException, YAMLError, ValueError)
_LAUNCHER = re.compile(r"[+~]*hydra(/launcher=|\.launcher\.)")

_DEFAULTS = with_overrides(Config(), dict.fromkeys(auto_keys(Config), AUTO))

ConfigStore.instance().store(name="cluster_ds_schema", node=_DEFAULTS)
# Register each method and optimiser that has no file in conf/, so that `selection=NAME` and
# `optimizer=NAME` work for it too.
for _group, _key, _names in ("selection", "method", METHODS), ("optimizer", "name", OPTIMIZERS):
    for _name in _names:
        if not (CONF / _group / f"{_name}.yaml").exists():
            ConfigStore.instance().store(_name, {_key: _name}, _group)


@dataclass(frozen=True)
class Job:
    """One configuration from the command line. A sweep has several."""

    config: Config
    varied: tuple[str, ...]  # the overrides that set it apart from the rest of its sweep
    problems: tuple[str, ...] = ()  # why it cannot run, even if the sweep's other jobs can
    arguments: tuple[str, ...] = ()  # the flags and overrides that give this job alone


def parse_arguments(prog: str, argv: Sequence[str]) -> argparse.Namespace:
    """Parses the flags and overrides. Those for Hydra's launcher go to `arguments.launcher`."""
    parser = argparse.ArgumentParser(
        prog=prog,
        allow_abbrev=False,
        epilog=f"`{prog} --cfg job` lists every key with its value.",
    )
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")
    parser.add_argument("-m", "--multirun", action="store_true", help="sweep over KEY=A,B,…")
    parser.add_argument("-c", "--cfg", choices=["job"], help="print the configuration and stop")
    parser.add_argument(
        "-cd", "--config-dir", metavar="DIR", help="look for config groups here too"
    )
    parser.add_argument("-cp", "--config-path", metavar="DIR", help="folder of the main config")
    parser.add_argument("-cn", "--config-name", metavar="NAME", default="config", help="its name")
    # The DeepSpeed launcher, `cluster-ds select` and submitit tasks add these flags, in that order.
    parser.add_argument("--local_rank", "--local-rank", help=argparse.SUPPRESS)
    parser.add_argument("--select-only", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("--job", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_intermixed_args(argv)
    arguments.launcher = [text for text in arguments.overrides if _LAUNCHER.match(text)]
    arguments.overrides = [text for text in arguments.overrides if not _LAUNCHER.match(text)]
    return arguments


def compose_jobs(
    arguments: argparse.Namespace, check: Callable[[Config], Iterable[str]] = lambda config: ()
) -> list[Job]:
    """Returns every job on the command line, or raises a `UserError` listing all the problems.

    `check` yields a job's further problems. If only some jobs of a sweep have problems, nothing is
    raised: those jobs carry them in `Job.problems`, and fail when their turn comes.
    """
    problems: list[str] = []
    axes = []
    # The last override of a key wins, so that a user can narrow the sweep of a launch script.
    for text in {text.partition("=")[0]: text for text in arguments.overrides}.values():
        try:
            axes.append(_expand_sweep(text, arguments.multirun))
        except UserError as error:
            problems.append(str(error))

    folders = [CONF, *([Path(arguments.config_dir).resolve()] if arguments.config_dir else [])]
    search_path = "hydra.searchpath=[" + ",".join(quoted(f"file://{f}") for f in folders) + "]"
    main_folder = Path(arguments.config_path).resolve() if arguments.config_path else CONF

    def build(overrides: Sequence[str]) -> Config:
        # Hydra adds a name to a mapping only if it is told to, with ++.
        forced = ["++" + text if _mapping_of(text) else text for text in overrides]
        composed = compose(arguments.config_name, [search_path, *forced])
        # The merge also catches what Hydra lets through: `+typo=1`, and files without a schema.
        return _to_config(OmegaConf.merge(_DEFAULTS, OmegaConf.to_container(composed)))

    flags = {"--config-dir": arguments.config_dir, "--config-path": arguments.config_path}
    flags["--config-name"] = arguments.config_name != "config" and arguments.config_name
    typed_flags = [f"{flag}={value}" for flag, value in flags.items() if value]
    jobs = []
    with initialize_config_dir(str(main_folder), version_base="1.3"):
        for overrides in itertools.product(*axes):
            config = _build_skipping_rejected(build, overrides, problems)
            job_problems = (*value_problems(config), *check(config))
            varied = (text for text, axis in zip(overrides, axes, strict=True) if len(axis) > 1)
            jobs.append(Job(config, tuple(varied), job_problems, (*typed_flags, *overrides)))
    if problems or all(job.problems for job in jobs):
        raise combine_problems([*problems, *(problem for job in jobs for problem in job.problems)])
    return jobs


def compose_config(overrides: Sequence[str], values: dict[str, Any]) -> Config:
    """Returns one validated configuration for the Python API.

    The caller may be using Hydra too, so Hydra's global state is restored afterwards.
    """
    typed = [f"{key}={_as_override(value)}" for key, value in values.items()]
    arguments = parse_arguments("cluster_ds", [])
    arguments.overrides = [*overrides, *typed]
    callers_hydra = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        return compose_jobs(arguments)[0].config
    finally:
        GlobalHydra.instance().hydra = callers_hydra


def parse_settings(
    schema: type[T],
    prog: str,
    argv: Sequence[str],
    shared: Sequence[str] = (),
    texts: Sequence[str] = (),
) -> tuple[T, dict[str, Any]]:
    """Parses the overrides of a command that has its own small schema, and no groups or sweeps.

    `shared` lists the training keys that the command also accepts. Returns the command's settings,
    and the values given for those keys. The values of the keys in `texts` are taken as they are
    typed, since prose is full of what Hydra's grammar reserves.
    """
    command_settings, training = OmegaConf.structured(schema), OmegaConf.structured(Config)
    keys = [*flatten(schema()), *shared]
    parser = argparse.ArgumentParser(prog=prog, epilog=f"The keys: {', '.join(keys)}.")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="Hydra overrides")
    given, prose = [], {}
    for typed in parser.parse_args(argv).overrides:
        # Also accept the key as training spells it, such as evaluate.suite for suite.
        text = typed.removeprefix(f"{prog.split()[-1]}.")
        if (name := text.partition("=")[0]) in texts and "=" in text:
            prose[name] = _unquoted(text.partition("=")[2])
            continue
        if len(_expand_sweep(text, multirun=True)) > 1:
            # These commands have no sweeps, so KEY=A,B is a list.
            text = "{}=[{}]".format(*text.split("=", 1))
        override = OverridesParser.create().parse_override(text)
        key = _mapping_of(override.key_or_group) or override.key_or_group
        if key not in keys:
            near = "".join(f" Did you mean {k}?" for k in difflib.get_close_matches(key, keys, n=1))
            raise UserError(f"{key} is not a key of {prog}.{near} `{prog} --help` lists them.")
        try:
            settings = training if key in shared else command_settings
            OmegaConf.update(settings, override.key_or_group, override.value(), merge=False)
            OmegaConf.resolve(settings)
            _to_config(training)
        except (OmegaConfBaseException, ValueError) as error:
            raise UserError(_wrong_value(typed, error)) from None
        given.append(key)
    values = flatten(_to_config(training))
    own = with_overrides(cast(T, OmegaConf.to_object(command_settings)), prose)
    # These commands choose no settings for memory, so `auto` asks for the run's own value.
    automatic = [key for key in auto_keys(Config) if values[key] == AUTO]
    return own, {key: values[key] for key in given if key in shared and key not in automatic}


def _to_config(composed: Any) -> Config:
    """OmegaConf has no type for "a number or auto", so digits from `${oc.env:…}` arrive as text."""
    config = cast(Config, OmegaConf.to_object(composed))
    values, numbers = flatten(config), {}
    for key in auto_keys(Config):
        if values[key] is None:
            raise ValueError(f"{key} must be auto or a whole number")
        if isinstance(values[key], str) and values[key].strip().isdecimal():
            numbers[key] = int(values[key])
    return with_overrides(config, numbers)


def _unquoted(text: str) -> str:
    """Removes quotes that enclose the whole of `text`, as Hydra's users write them from habit."""
    text = text.encode(errors="surrogateescape").decode(errors="replace")
    if text[:1] in ("'", '"'):
        with suppress(HydraException):
            if isinstance(
                value := OverridesParser.create().parse_override(f"a={text}").value(), str
            ):
                return value
    return text


def _mapping_of(text: str) -> str | None:
    """If `text` sets one name of a key that holds a mapping, returns that key."""
    mappings = (
        key for key, entry in settings_of(Config).items() if isinstance(entry.default, dict)
    )
    return next((key for key in mappings if text.startswith(f"{key}.")), None)


def _as_override(value: object) -> str:
    if isinstance(value, str):
        return quoted(value)
    return "null" if value is None else str(value)


def _wrong_value(text: str, error: BaseException) -> str:
    return f"{text} cannot be used: {first_line(error).rstrip('.')}. Correct the value."


def to_yaml(config: Config) -> str:
    return OmegaConf.to_yaml(asdict(config))


def _expand_sweep(text: str, multirun: bool) -> list[str]:
    """Returns `[text]`, or one override for each value if `text` is a sweep."""
    key, equals, value = text.partition("=")
    quoting = shlex.quote(f"{key}={quoted(value, Quote.double)}")
    try:
        override = OverridesParser.create().parse_override(text)
    except HydraException:
        if not equals:
            raise UserError(f"{text} is not an override. Write it as KEY=VALUE.") from None
        raise UserError(f"Hydra cannot parse {text}. Quote the value: {quoting}") from None
    if override.is_hydra_override():
        raise UserError(
            f"{key} is not used. Set output_dir for the folder, -m for a sweep, and "
            "hydra/launcher=submitit_slurm for SLURM."
        )
    if not override.is_sweep_override():
        return [text]
    if not multirun:
        as_list = f"write [{value}] to use them together, " if key.endswith("path") else ""
        raise UserError(
            f"{text} has several values. Add -m to sweep, {as_list}or quote it: {quoting}"
        )
    try:
        values = [f"{key}={value}" for value in override.sweep_string_iterator()]
    except (HydraException, AssertionError):
        values = []
    if not values:
        raise UserError(f"{text} lists no values to sweep. Write them out, as in {key}=A,B.")
    return values


def _build_skipping_rejected(
    build: Callable[[Sequence[str]], Config], overrides: Sequence[str], problems: list[str]
) -> Config:
    """Builds the configuration, skipping each override that Hydra rejects.

    The reason for each rejection is appended to `problems`, so that all are reported at once.
    """
    try:
        return build(overrides)
    except _COMPOSE_ERRORS:
        pass
    try:
        config = build([])
    except _COMPOSE_ERRORS as error:
        raise UserError(
            f"The main config file cannot be used: {first_line(error)} "
            "Correct it, or check --config-path and --config-name."
        ) from None
    accepted: list[str] = []
    for text in overrides:
        try:
            config = build([*accepted, text])
            accepted.append(text)
        except _COMPOSE_ERRORS as error:
            problems.append(_explain_rejection(text, error))
    return config


def _explain_rejection(text: str, error: BaseException) -> str:
    """Returns the message for the override `text`, which Hydra rejected with `error`."""
    key, _, value = text.lstrip("+~").partition("=")
    keys = list(flatten(Config()))
    options = sorted(
        getattr(error, "options", None) or (f.stem for f in (CONF / key).glob("*.yaml"))
    )
    if options and value not in options:
        return f"{text} is not known. Give one of {', '.join(options)}."
    section_keys = [known for known in keys if known.startswith(f"{key}.")]
    if section_keys and not options:
        return f"{key} is a section, not a key. Set one of {', '.join(section_keys)}."
    chain = (error, error.__cause__, error.__context__)
    culprit = next((e for e in chain if isinstance(e, OmegaConfBaseException)), chain[1] or error)
    if key in keys:
        return _wrong_value(text, culprit)
    if options or (text.startswith("+") and getattr(culprit, "full_key", key) != key):
        return f"{text} cannot be used: {first_line(culprit).rstrip('.')}. Correct its file."
    leaf = key.rpartition(".")[2]
    depth = min((known.count(".") for known in keys if known.endswith(f".{leaf}")), default=0)
    near = difflib.get_close_matches(key, keys, n=1, cutoff=0.75) or [
        known for known in keys if known.endswith(f".{leaf}") and known.count(".") == depth
    ]
    advice = f"Did you mean {' or '.join(near)}?" if near else "`--cfg job` lists the keys."
    return f"{key} is not a known key. {advice}"


def quoted(text: str, quote: Quote = Quote.single) -> str:
    """Quotes `text` so that Hydra's override grammar reads it as one string."""
    return QuotedString(text, quote).with_quotes()
