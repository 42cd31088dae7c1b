"""Turns a command line and its config files into validated `Config` objects, one for each job."""

import argparse
import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from hydra.errors import MissingConfigException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from cluster_ds.config import AUTO, Config, flatten, hydra_keys
from cluster_ds.config.accelerate import accelerate_problems, accelerate_warnings
from cluster_ds.config.arguments import parse_arguments
from cluster_ds.config.auto_recipe import with_auto_selection
from cluster_ds.config.deepspeed_json.apply import apply_deepspeed_file
from cluster_ds.config.hydra_keys import Sweep
from cluster_ds.config.layers import COMPOSE_ERRORS, CONF, DEFAULTS, Composed, Layers, open_layers
from cluster_ds.config.overrides import (
    as_override,
    expand_sweep,
    is_for_hydra,
    key_of,
    needs_multirun,
    parse_override,
    quoted,
    unknown_key,
    wrong_value,
)
from cluster_ds.config.unused import with_unused_warnings
from cluster_ds.config.user_files import GROUPS
from cluster_ds.config.validation import value_problems
from cluster_ds.console import log
from cluster_ds.errors import UserError, combine_problems, first_line

Check = Callable[[Config], Iterable[str]]
_PLUGIN_EXTRAS = {"optuna": "optuna", "submitit_slurm": "slurm", "submitit_local": "slurm"}


@dataclass(frozen=True)
class Job:
    """One configuration from the command line. A sweep has several."""

    config: Config
    varied: tuple[str, ...]  # the overrides that set it apart from the rest of its sweep
    problems: tuple[str, ...] = ()  # why it cannot run, even if the sweep's other jobs can
    arguments: tuple[str, ...] = ()  # the files, flags and overrides that give this job alone
    warnings: tuple[str, ...] = ()
    written: frozenset[str] = frozenset()  # the keys that the user set, in a file or by overrides
    typed: frozenset[str] = frozenset()  # those of them that the command line set
    sweep: Sweep | None = None
    number: int = 0
    subdir: str | None = None  # its folder within the sweep's; its position unless set
    hydra: dict[str, Any] = field(default_factory=dict)  # the `hydra` section, unresolved
    environment: dict[str, str] = field(default_factory=dict)  # from `hydra.job.env_set`


