"""`cluster-ds diff`: which keys differ between two runs, and which rows."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from cluster_ds.config.fields import flatten, format_value
from cluster_ds.console import format_table, printable
from cluster_ds.data.origins import label_codes
from cluster_ds.data.row_records import HELD_OUT, SKIPPED
from cluster_ds.history.run_rows import RunRows
from cluster_ds.reporting.comparability import shared_rows
from cluster_ds.reporting.quoting import listed, short_name
from cluster_ds.run_dir.run import Run

_NONE = -1
_GROUPS_LISTED = 20
_OWN_TO_EACH_RUN = ("output_dir", "wandb.name")


def diff(first: Path, second: Path) -> None:
    # The keys come first, since they are known even if a run's rows are not.
    print(printable("\n".join(_keys(Run.open(first), Run.open(second)))), flush=True)
    changes = _Changes(RunRows.open(first), RunRows.open(second))
    print(printable("\n".join(changes.lines())))


def _keys(first: Run, second: Run) -> Iterator[str]:
    yield f"From {first.path} to {second.path}\n"
    old, new = flatten(first.config), flatten(second.config)
    keys = [key for key in new if old[key] != new[key] and key not in _OWN_TO_EACH_RUN]
    yield "Keys that differ:" if keys else "No key differs."
    for key in keys:
        yield f"  {key}: {format_value(old[key])} → {format_value(new[key])}"


@dataclass(frozen=True)
class _Changes:
    old: RunRows
    new: RunRows

    @cached_property
    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """Each run's numbers of the rows that both read. Copies are paired in their order."""
        first, second = (_with_occurrence(each.records.contents) for each in (self.old, self.new))
        _, old, new = np.intersect1d(first, second, return_indices=True)
        order = np.argsort(new)
        return old[order], new[order]

    @cached_property
    def kinds(self) -> dict[str, tuple[RunRows, np.ndarray]]:
        """The rows of each kind of change, with the run that their numbers are of."""
        old, new = self.pairs
        was_kept, is_kept = self.old.is_kept[old], self.new.is_kept[new]
        added = np.setdiff1d(np.arange(len(self.new.records)), new)
        return {
            "new": (self.new, added),
            "new and kept": (self.new, added[self.new.is_kept[added]]),
            "gone": (self.old, np.setdiff1d(np.arange(len(self.old.records)), old)),
            "newly kept": (self.new, new[is_kept & ~was_kept]),
            "newly dropped": (self.new, new[was_kept & ~is_kept]),
            "still kept": (self.new, new[was_kept & is_kept]),
        }

    def lines(self) -> Iterator[str]:
        sizes = len(self.old.records), len(self.new.records), len(self.pairs[0])
        yield "\nRows: {:,} → {:,}, of which {:,} are in both.".format(*sizes)
        rows = [
            [kind, f"{len(numbers):,}", listed(numbers.tolist(), 8)]
            for kind, (_, numbers) in self.kinds.items()
        ]
        yield format_table(rows, left=(0, 2), indent="  ")
        yield "A row is kept if any step trained on it. Gone rows have the first run's numbers."
        yield from self._held_out()
        for column in "category", "source":
            yield from self._by_label(column)
        yield from self._by_cluster()

    def _held_out(self) -> Iterator[str]:
        old, new = self.pairs
        was_held, is_held = self.old.records.are(HELD_OUT), self.new.records.are(HELD_OUT)
        if was_held.any() or is_held.any():
            both = (was_held[old] & is_held[new]).sum()
            yield f"\nHeld out: {was_held.sum():,} → {is_held.sum():,}, of which {both:,} by both."
            if leaked := ((self.old.times[old] > 0) & is_held[new]).sum():
                yield f"  The first run trained on {leaked:,} of the second's."
        runs = self.old.run, self.new.run
        if shared := shared_rows(runs):
            means = [fmean(run.row_losses[row] for row in shared) for run in runs]
            change = "{:.3f} → {:.3f}".format(*means)
            yield f"Loss on the {len(shared):,} rows that both held out: {change}."

    def _by_label(self, column: str) -> Iterator[str]:
        labels = {}
        for run in self.old, self.new:
            codes, names = label_codes(run.records.table[column])
            labels[id(run)] = np.array(names, object)[codes]
            if column == "category":  # a skipped row's is not known
                labels[id(run)][run.records.are(SKIPPED)] = None
        names = list(dict.fromkeys(n for each in labels.values() for n in each if n is not None))
        if len(names) > 1:
            counts = {
                kind: Counter(labels[id(run)][numbers].tolist())
                for kind, (run, numbers) in self.kinds.items()
            }
            rows = [
                [short_name(n or "(none)"), *(counts[kind][n] for kind in counts)] for n in names
            ]
            yield from self._table([column], rows)

    def _by_cluster(self) -> Iterator[str]:
        """Matches the clusters so that they share the most rows. Their numbers are arbitrary."""
        before, after = self.old.by_row("cluster", _NONE), self.new.by_row("cluster", _NONE)
        if max(before.max(), after.max()) < 1:
            return
        old, new = before[self.pairs[0]], after[self.pairs[1]]
        shared = np.zeros((before.max() + 1, after.max() + 1), np.int64)
        np.add.at(shared, (old[(old >= 0) & (new >= 0)], new[(old >= 0) & (new >= 0)]), 1)
        matched = [
            pair for pair in zip(*linear_sum_assignment(-shared), strict=True) if shared[pair]
        ]
        pairs = [*matched]
        pairs += [(c, None) for c in range(len(shared)) if c not in dict(matched)]
        pairs += [(None, c) for c in range(shared.shape[1]) if c not in dict(matched).values()]
        rows = []
        for first, second in pairs:
            members = {id(self.old): before == first, id(self.new): after == second}
            sizes = (f"{mask.sum():,}" for mask in members.values())
            name = " → ".join("none" if each is None else str(each) for each in (first, second))
            common = shared[first, second] if (first, second) in matched else 0
            counts = [members[id(run)][numbers].sum() for run, numbers in self.kinds.values()]
            rows.append([name, " → ".join(sizes), f"{common:,}", *counts])
        yield from self._table(["cluster", "rows", "in both"], rows)

    def _table(self, titles: list[str], rows: list[list[Any]]) -> Iterator[str]:
        """Each row has texts for `titles`, then a count for each kind. Most changed go first."""
        split = len(titles)
        shown = sorted(rows, key=lambda row: -sum(row[split:-1]))[:_GROUPS_LISTED]
        cells = [[*row[:split], *(f"{count:,}" for count in row[split:])] for row in shown]
        yield f"\n{format_table([[*titles, *self.kinds], *cells], indent='  ')}"
        if more := len(rows) - len(shown):
            yield f"  and {more:,} more, with fewer changes"


def _with_occurrence(contents: np.ndarray) -> np.ndarray:
    """Makes equal hashes distinct, by adding how many equal ones come before each."""
    order = np.argsort(contents, kind="stable")
    earlier = np.arange(len(order)) - contents[order].searchsorted(contents[order])
    distinct = contents.copy()
    distinct[order] += earlier.astype(np.uint64)
    return distinct
