"""Detects a file's format, and hands the file to that format's reader."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from cluster_ds.data.formats.arrow_rows import read_arrow, read_parquet
from cluster_ds.data.formats.csv_rows import TOP_CHARACTERS, read_csv
from cluster_ds.data.formats.encodings import (
    COMPRESSED_SUFFIXES,
    detect_encoding,
    open_bytes,
    open_text,
)
from cluster_ds.data.formats.json_rows import read_json
from cluster_ds.data.formats.text_rows import read_text
from cluster_ds.data.formats.text_sniffing import holds_json, holds_table, looks_tab_separated
from cluster_ds.data.formats.xlsx_rows import read_xlsx
from cluster_ds.data.rows.raw_row import RawRow, ReadContext
from cluster_ds.errors import UserError

_JSON = (".json", ".jsonl", ".ndjson")
_TABLE = (".csv", ".tsv")
BINARY_SUFFIXES = (".parquet", ".arrow", ".xlsx", ".xlsm")
SUFFIXES = (*_JSON, *_TABLE, *BINARY_SUFFIXES)
_MARKDOWN = (".md", ".markdown")
TEXT_SUFFIXES = (".txt", ".text", *_MARKDOWN)
_BY_MAGIC = {
    b"PAR1": read_parquet,
    b"ARROW1": read_arrow,
    b"\xff\xff\xff\xff": read_arrow,
    b"PK\x03\x04": read_xlsx,
}


def format_suffix(path: Path) -> str:
    """Returns the file's suffix, ignoring compression: `.csv` for `rows.csv.gz`."""
    compressed = path.suffix.lower() in COMPRESSED_SUFFIXES
    return Path(path.stem if compressed else path.name).suffix.lower()


def read_file(path: Path, context: ReadContext) -> Iterator[RawRow]:
    """Returns the file's rows. The name decides only between JSON, CSV and plain text."""
    with open_bytes(path) as stream:
        head = stream.read(4096)
    for magic, reader in _BY_MAGIC.items():
        if head.startswith(magic):
            return reader(path, context)
    encoding = detect_encoding(path, context.encoding, context.notices)
    context = replace(context, encoding=encoding)
    text, suffix = head.decode(encoding, errors="replace"), format_suffix(path)
    if text.startswith("version https://git-lfs"):
        raise UserError(f"{path} is a Git LFS pointer, not the data. Run `git lfs pull`.")
    # The two magic numbers are those of OLE (old or encrypted Excel files) and Zstandard.
    if "\0\0" in text or head.startswith((b"\xd0\xcf\x11\xe0", b"\x28\xb5\x2f\xfd")):
        raise UserError(
            f"{path} is in a binary format that is not read, or is encrypted. "
            "Save it as JSON Lines, CSV, Parquet or xlsx."
        )
    if suffix in TEXT_SUFFIXES:
        return _read_text_file(path, context)
    if suffix in _JSON or (suffix not in _TABLE and text.lstrip().startswith(("[", "{"))):
        return read_json(path, context)
    return read_csv(path, context)


def _read_text_file(path: Path, context: ReadContext) -> Iterator[RawRow]:
    """Reads a file that is named as text. Many programs export JSON and tables under such names."""
    with open_text(path, context.encoding) as stream:
        top = stream.read(TOP_CHARACTERS)
    if holds_json(top):
        return read_json(path, context)
    if holds_table(top, format_suffix(path) in _MARKDOWN, context):
        return read_csv(path, context)
    if looks_tab_separated(top):
        context.notices.append(
            f"{path} is read as plain text, though its lines are divided by tabs. If it is a "
            "table, give it a header, and name its columns with data.columns.*."
        )
    return read_text(path, context)