class Composer:
    """Composes the jobs of one command line. `check` yields a job's further problems."""

    def __init__(
        self, layers: Layers, arguments: argparse.Namespace, check: Check = lambda config: ()
    ) -> None:
        self._layers, self._arguments, self._check = layers, arguments, check
        self._problems: list[str] = []
        self._composed: dict[tuple[int, tuple[str, ...]], Composed] = {}
        self._axes = self._expand(arguments.overrides)
        # The first job tells whether a file asks for a sweep.
        self.first = self._compose([axis[0] for axis in self._axes.values()], 0)
        self.sweep = hydra_keys.sweep_of(self.first, arguments.multirun, arguments.run)
        self._problems += hydra_keys.hydra_problems(self.first, self.sweep)
        if self.sweep:
            self._axes = self._expand([*hydra_keys.swept_in_file(self.first), *arguments.overrides])
        for text in self._axes:
            override = parse_override(text)
            if override.is_sweep_override() and not self.sweep:
                self._problems.append(needs_multirun(text))
            elif override.is_interval_sweep() and not (self.sweep and self.sweep.plugin):
                self._problems.append(
                    f"{text} lists no values to sweep. Write them out, as in {key_of(text)}=A,B, "
                    "or search the interval with hydra/sweeper=optuna."
                )

    @property
    def swept(self) -> list[str]:
        """The overrides that a sweeper plugin gets: all but those of Hydra's own keys."""
        return [text for text in self._axes if not is_for_hydra(text)]

    def jobs(self) -> list[Job]:
        """Returns every job, or raises a `UserError` listing all the problems.

        If only some jobs of a sweep have problems, nothing is raised: those jobs carry them in
        `Job.problems`, and fail when their turn comes. A plugin's jobs are not known yet, so the
        two ends of its ranges stand in for them.
        """
        axes = list(self._axes.values())
        combinations: Iterable[tuple[str, ...]] = itertools.product(*axes)
        if self._arguments.trial is not None:
            return [self.trial(self._arguments.trial, self._arguments.job)]
        if not self.sweep or self.sweep.plugin:
            ends = (0, -1) if self.sweep else (0,)
            combinations = dict.fromkeys(tuple(axis[end] for axis in axes) for end in ends)
        jobs = []
        for number, overrides in enumerate(combinations):
            varied = (text for text, axis in zip(overrides, axes, strict=True) if len(axis) > 1)
            jobs.append(self._job(overrides, tuple(varied), number))
        folders = Counter((job.config.output_dir, job.subdir) for job in jobs)
        [((_, subdir), count)] = folders.most_common(1)
        if count > 1:
            self._problems.append(
                f"hydra.sweep.subdir gives {count} jobs the folder {subdir}. Put "
                "${hydra.job.num} in it, or every key that is swept."
            )
        if self._problems or all(job.problems for job in jobs):
            raise combine_problems([*self._problems, *(p for job in jobs for p in job.problems)])
        return jobs

    def trial(self, chosen: Sequence[str], number: int) -> Job:
        """Returns the job for the overrides that a sweeper plugin has chosen."""
        fixed = [text for text in self._axes if not parse_override(text).is_sweep_override()]
        varied = tuple(text for text in chosen if key_of(text) not in map(key_of, fixed))
        self._problems = []
        job = self._job([*fixed, *varied], varied, number)
        return replace(job, problems=(*self._problems, *job.problems))

    def _expand(self, overrides: Sequence[str]) -> dict[str, list[str]]:
        axes = {}
        # The last override of a key wins, so that a user can narrow the sweep of a launch script.
        for text in {text.partition("=")[0].lstrip("+"): text for text in overrides}.values():
            try:
                axes[text] = expand_sweep(text)
            except UserError as error:
                self._problems.append(str(error))
        return axes

    def _job(self, overrides: Sequence[str], varied: tuple[str, ...], number: int) -> Job:
        composed, arguments = self._compose(overrides, number), self._arguments
        config, problems, warnings = apply_deepspeed_file(composed.config, composed.is_written)
        written = _written_keys(composed)
        if config.recipe == AUTO and "recipe" in written:  # a whole file has the result already
            config = with_auto_selection(config, written, self._layers.values_of_recipe)
        subdir, environment = None, {}
        try:
            config.output_dir, subdir = hydra_keys.folder_of(composed, self.sweep is not None)
            environment = dict(composed.root.hydra.job.env_set)
        except UserError as error:
            self._problems.append(str(error))
        except OmegaConfBaseException as error:
            self._problems.append(wrong_value(error.full_key or "hydra", error))
        flags = {"--config-dir": arguments.config_dir, "--config-path": arguments.config_path}
        flags["--config-name"] = arguments.config_name
        alone = [*arguments.files, *(f"{flag}={value}" for flag, value in flags.items() if value)]
        if self.sweep and "hydra.mode" in composed.in_files:
            alone.append("--run")
        hydra: Any = OmegaConf.to_container(composed.root.hydra, enum_to_str=True)
        return Job(
            config,
            varied,
            problems=(
                *problems,
                *value_problems(config),
                *accelerate_problems(),
                *self._check(config),
            ),
            arguments=(*alone, *(text for text in overrides if not is_for_hydra(text))),
            warnings=(
                *composed.warnings,
                *hydra_keys.hydra_warnings(composed, self.sweep),
                *warnings,
                *accelerate_warnings(config),
            ),
            written=written,
            typed=frozenset(GROUPS.get(key, key) for key in composed.typed),
            sweep=self.sweep,
            number=number,
            subdir=subdir,
            hydra=hydra,
            environment=environment,
        )

    def _compose(self, overrides: Sequence[str], number: int) -> Composed:
        key = number, tuple(overrides)
        if key not in self._composed:
            self._composed[key] = self._compose_skipping_rejected(overrides, number)
        return self._composed[key]

    def _compose_skipping_rejected(self, overrides: Sequence[str], number: int) -> Composed:
        """Notes why Hydra rejects each override that it does, so that all are reported at once."""
        try:
            return self._layers.compose(overrides, number)
        except COMPOSE_ERRORS as error:
            rejection = error
        try:
            composed = self._layers.compose([], number)
        except COMPOSE_ERRORS:
            # This error may only be about a value that the file leaves to an override, with ???.
            raise UserError(_explain_file(self._layers, rejection)) from None
        accepted: list[str] = []
        # A plugin's keys exist only once it is chosen, and likewise with a group of the user's.
        for text in sorted(overrides, key=lambda text: "." in key_of(text)):
            try:
                composed = self._layers.compose([*accepted, text], number)
                accepted.append(text)
            except COMPOSE_ERRORS as error:
                self._problems.append(_explain_rejection(text, error))
        return composed


