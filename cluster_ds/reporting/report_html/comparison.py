"""Groups a sweep's runs into entries, averages each over its seeds, and compares the entries."""

import itertools
import math
import statistics
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from cluster_ds.config import Config, with_overrides
from cluster_ds.config.diff import result_settings
from cluster_ds.config.fields import AUTO, auto_keys, format_value, settings_of
from cluster_ds.config.overrides import key_of, mapping_of
from cluster_ds.config.schema import DROP_KEYS
from cluster_ds.config.unused import unused_keys
from cluster_ds.reporting.comparability import (
    LOSS,
    basis_differences,
    input_versions,
    version_labels,
)
from cluster_ds.reporting.costs import Costs
from cluster_ds.run_dir.run import Run
from cluster_ds.run_dir.scores import ScoreFile

# These keys have columns in the table, so an entry's label leaves them out.
_COLUMN_KEYS = ("seed", *(f"selection.{key}" for key in ("method", "r", "budget", "budget_tokens")))
_UNSET: tuple[object, ...] = (None, "none", [])


class Spread(NamedTuple):
    mean: float
    deviation: float | None  # the standard deviation over seeds; None for a single seed

    @classmethod
    def of(cls, values: Sequence[float]) -> "Spread":
        return cls(statistics.fmean(values), statistics.stdev(values) if len(values) > 1 else None)


@dataclass(eq=False)
class Entry:
    """A row of the sweep's table: runs on the same inputs that differ only in their seed."""

    settings: dict[str, Any]  # only the settings in which the entries differ
    method: str
    budget: tuple[str, float]  # r, budget or budget_tokens, and its value
    versions: dict[str, int]  # which version it had of each input that changed between the runs
    runs: list[Run] = field(default_factory=list)  # one for each seed
    repeats: list[Run] = field(default_factory=list)  # the runs whose seed it has already
    by_keys: bool = False  # whether its label lists the keys, because a group's name would not do

    @property
    def budget_label(self) -> str:
        if self.budget != ("budget", 1):
            return "{} = {:,.10g}".format(*self.budget)
        return "all rows not dropped" if self.runs[0].summary.dropped else "all rows"

    @property
    def variant(self) -> str:
        label = label_of(self.settings, [] if self.by_keys else self.runs)
        return " ".join([label, *version_labels(self.versions)]).strip()

    @property
    def name(self) -> str:
        return f"{self.method} {self.variant}".strip()

    @property
    def tokens_trained(self) -> float:
        return statistics.fmean(run.summary.tokens_trained for run in self.runs)

    @cached_property
    def values(self) -> dict[str, Spread]:
        """The mean and deviation of each value that all of the entry's runs have."""
        each = list(map(values_of, self.runs))
        names = [name for name in each[0] if all(name in values for values in each)]
        return {name: Spread.of([values[name] for values in each]) for name in names}


def label_of(settings: dict[str, Any], runs: Sequence[Run]) -> str:
    """Names the `settings` that set `runs` apart, in the words of their sweep if it has any.

    A group's option, such as recipe=best, then stands for all the keys that it set.
    """
    first = runs[0].summary.varied if runs else []
    varied = [text.lstrip("+") for text in first if all(text in run.summary.varied for run in runs)]
    keys, declared = [key_of(text) for text in varied], settings_of(Config)
    groups = [
        text
        for key, text in zip(keys, varied, strict=True)
        if key == "recipe" or (key not in (*declared, "selection") and not mapping_of(key))
    ]
    named = {key: value for key, value in settings.items() if key in keys or not groups}
    return " ".join([*groups, *(_short(f"{k}={format_value(v)}") for k, v in named.items())])


def run_labels(runs: Sequence[Run]) -> list[str]:
    """Labels each run with what its sweep varied, and with all else that sets it apart."""
    differing = differing_settings(runs)
    sweeps = [
        ((run.summary.role or {}).get("group"), *map(key_of, run.summary.varied)) for run in runs
    ]
    labels = []
    for run, settings, sweep in zip(runs, differing, sweeps, strict=True):
        if varied := run.summary.varied:
            jobs = [other for other, its in zip(differing, sweeps, strict=True) if its == sweep]
            settings = {k: v for k, v in settings.items() if all(job[k] == v for job in jobs)}
        texts = [*varied, *(f"{key}={format_value(value)}" for key, value in settings.items())]
        by_key: dict[str, str] = {}
        for text in map(_short, texts):
            by_key.setdefault(key_of(text), text)
        labels.append(" ".join(by_key.values()))
    return labels


def _short(override: str) -> str:
    return (
        override.lstrip("+").replace("selection.method=", "selection=").removeprefix("selection.")
    )


def values_of(run: Run) -> dict[str, float]:
    summary = run.summary
    values: dict[str, float | None] = {"selecting": summary.selection_seconds}
    for unit, (kept, total) in summary.kept.items():
        values[f"{unit} kept"] = kept / total
    if costs := Costs.of(summary):
        values |= {"selecting": costs.selecting, "training": costs.training, "total": costs.total}
    values[LOSS] = summary.eval_loss
    values |= {title: headline.score for title, headline in run.headlines.items()}
    return {
        name: value for name, value in values.items() if value is not None and math.isfinite(value)
    }


