"""Finds the keys that the user set and that a job will not use, and says what they need."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import TYPE_CHECKING, Any

from cluster_ds.config.choices import METHODS, OPTIMIZERS
from cluster_ds.config.fields import Need, flatten, settings_of, with_overrides
from cluster_ds.config.overrides import key_of
from cluster_ds.config.schema import DROP_KEYS, Config
from cluster_ds.config.user_files import GROUPS

if TYPE_CHECKING:
    from cluster_ds.config.compose import Job

_TRAINING_SECTIONS = ("train.", "optimizer.", "schedule.", "peft.")
_FOR_SELECTING_TOO = {"train.order", "train.micro_batch_tokens", "train.share_prefixes"}
_FOR_SELECTING_TOO |= {"train.check_memory", "peft.method"}


def unused_keys(config: Config, keys: Iterable[str]) -> dict[str, str]:
    """Returns those of `keys` that a job with `config` ignores, each with what it needs."""
    unused = {}
    for key in keys:
        if unmet := [need.advice for need in _needs_of(key) if not need.is_met(config)]:
            unused[key] = " and ".join(unmet)
    return unused


def keys_asked_for(config: Config, keys: Iterable[str]) -> list[str]:
    """Returns those of `keys` that ask for something. A null, a 0 or a default switch does not."""
    declared, values, keys = settings_of(Config), flatten(config), set(keys)
    asked = []
    for key, value in values.items():
        # Under `selection.plan`, these keys are compared with the plan's when it is opened.
        is_of_plan = config.selection.plan and key.startswith(("selection.", *DROP_KEYS))
        is_off = value == declared[key].default if isinstance(value, bool) else not value
        if key in DROP_KEYS:  # 0 is a row
            is_off = value in (None, [])
        if key in keys and not (is_off or is_of_plan):
            asked.append(key)
    return asked


def unused_warnings(unused: dict[str, str], subject: str = "this job") -> list[str]:
    """Returns one warning for all the keys that have the same needs."""
    by_advice: dict[str, list[str]] = {}
    for key, advice in unused.items():
        by_advice.setdefault(advice, []).append(key)
    warnings = []
    for advice, (*others, last) in by_advice.items():
        if others:
            named = f"{', '.join(others)} and {last}"
            warnings.append(f"{named} have no effect on {subject}. They count with {advice}.")
        else:
            warnings.append(f"{last} has no effect on {subject}. It counts with {advice}.")
    return warnings


def with_unused_warnings(jobs: Sequence["Job"], command: str) -> list["Job"]:
    """Gives the jobs a warning for each key that none of them uses.

    A sweep over `selection=` sets keys for only some of its jobs, and that is no mistake.
    """
    unused: dict[str, str] = {}
    used: set[str] = set()
    for job in jobs:
        asked = keys_asked_for(job.config, job.written)
        config = job.config
        if command == "select":  # the job that trains on its plan may take any number of epochs
            config = with_overrides(config, {"train.epochs": 2})
        ignored = unused_keys(config, _decidable(job, asked))
        ignored |= _for_other_commands(job, asked, command)
        unused = ignored | unused
        used |= set(asked) - ignored.keys()
    unused = {key: advice for key, advice in unused.items() if key not in used}
    warnings = unused_warnings(unused, "any of these jobs" if jobs[0].sweep else "this job")
    return [replace(job, warnings=(*job.warnings, *warnings)) for job in jobs]


def unused_on_this_machine(job: "Job", resolved: Config) -> list[str]:
    """Returns the warnings that were not known before the workers and the dtype were."""
    asked = keys_asked_for(job.config, job.written)
    known = unused_keys(job.config, asked)
    return unused_warnings(unused_keys(resolved, (key for key in asked if key not in known)))


def _needs_of(key: str) -> Iterator[Need]:
    section, _, rest = key.partition(".")
    tables: dict[str, dict[str, Any]] = {"selection": METHODS, "optimizer": OPTIMIZERS}
    own_key = rest.split(".")[0]
    if readers := [name for name, e in tables.get(section, {}).items() if own_key in e.own_keys]:
        chosen = attrgetter(GROUPS[section])
        yield Need(lambda config: chosen(config) in readers, f"{section}={' or '.join(readers)}")
    yield from settings_of(Config)[key].needs


def _decidable(job: "Job", keys: list[str]) -> list[str]:
    """A sweeper plugin has not chosen its jobs yet, and any option of a group may come up."""
    if not (job.sweep and job.sweep.plugin):
        return keys
    groups = {key_of(text).split(".")[0] for text in job.varied if _is_choice(key_of(text))}
    if "recipe" in groups:
        return []
    return [key for key in keys if key.split(".")[0] not in groups]


def _is_choice(key: str) -> bool:
    return key in GROUPS or key in GROUPS.values()


def _for_other_commands(job: "Job", keys: list[str], command: str) -> dict[str, str]:
    """Only typed keys count here, because the commands share one config file.

    `inspect`, `fetch` and `doctor` prepare a training job, and so take all of its keys.
    """
    selection, typed = job.config.selection, job.typed
    only_selects = command == "select" and not selection.traits.warms_up(selection)
    unused = {}
    for key in sorted(typed.intersection(keys)):
        is_for_training = key.startswith(_TRAINING_SECTIONS) and key not in _FOR_SELECTING_TOO
        is_for_scoring = key.startswith("evaluate.") and command == "select"
        if key.startswith("inspect.") and command != "inspect":
            unused[key] = "`cluster-ds inspect`"
        elif key.startswith("compare.") and command != "compare":
            unused[key] = "`cluster-ds compare`"
        elif key.startswith("sweep.") and not (job.sweep and command == "train"):
            unused[key] = "`cluster-ds train -m`"
        elif is_for_scoring or (is_for_training and only_selects):
            unused[key] = "`cluster-ds train`"
    return unused
