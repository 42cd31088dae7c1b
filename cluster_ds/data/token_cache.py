"""The on-disk cache of tokenised rows, which every rank memory-maps."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import xxhash

from cluster_ds.data.cache_entries import TOKEN_FILES
from cluster_ds.data.examples import Example, Examples
from cluster_ds.data.truncation import Truncation
from cluster_ds.files import atomic_write

# Increase this whenever the same file would give different tokens. It is in every entry's name.
FORMAT_VERSION = 3
_INDEX_SCHEMA = pa.schema(
    {
        "row": pa.int64(),
        "tokens": pa.int64(),
        "digest": pa.uint64(),
        "source": pa.string(),
        "source_row": pa.int64(),
        "category": pa.string(),
    }
)


@dataclass
class RowCounts:
    read: int = 0
    usable: int = 0
    skipped_empty: int = 0
    skipped_no_response: int = 0
    skipped_by_template: int = 0  # `apply_chat_template` refuses them
    skipped_incomplete: int = 0  # a part of them would not appear in their tokens
    skipped_by_verdict: int = 0  # the user asked for that, so they do not count as lost
    truncated: int = 0
    duplicates: int = 0
    sequences: int = 0  # of the usable rows

    @property
    def lost(self) -> int:
        return self.read - self.skipped_by_verdict - self.usable

    def __str__(self) -> str:
        text = f"{self.read:,} rows read, {self.usable:,} usable"
        if self.sequences > self.usable:
            text += f" as {self.sequences:,} sequences"
        text += (
            f" ({self.truncated:,} truncated, {self.duplicates:,} duplicates); skipped "
            f"{self.skipped_empty:,} empty, {self.skipped_no_response:,} with no response token "
            "left after truncation"
        )
        if self.skipped_by_template:
            text += f", {self.skipped_by_template:,} that the template refuses"
        if self.skipped_incomplete:
            text += f", {self.skipped_incomplete:,} that would lose a part"
        if self.skipped_by_verdict:
            text += f", {self.skipped_by_verdict:,} that data.columns.verdict does not mark as good"
        return text


@dataclass
class ReadReport:
    """The counts, warnings and other facts gathered while reading. It is stored as report.json."""

    template: str
    prompt: str | None = None
    template_text: str | None = None
    counts: RowCounts = field(default_factory=RowCounts)
    truncation: Truncation = field(default_factory=Truncation)
    # Each has its name, entry, shapes, unused columns, and the rows that were read and are usable.
    sources: list[dict[str, Any]] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    largest_token: int = 0
    # A hash of the rows' content. The file format, the template and the tokenizer do not affect it.
    digest: str = ""
    reread: int = 0  # the rows from which format 1 read other content, and so took another hash
    corrected: int = 0  # the same, for format 2


@dataclass(frozen=True)
class TokenCacheEntry:
    folder: Path
    examples: Examples
    index: pa.Table  # one row for each example
    report: ReadReport

    @classmethod
    def open(cls, folder: Path) -> "TokenCacheEntry | None":
        """Memory-maps the entry in `folder`. Returns None if it is missing or damaged."""
        try:
            if (folder / "checksum").read_text() != _checksum(folder):
                return None
            fields = json.loads((folder / "report.json").read_text())
            fields["counts"] = RowCounts(**fields["counts"])
            fields["truncation"] = Truncation(**fields.get("truncation", {}))
            report = ReadReport(**fields)
            index = pa.ipc.open_file(pa.memory_map(str(folder / "index.arrow"))).read_all()
            lengths = index["tokens"].to_numpy()
            input_ids = _memory_map(folder / "input_ids.bin", "<i4")
            trained = _memory_map(folder / "trained.bin", "?")
            cuts = _memory_map(folder / "cuts.bin", "<i8")
        except (OSError, ValueError, TypeError, KeyError):
            return None
        starts, rows = lengths.cumsum() - lengths, index["row"].to_numpy()
        examples = Examples(input_ids, trained, starts, lengths, rows, cuts)
        return cls(folder.resolve(), examples, index, report)

    @property
    def row_hashes(self) -> np.ndarray:
        return self.index["digest"].to_numpy()


class EntryWriter:
    """Appends examples to the files of a new cache entry."""

    def __init__(self, report: ReadReport, files: list[Any]) -> None:
        self._report = report
        self._input_ids, self._trained, self._cuts, self._index = files
        self._n_tokens = 0

    def add(self, rows: list[tuple[Example, str, int, str]]) -> None:
        """Appends rows, each given as (example, source name, row within that source, category)."""
        entries = []
        for example, source, source_row, category in rows:
            self._input_ids.write(example.input_ids.astype("<i4").tobytes())
            self._trained.write(example.trained.tobytes())
            if example.cuts:
                self._cuts.write((self._n_tokens + np.array(example.cuts, dtype="<i8")).tobytes())
            length, row_hash = len(example.trained), example.content_hash
            self._n_tokens += length
            values = (example.row, length, row_hash, source, source_row, category or None)
            entries.append(dict(zip(_INDEX_SCHEMA.names, values, strict=True)))
            self._report.largest_token = max(
                self._report.largest_token, int(example.input_ids.max())
            )
        self._index.write_table(pa.Table.from_pylist(entries, _INDEX_SCHEMA))


@contextmanager
def write_entry(folder: Path, report: ReadReport) -> Iterator[EntryWriter]:
    """Yields a writer for a new entry, which appears at `folder` only once it is complete.

    `report` is saved last, so the caller can fill it in while writing.
    """
    with atomic_write(folder) as tmp:
        tmp.mkdir()
        with (
            (tmp / "input_ids.bin").open("wb") as input_ids,
            (tmp / "trained.bin").open("wb") as trained,
            (tmp / "cuts.bin").open("wb") as cuts,
            pa.ipc.new_file(str(tmp / "index.arrow"), _INDEX_SCHEMA) as index,
        ):
            yield EntryWriter(report, [input_ids, trained, cuts, index])
        with pa.ipc.open_file(str(tmp / "index.arrow")) as written:
            row_hashes = written.read_all()["digest"]
            report.counts.duplicates = len(row_hashes) - len(row_hashes.unique())
        (tmp / "report.json").write_text(json.dumps(asdict(report)))
        (tmp / "checksum").write_text(_checksum(tmp))


def _checksum(folder: Path) -> str:
    hasher = xxhash.xxh3_128()
    for name in TOKEN_FILES:
        with (folder / name).open("rb") as file:
            while chunk := file.read(2**20):
                hasher.update(chunk)
    return hasher.hexdigest()


def _memory_map(path: Path, dtype: str) -> np.ndarray:
    is_empty = path.stat().st_size == 0
    return np.empty(0, dtype) if is_empty else np.asarray(np.memmap(path, dtype, mode="c"))
