"""Chooses among a sweep's settings: the cheapest that is not worse than the best.

Every gap is a paired interval over the rows that all runs held out. The best of many settings is
partly the luckiest, so each interval is widened for the number of settings.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cluster_ds.reporting.comparability import LOSS, shared_rows
from cluster_ds.reporting.paired_interval import Difference, on_log_scale, paired_difference
from cluster_ds.reporting.report_html.comparison import Entry, reference_for
from cluster_ds.reporting.run_warnings import result_marks

_FEWEST_ROWS = 2
_ENOUGH_ROWS = 20
_LIKE_SIZE = 1.25  # a random subset is a control if its tokens are within this factor
_LARGEST_LOG = 100


@dataclass(frozen=True, eq=False)
class Candidate:
    entry: Entry
    losses: np.ndarray  # [runs, rows]

    @property
    def loss(self) -> float:
        return float(self.losses.mean())

    @property
    def tokens(self) -> float:
        return self.entry.tokens_trained

    @property
    def name(self) -> str:
        return f"{self.entry.name} ({self.entry.budget_label})"

    @property
    def has_all_rows(self) -> bool:
        return self.entry.budget == ("budget", 1) and self.entry.method in ("full", "random")


@dataclass(frozen=True)
class Decision:
    by_entry: dict[Entry, Candidate]  # entries that are the same run share a candidate
    left_out: list[str]  # sentences on the entries that could not be judged
    held_out: int  # the most rows that a run held out

    @classmethod
    def of(cls, entries: Sequence[Entry]) -> "Decision":
        trained = [entry for entry in entries if entry.runs[0].summary.steps]
        scored = [entry for entry in trained if all(run.row_losses for run in entry.runs)]
        sound = [entry for entry in scored if not any(run.summary.diverged for run in entry.runs)]
        runs = [run for entry in sound for run in entry.runs]
        rows = shared_rows(runs)
        left_out = []
        if count := len(trained) - len(scored):
            left_out.append(
                f"{count:,} of the settings have no loss for each held-out row, since they held "
                "none out or come from an earlier release."
            )
        if count := len(scored) - len(sound):
            left_out.append(f"{count:,} of the settings diverged, and are left out.")
        candidates: dict[object, Candidate] = {}
        by_entry = {}
        # Of two that are the same run, the one that was trained stands for both.
        for entry in sorted(sound, key=lambda entry: bool(entry.runs[0].summary.same_as)):
            losses = np.array([[run.row_losses[row] for row in rows] for run in entry.runs])
            identity = losses.tobytes() if rows else entry
            by_entry[entry] = candidates.setdefault(identity, Candidate(entry, losses))
        return cls(by_entry, left_out, max((len(run.row_losses) for run in runs), default=0))

    @cached_property
    def candidates(self) -> list[Candidate]:
        return list(dict.fromkeys(self.by_entry.values()))

    @property
    def rows(self) -> int:
        return self.candidates[0].losses.shape[1] if self.candidates else 0

    @property
    def obstacle(self) -> str | None:
        """Why there is no choice, as a sentence."""
        if len(self.candidates) < 2:
            return "There is no choice, since fewer than two settings have losses to compare."
        if self.rows < _FEWEST_ROWS:
            return (
                "There is no choice, since the runs have hardly any held-out rows in common, with "
                "the same tokens. Give them the same data.eval_path."
            )
        if any(run.summary.eval_off_target for c in self.candidates for run in c.entry.runs):
            return (
                "There is no choice, since the held-out rows are of the whole pool, and not of the "
                "target. Give rows of the target's kind as data.eval_path."
            )
        return None

    @cached_property
    def best(self) -> Candidate:
        return min(self.candidates, key=lambda each: each.loss)

    @cached_property
    def contenders(self) -> list[Candidate]:
        """Those that are ahead of every candidate that is clearly worse than the best.

        One that is behind such a candidate would otherwise pass for its wider interval alone.
        """
        worse = [
            c for c in self.candidates if c is not self.best and self.gap(c, self.best).sign > 0
        ]
        bound = min((each.loss for each in worse), default=math.inf)
        return [each for each in self.candidates if each.loss < bound or each is self.best]

    @cached_property
    def chosen(self) -> Candidate:
        return min(self.contenders, key=lambda each: (each.tokens, each.loss))

    @property
    def choice(self) -> Candidate | None:
        """Runs on different versions of the data are compared, but there is nothing to choose."""
        has_changed = any(each.entry.versions for each in self.candidates)
        return None if self.obstacle or has_changed else self.chosen

    @property
    def has_seeds(self) -> bool:
        return any(len(each.losses) > 1 for each in self.candidates)

    def gap(self, first: Candidate, second: Candidate) -> Difference:
        """Returns the log of the ratio of their losses."""
        others = [self._logs[each] for each in self.candidates if each not in (first, second)]
        tests = len(self.candidates) - 1
        return paired_difference(self._logs[first], self._logs[second], others, tests)

    @cached_property
    def _logs(self) -> dict[Candidate, np.ndarray]:
        return {each: on_log_scale(each.losses) for each in self.candidates}

    def against_random(self, entry: Entry, entries: Sequence[Entry]) -> str:
        """Compares an entry with the random subset of its size and settings, if there is one."""
        reference = reference_for(entry, entries, LOSS) if entry in self.by_entry else None
        if not reference or reference.method != "random" or reference not in self.by_entry:
            return ""
        own, other = self.by_entry[entry], self.by_entry[reference]
        return (
            self._verdict(own, other)
            if own is not other and entry.budget == reference.budget
            else ""
        )

    def standing(self, entry: Entry) -> str:
        """Says in a few words how an entry compares with the best."""
        own = self.by_entry.get(entry)
        if own is None or self.obstacle:
            return ""
        if own.entry is not entry:
            return f"the same run as {own.name}"
        standing = "the best" if own is self.best else self._verdict(own, self.best)
        return f"chosen; {standing}" if own is self.choice else standing

    def lines(self) -> list[str]:
        """The choice, then its gaps. The command and the `notes` follow them."""
        if obstacle := self.obstacle:
            return [obstacle]
        if self.choice is None:
            return self._across_versions()
        chosen, count = self.chosen, len(self.candidates)
        cost = f"It trains {chosen.tokens:,.0f} tokens, to a held-out loss of {chosen.loss:.3f}."
        if len(self.contenders) == count:
            first = (
                f"Nothing can be told apart: no setting of the {count:,} is clearly worse than the "
                f"best. The cheapest is {chosen.name}."
            )
        elif self.contenders == [chosen]:
            first = f"Choose {chosen.name}: the best of {count:,} settings, and clear of the next."
        else:
            first = (
                f"Choose {chosen.name}: the cheapest of the {len(self.contenders):,} settings, "
                f"among {count:,}, that are not clearly worse than the best."
            )
        lines = [f"{first} {cost}"]
        if chosen is not self.best and not self.best.has_all_rows:
            lines.append(self._against("the best", self.best))
        return [*lines, *self._against_controls()]

    def command(self) -> str | None:
        return self.choice.entry.runs[0].command() if self.choice else None

    def notes(self) -> list[str]:
        if self.obstacle:
            return self.left_out
        runs, notes = self.choice.entry.runs if self.choice else [], []
        if marks := dict.fromkeys(mark for run in runs for mark in result_marks(run)):
            notes.append(f"Read its warnings first: {', '.join(marks)}.")
        if any((run.summary.audit or {"harmful": 0})["harmful"] for run in runs):
            notes.append(
                "The audit finds faulty rows in this data, and held-out ones reward learning the "
                "faults. `cluster-ds compare` leaves those out."
            )
        if self.choice and self.rows < self.held_out:
            notes.append(f"The runs are compared on the {self.rows:,} rows that all held out.")
        if self.rows < _ENOUGH_ROWS:
            notes.append(f"{self.rows} held-out rows can show only large gaps. Hold more out.")
        if not self.has_seeds:
            notes.append(
                "With one seed each, the intervals leave out the luck of a run, and so are too "
                "narrow. More seeds, as with seed=0,1,2, would count it."
            )
        return [*notes, *self.left_out]

    def _across_versions(self) -> list[str]:
        first, *later = sorted(
            self.candidates, key=lambda each: sorted(each.entry.versions.items())
        )
        opening = (
            f"These runs had different inputs. On the {self.rows:,} rows that all of them held "
            f"out, {first.name} has a loss of {first.loss:.3f}."
        )
        return [opening, *(f"{c.name} has {c.loss:.3f}: {self._verdict(c, first)}." for c in later)]

    def _against_controls(self) -> Iterator[str]:
        chosen = self.chosen
        whole = [each for each in self.candidates if each.has_all_rows]
        if chosen.has_all_rows:
            if subsets := [each for each in self.candidates if each not in whole]:
                yield self._against("the best subset", min(subsets, key=lambda each: each.loss))
            return
        if whole:
            yield self._against("all rows", min(whole, key=self._distance))
        else:
            yield "Against all rows: unknown. Add selection=full to the sweep."
        if chosen.entry.method == "random":
            return
        drawn = [c for c in self.candidates if c.entry.method == "random" and not c.has_all_rows]
        alike = [c for c in drawn if 1 / _LIKE_SIZE <= c.tokens / chosen.tokens <= _LIKE_SIZE]
        if drawn:
            nearest = min(drawn, key=lambda each: abs(math.log(each.tokens / chosen.tokens)))
            yield self._against("random rows", min(alike, key=self._distance, default=nearest))
        else:
            yield "Against random rows: unknown. Add selection=random to the sweep."

    def _distance(self, control: Candidate) -> tuple[int, float]:
        """A control should share the choice's other settings, and then its size."""
        own = self.chosen.entry.settings
        differing = sum(
            own.get(key, value) != value for key, value in control.entry.settings.items()
        )
        return differing, abs(control.tokens - self.chosen.tokens)

    def _against(self, title: str, other: Candidate) -> str:
        if title != "all rows" or other.entry.variant:
            title += f", {other.name}"
        verdict, tokens = self._verdict(self.chosen, other), self.chosen.tokens / other.tokens
        return f"Against {title}: {verdict}, with {tokens:.0%} of the tokens."

    def _verdict(self, own: Candidate, other: Candidate) -> str:
        gap = self.gap(own, other)
        logs = (gap.mean, gap.mean - gap.margin, gap.mean + gap.margin)
        mean, low, high = (math.expm1(min(log, _LARGEST_LOG)) for log in logs)
        word = {-1: "better", 0: "unclear", 1: "worse"}[gap.sign]
        return f"{word}, loss {mean:+.1%} ({low:+.1%} to {high:+.1%})"
