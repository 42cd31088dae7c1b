"""Keeps the wanted split's rows where a column, and not a file or a sheet, says which they are."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from cluster_ds.data.rows.cells import as_text, normalise
from cluster_ds.data.rows.raw_row import RawRow, ReadContext
from cluster_ds.data.sources.splits import ALL, Split, is_held_out, is_split_name

Read = Callable[[ReadContext], Iterator[RawRow]]

_COLUMNS = {"split", "data_split", "dataset_split"}
# These as often hold a topic or a number, so only the usual names of splits count in them.
_LOOSE_COLUMNS = {"set", "subset", "partition", "fold"}


@dataclass
class SplitColumn:
    """Filters the sources of one path together, since a shard may hold only the test rows."""

    path: str
    reads: list[Read]
    split: Split
    on_missing: Callable[[list[str]], None]  # gets the notices if the path lacks the named split
    is_missing: bool = False  # whether it does
    _kept: set[str] | None = None
    _has_parts: bool = False  # whether some file has the split as a sheet or under a key

    @property
    def is_used(self) -> bool:
        """Whether a source's rows have come to depend on the path's other sources."""
        return self._kept is not None

    def start_over(self) -> None:
        self._kept = None

    def rows(self, read: Read, context: ReadContext) -> Iterator[RawRow]:
        """Yields the rows of one source. A path with such a column is read twice."""
        split = self.split
        needs_marks = split.held_out or not split.fits_unsplit_rows
        may_warn = split.expects_training_rows
        for record, is_found in self._read(read, context):
            mark = _mark(record)
            if not is_found and split.name != ALL:
                if self._kept is None and (mark or needs_marks):
                    self._kept = self._choose_marks(context)
                if self._kept is not None and mark not in self._kept:
                    continue
            elif may_warn and mark and is_split_name(mark) and is_held_out(mark):
                # The column may tell of an earlier division, before the rows were split again.
                may_warn = False
                context.notices.append(
                    f"{record.location} is the first row that a column marks as {mark}, within "
                    "the chosen split. It is read too; remove such rows if they are held out."
                )
            yield record

    def _read(self, read: Read, context: ReadContext) -> Iterator[tuple[RawRow, bool]]:
        """Yields each row, and whether its file or sheet has already made it part of the split."""
        own = replace(self.split)

        def choose_part(source: str, parts: list[str]) -> str:
            if self.split.is_found and len(parts) == 1:
                return parts[0]
            part = own.choose(source, parts, context.notices.append)
            self._has_parts |= own.is_found
            return part

        for record in read(replace(context, choose_split=choose_part)):
            yield record, self.split.is_found or own.is_found

    def _choose_marks(self, context: ReadContext) -> set[str]:
        split, silent = replace(self.split), replace(context, notices=[])
        rows = (row for read in self.reads for row in self._read(read, silent))
        counts = Counter(_mark(record) for record, is_found in rows if not is_found)
        is_named = (split.name or "").casefold() in counts.keys() - {""}
        kept = set(counts)
        if is_named or any(map(is_split_name, counts)):
            source = f"The split column of {self.path}"
            kept = split.choose_marks(source, list(counts), context.notices.append)
        if not (is_named or split.fits_unsplit_rows):
            if self._has_parts:
                return set()
            self.is_missing = True
            self.on_missing(context.notices)
        if not split.name and (others := [mark for mark in counts if mark not in kept]):
            listed = ", ".join(f"{counts[mark]:,} {mark or 'unmarked'}" for mark in others[:10])
            fix = f"Confirm that with {split.key}={max(kept)}, or set {split.key}={ALL}."
            context.notices.append(
                f"{self.path} has a split column: taking the {max(kept)} rows, and leaving out "
                f"{listed}, which get no row numbers. {split.advice(fix)}"
            )
        return kept


def _mark(record: RawRow) -> str:
    """Returns the split that a row says it belongs to, or ""."""
    for name, value in record.columns.items():
        if (column := normalise(name)) in _COLUMNS or column in _LOOSE_COLUMNS:
            mark = as_text(value).strip().casefold()
            if mark and (column in _COLUMNS or is_split_name(mark)):
                return mark
    return ""
