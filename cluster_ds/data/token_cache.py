"""The on-disk cache of tokenised rows, which every rank memory-maps.

An entry holds one source, or several that belong together. A job's entries are mapped side by side,
so that their tokens form one array and none is copied.
"""

import io
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import xxhash

from cluster_ds.data.cache_entries import CONTENTS, TOKEN_FILES
from cluster_ds.data.examples import Examples
from cluster_ds.data.mapped_files import map_side_by_side
from cluster_ds.data.read_report import ReadReport

# It is in every entry's name. Increase it with `TOKENISATION`, or when an entry's files change.
FORMAT_VERSION = 4


@dataclass(frozen=True)
class StoredEntry:
    """An entry whose files are whole."""

    name: str
    folder: Path  # on another node, that of a copy
    checksum: str
    report: ReadReport

    @classmethod
    def read(cls, folder: Path) -> "StoredEntry | None":
        """Returns None if the entry in `folder` is missing or damaged."""
        try:
            if (checksum := (folder / "checksum").read_text()) != checksum_of(folder):
                return None
            report = ReadReport.from_json(json.loads((folder / "report.json").read_text()))
        except (OSError, ValueError, TypeError, KeyError):
            return None
        return cls(folder.name, folder.resolve(), checksum, report)

    @property
    def is_visible(self) -> bool:
        """Whether this process sees the files that another has checked."""
        try:
            return (self.folder / "checksum").read_text() == self.checksum
        except OSError:
            return False

    @property
    def has_contents(self) -> bool:
        """An entry of format 3 has none."""
        return (self.folder / CONTENTS).exists()

    def content_lines(self) -> Iterator[bytes]:
        return lines_in(pa.OSFile(str(self.folder / CONTENTS)))


@dataclass(frozen=True)
class TokenisedRows:
    """The rows of one or more entries."""

    entries: tuple[str, ...]  # their names
    examples: Examples
    index: pa.Table  # for each example: digest, source_row, and source and category as dictionaries
    report: ReadReport
    contents: np.ndarray  # the hash of each row that was read, usable or not

    @classmethod
    def of(
        cls, entries: Sequence[StoredEntry], report: ReadReport, contents: np.ndarray
    ) -> "TokenisedRows":
        """Memory-maps the entries. `report` is that of all of them."""
        folders = [entry.folder for entry in entries]
        input_ids, offsets = map_side_by_side([each / "input_ids.bin" for each in folders], "<i4")
        trained, _ = map_side_by_side([each / "trained.bin" for each in folders], "?")
        tables, starts, rows, cuts, first_row = [], [], [], [], 0
        for entry, offset in zip(entries, offsets, strict=True):
            table = pa.ipc.open_file(pa.memory_map(str(entry.folder / "index.arrow"))).read_all()
            lengths = table["tokens"].to_numpy()
            tables.append(table)
            starts.append(offset + lengths.cumsum() - lengths)
            rows.append(first_row + table["row"].to_numpy())
            cuts.append(offset + np.fromfile(entry.folder / "cuts.bin", "<i8"))
            first_row += entry.report.counts.read
        index = pa.concat_tables(tables).drop_columns("row")
        for name in "source", "category":  # format 3 has plain strings
            position = index.column_names.index(name)
            index = index.set_column(position, name, index[name].dictionary_encode())
        index = index.combine_chunks()
        arrays = np.concatenate(starts), index["tokens"].to_numpy(), np.concatenate(rows)
        examples = Examples(input_ids, trained, *arrays, np.concatenate(cuts))
        return cls(tuple(entry.name for entry in entries), examples, index, report, contents)

    @property
    def row_hashes(self) -> np.ndarray:
        return self.index["digest"].to_numpy()


def lines_in(compressed: pa.NativeFile) -> Iterator[bytes]:
    with io.BufferedReader(pa.CompressedInputStream(compressed, "zstd"), 2**20) as stream:
        yield from stream


def checksum_of(folder: Path) -> str:
    hasher = xxhash.xxh3_128()
    for name in (*TOKEN_FILES, CONTENTS) if (folder / CONTENTS).exists() else TOKEN_FILES:
        with (folder / name).open("rb") as file:
            while chunk := file.read(2**20):
                hasher.update(chunk)
    return hasher.hexdigest()