def compose_jobs(
    arguments: argparse.Namespace, check: Check = lambda config: (), command: str = "train"
) -> list[Job]:
    with open_layers(arguments) as layers:
        return with_unused_warnings(Composer(layers, arguments, check).jobs(), command)


def compose_job(
    overrides: Sequence[str], check: Check = lambda config: (), command: str = "train"
) -> Job:
    """Returns one validated job for the Python API."""
    if for_hydra := list(filter(is_for_hydra, overrides)):
        raise UserError(f"{for_hydra[0]} is for the command line. Leave it out.")
    arguments = parse_arguments("cluster_ds", [])
    arguments.overrides = list(overrides)
    (job,) = compose_jobs(arguments, check, command)
    return job


def compose_config(overrides: Sequence[str], values: dict[str, Any]) -> Config:
    """Returns the config of a job that selects, with `values` set last, and logs its warnings."""
    given = [f"{key}={as_override(value)}" for key, value in values.items()]
    job = compose_job([*overrides, *given], command="select")
    for warning in job.warnings:
        log.warning(warning)
    return job.config


def to_yaml(config: Config) -> str:
    return OmegaConf.to_yaml(asdict(config))


def _written_keys(composed: Composed) -> frozenset[str]:
    """Returns the keys that the user set. A group stands for the key that holds its option.

    A file that lists every key, or a section given as a mapping, sets those that are not at their
    defaults. That cannot be told under a recipe, nor for what a run has filled in.
    """
    written = {GROUPS.get(key, key) for key in (*composed.typed, *composed.in_files)}
    if composed.config.recipe == "none":
        defaults = flatten(DEFAULTS)
        changed = {key for key, value in flatten(composed.config).items() if value != defaults[key]}
        written |= changed - {"selection.k", "selection.r"}
    return frozenset(written)


def _culprit(error: BaseException) -> BaseException:
    chain = (error, error.__cause__, error.__context__)
    return next((e for e in chain if isinstance(e, OmegaConfBaseException)), chain[1] or error)


def _explain_file(layers: Layers, error: BaseException) -> str:
    if isinstance(error, UserError):
        return str(error)
    where = f"In {' or '.join(map(str, layers.files)) or CONF / 'config.yaml'}"
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, option = error.missing_cfg_file.rpartition("/")
        if error.options:
            return f"{where}, {_explain_rejection(f'{group}={option}', error)}"
        return f"{where}, the defaults list names {error.missing_cfg_file}, which is not beside it."
    culprit = _culprit(error)
    key = getattr(culprit, "full_key", None)
    return f"{where}, {wrong_value(key, culprit)}" if key else f"{where}: {first_line(culprit)}"


def _explain_rejection(text: str, error: BaseException) -> str:
    """Returns the message for the override `text`, which Hydra rejected with `error`."""
    if isinstance(error, UserError):
        return str(error)
    key, value = key_of(text), text.partition("=")[2]
    options = sorted(
        getattr(error, "options", None) or (f.stem for f in (CONF / key).glob("*.yaml"))
    )
    if is_for_hydra(text) and value in _PLUGIN_EXTRAS:
        install = quoted(f".[{_PLUGIN_EXTRAS[value]}]")
        return f"{text} needs a plugin. Run pip install {install} in the checkout of cluster_ds."
    if options and value not in options:
        return f"{text} is not known. Give one of {', '.join(options)}."
    culprit = _culprit(error)
    if isinstance(culprit, KeyError) and key == "hydra.job.env_copy":
        return f"{text} names {culprit}, which is not set. Set it, or leave it out."
    if is_for_hydra(text):
        cause = first_line(culprit).rstrip(".")
        return f"{text} cannot be used: {cause}. `--cfg hydra` lists Hydra's keys."
    if key in flatten(Config()) and not options:
        return wrong_value(text, culprit)
    if options or (text.startswith("+") and getattr(culprit, "full_key", key) != key):
        return f"{text} cannot be used: {first_line(culprit).rstrip('.')}. Correct its file."
    return unknown_key(key)
