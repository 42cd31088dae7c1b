"""Groups a sweep's runs into entries, averages each over its seeds, and compares the entries."""

import itertools
import statistics
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from cluster_ds.config import Config
from cluster_ds.config.choices import METHODS
from cluster_ds.config.diff import result_settings
from cluster_ds.config.fields import AUTO, auto_keys, format_value, settings_of
from cluster_ds.config.overrides import key_of, mapping_of
from cluster_ds.reporting.costs import Costs
from cluster_ds.run_dir.run import Run

LOSS = "held-out loss"
# These keys have columns in the table, so an entry's label leaves them out.
_COLUMN_KEYS = ("seed", *(f"selection.{key}" for key in ("method", "r", "budget", "budget_tokens")))
_EMBEDDING_KEYS = {"selection.standardize", "selection.embedding"}
_EMBEDDING_KEYS |= {"selection.embed_model", "selection.embed_layers"}


class Spread(NamedTuple):
    mean: float
    deviation: float | None  # the standard deviation over seeds; None for a single seed

    @classmethod
    def of(cls, values: Sequence[float]) -> "Spread":
        return cls(statistics.fmean(values), statistics.stdev(values) if len(values) > 1 else None)


@dataclass
class Entry:
    """A row of the sweep's table: the runs that differ only in their seed."""

    settings: dict[str, Any]  # only the settings in which the entries differ
    method: str
    budget: tuple[str, float]  # r, budget or budget_tokens, and its value
    runs: list[Run]  # one for each seed
    by_keys: bool = False  # whether its label lists the keys, because a group's name would not do

    @property
    def budget_label(self) -> str:
        return "all rows" if self.budget == ("budget", 1) else "{} = {:,.10g}".format(*self.budget)

    @property
    def variant(self) -> str:
        return label_of(self.settings, [] if self.by_keys else self.runs)

    @property
    def name(self) -> str:
        return f"{self.method} {self.variant}".strip()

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
    values = (f"{k.removeprefix('selection.')}={format_value(v)}" for k, v in named.items())
    return " ".join([*groups, *values])


def values_of(run: Run) -> dict[str, float]:
    summary = run.summary
    values: dict[str, float | None] = {"selecting": summary.selection_seconds}
    for unit, (kept, total) in summary.kept.items():
        values[f"{unit} kept"] = kept / total
    if costs := Costs.of(summary):
        values |= {"selecting": costs.selecting, "training": costs.training, "total": costs.total}
    values |= {LOSS: summary.eval_loss, **run.headline_scores}
    return {name: value for name, value in values.items() if value is not None}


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
    keys = [key for key in every[0] if any(other[key] != every[0][key] for other in every)]
    return [{key: settings[key] for key in keys} for settings in every]


def entries_of(runs: Sequence[Run]) -> list[Entry]:
    """Groups the finished runs into entries, largest budget first. A repeated seed counts once."""
    finished = [run for run in runs if run.summary.is_finished]
    entries: dict[str, Entry] = {}
    for run, differing in zip(
        finished, differing_settings(finished) if finished else [], strict=True
    ):
        selection = run.config.selection
        budget = ("budget", 1.0) if selection.traits.keeps_all_rows else selection.size
        settings = {
            key: value
            for key, value in differing.items()
            if key not in _COLUMN_KEYS and _has_effect(key, run.config, budget[0])
        }
        key = repr((selection.method, budget, settings, bool(run.summary.steps)))
        entry = entries.setdefault(key, Entry(settings, selection.method, budget, []))
        if all(other.config.seed != run.config.seed for other in entry.runs):
            entry.runs.append(run)
    # Sweeps that are compared with each other may differ in more than either varied.
    labels = Counter((entry.name, entry.budget) for entry in entries.values())
    for entry in entries.values():
        entry.by_keys = labels[entry.name, entry.budget] > 1
    return sorted(
        entries.values(), key=lambda e: (e.budget != ("budget", 1), e.budget[0], -e.budget[1])
    )


def _has_effect(key: str, config: Config, sized_by: str) -> bool:
    """Returns whether the run's selection method uses `key`. An unused key splits no entry."""
    method = config.selection.traits
    has_clusters = method.uses_clusters or sized_by == "r"
    if key in _EMBEDDING_KEYS:
        return has_clusters or method.finds_groups or config.train.order == "matched"
    if key == "selection.pool":
        return method.takes_pool
    if key == "selection.resample":
        return not method.keeps_all_rows
    if key in ("selection.k", "selection.alpha", "selection.restarts"):
        return key == "selection.k" if method.finds_groups else has_clusters
    section, _, rest = key.partition(".")
    name = rest.split(".")[0]
    is_specific = section == "selection" and any(name in m.own_keys for m in METHODS.values())
    return not is_specific or name in method.own_keys


def reference_for(entry: Entry, entries: Sequence[Entry], metric: str) -> Entry | None:
    """Returns the entry to compare `entry` with, or None if that would be `entry` itself.

    It is the random subset with the same budget and settings or, if there is none, the best entry.
    """
    measured = [other for other in entries if metric in other.values]
    for other in measured:
        alike = all(entry.settings.get(key, v) == v for key, v in other.settings.items())
        if other.method == "random" and other.budget == entry.budget and alike:
            return None if other is entry else other
    best = min(measured, key=lambda other: _as_loss(metric, other.values[metric].mean))
    return None if best is entry else best


def verdict(entry: Entry, entries: Sequence[Entry], metric: str) -> str:
    """Says whether `entry` is better or worse than its reference, and by how much.

    A difference counts as within the seeds' spread if error bars of one standard deviation overlap.
    """
    if metric not in entry.values or not (other := reference_for(entry, entries, metric)):
        return ""
    value, reference = entry.values[metric], other.values[metric]
    name = other.name if other.budget == entry.budget else f"{other.name} ({other.budget_label})"
    gap = value.mean - reference.mean
    if value.deviation is None or reference.deviation is None:
        finding = "one seed cannot tell"
    elif abs(gap) <= value.deviation + reference.deviation:
        finding = "within the seeds' spread"
    else:
        finding = "worse" if _as_loss(metric, gap) > 0 else "better"
    return f"{finding}: {gap:+.3f} from {name}"


def _as_loss(metric: str, value: float) -> float:
    """Returns `value` with its sign chosen so that lower is better."""
    is_a_cost = any(word in metric for word in ("loss", "perplexity", "bits_per_byte"))
    return value if is_a_cost else -value