def differing_settings(runs: Sequence[Run]) -> list[dict[str, Any]]:
    """Returns, for each run, the settings that affect results and vary between the runs.

    What `auto` came to follows the free memory or the seed, and so must not tell two runs apart.
    """
    every = [result_settings(run.config) for run in runs]
    for key in auto_keys(Config, tunable=True):
        were_auto = [key in run.summary.auto for run in runs]
        if runs and key in every[0] and len({settings[key] for settings in every}) > 1:
            for settings in itertools.compress(every, were_auto):
                settings[key] = AUTO
    # A run of an earlier release has no revision, so that counts only if the weights differ.
    weights = {run.summary.inputs["model"] for run in runs if run.summary.inputs}
    if len(weights) > len({run.config.model.name for run in runs}):
        for run, settings in zip(runs, every, strict=True):
            settings["model.revision"] = run.config.model.revision
    keys = [key for key in every[0] if any(other[key] != every[0][key] for other in every)]
    return [{key: settings[key] for key in keys} for settings in every]


def entries_of(runs: Sequence[Run]) -> list[Entry]:
    """Groups the finished runs into entries, largest budget first. A repeated seed counts once."""
    finished = [run for run in runs if run.summary.is_finished]
    entries: dict[str, Entry] = {}
    each_differing = differing_settings(finished) if finished else []
    for run, differing, versions in zip(
        finished, each_differing, input_versions(finished), strict=True
    ):
        selection = run.config.selection
        budget = ("budget", 1.0) if selection.traits.keeps_all_rows else selection.size
        left_out = {*_COLUMN_KEYS, *_unused(run, differing)}
        settings = {key: value for key, value in differing.items() if key not in left_out}
        key = repr((selection.method, budget, settings, versions, bool(run.summary.steps)))
        entry = entries.setdefault(key, Entry(settings, selection.method, budget, versions))
        if all(other.config.seed != run.config.seed for other in entry.runs):
            entry.runs.append(run)
        else:
            entry.repeats.append(run)
    # Sweeps that are compared with each other may differ in more than either varied.
    labels = Counter((entry.name, entry.budget) for entry in entries.values())
    for entry in entries.values():
        entry.by_keys = labels[entry.name, entry.budget] > 1
    return sorted(
        entries.values(), key=lambda e: (e.budget != ("budget", 1), e.budget[0], -e.budget[1])
    )


def _unused(run: Run, keys: Iterable[str]) -> Collection[str]:
    """Returns those of `keys` that had no part in the run's result, and so split no entry."""
    values: dict[str, Any] = {"evaluate.suite": None}  # the loss suite clusters for itself
    if not run.summary.steps:  # the job that trains on its plan may take any number of epochs
        values["train.epochs"] = 2
    return unused_keys(with_overrides(run.config, values), keys)


def reference_for(entry: Entry, entries: Sequence[Entry], metric: str) -> Entry | None:
    """Returns the entry to compare `entry` with, or None if that would be `entry` itself.

    It is the random subset with the same budget and settings or, if there is none, the best entry.
    Only entries that had the same inputs and were scored alike are considered.
    """
    measured = [other for other in entries if metric in other.values]
    measured = [other for other in measured if not _differences(entry, other, metric)]
    controls = [e for e in measured if e.method == "random" and e.budget == entry.budget]
    for other in controls:
        if all(entry.settings.get(key, v) == v for key, v in other.settings.items()):
            return _without_dropping(entry, controls) if other is entry else other
    sign = _sign_as_loss(entry, metric)
    best = min(measured, key=lambda other: sign * other.values[metric].mean, default=entry)
    return None if best is entry else best


def _without_dropping(entry: Entry, controls: Sequence[Entry]) -> Entry | None:
    """Returns the control that differs from `entry` only in leaving keys that drop rows unset."""
    for other in controls:
        differing = {k: v for k, v in other.settings.items() if entry.settings.get(k, v) != v}
        if differing and all(k in DROP_KEYS and v in _UNSET for k, v in differing.items()):
            return other
    return None


def verdict(entry: Entry, entries: Sequence[Entry], metric: str) -> str:
    """Says whether `entry` is better or worse than its reference, and by how much.

    A difference counts as within the seeds' spread if error bars of one standard deviation overlap.
    """
    if metric not in entry.values:
        having = sum(metric in values_of(run) for run in entry.runs)
        return f"only {having} of {len(entry.runs)} seeds have a value" if having else ""
    if not (other := reference_for(entry, entries, metric)):
        measured = [each for each in entries if metric in each.values]
        reasons = [_differences(entry, each, metric) for each in measured if each is not entry]
        own = _differences(entry, entry, metric)
        if own or (reasons and all(reasons)):
            return f"not comparable: other {(own or reasons[0])[0]}"
        return ""
    value, reference = entry.values[metric], other.values[metric]
    name = other.name if other.budget == entry.budget else f"{other.name} ({other.budget_label})"
    gap = value.mean - reference.mean
    if value.deviation is None or reference.deviation is None:
        finding = "one seed cannot tell"
    elif abs(gap) <= value.deviation + reference.deviation:
        finding = "within the seeds' spread"
    else:
        finding = "worse" if _sign_as_loss(entry, metric) * gap > 0 else "better"
    return f"{finding}: {gap:+.3f} from {name}"


def _differences(entry: Entry, other: Entry, metric: str) -> list[str]:
    """Names what, apart from their settings, keeps two entries from being compared."""
    changed = [name for name, n in entry.versions.items() if other.versions.get(name, n) != n]
    suite = None if metric == LOSS else entry.runs[0].headlines[metric].suite
    return [*changed, *basis_differences([*entry.runs, *other.runs], suite)]


def _sign_as_loss(entry: Entry, metric: str) -> int:
    """Returns the factor, 1 or -1, with which lower values of `metric` are better."""
    if metric == LOSS:
        return 1
    run = entry.runs[0]
    suite, name, _ = run.headlines[metric]
    return -1 if ScoreFile(run.path).higher_is_better(suite, name) else 1
