"""What it costs to refuse a file with one huge row, beyond a normal start of `cluster-ds inspect`.

A row of a text format is refused before it is read whole, and has 2 GB. A row of Parquet, Arrow or
xlsx is refused once its library has read it, and has 200 MB. The files are written one at a time to
a temporary folder, which needs 2 GB.
"""

import argparse
import bz2
import functools
import gzip
import itertools
import json
import lzma
import re
import statistics
import subprocess
import sys
import time
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
from openpyxl.xml.constants import ARC_CONTENT_TYPES, SHARED_STRINGS, SHEET_MAIN_NS

from benchmarks.support import harness

Writer = Callable[[Path, int], None]  # takes the file, and the size of its row in bytes

_CHUNK = 2**23
_GOOD = 100  # rows before the huge one
_LINES = "".join(json.dumps({"text": f"Row {n}."}) + "\n" for n in range(_GOOD))
_ITEMS = _LINES.replace("\n", ",")
_TURN = '{"role": "user", "content": "a"}, '
_COMPRESS: dict[str, Callable[[bytes], bytes]] = {
    ".gz": gzip.compress,
    ".bz2": bz2.compress,
    ".xz": lzma.compress,
}

# A child process inherits its parent's peak RSS, so a small process launches the command.
_AS_CHILD = """import resource, subprocess, sys
subprocess.call([sys.executable, *sys.argv[1:]], stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss)"""


def repeated(head: str, unit: str, tail: str, size: int) -> Iterator[bytes]:
    chunk = unit.encode() * (_CHUNK // len(unit.encode()))
    return itertools.chain([head.encode()], [chunk] * (size // len(chunk)), [tail.encode()])


def save(path: Path, chunks: Iterable[bytes]) -> None:
    """Compresses each chunk as a stream of its own, so that equal chunks cost only once."""
    compress = functools.lru_cache(2)(_COMPRESS.get(path.suffix, bytes))
    with path.open("wb") as file:
        file.writelines(map(compress, chunks))


def text(head: str, unit: str, tail: str) -> Writer:
    return lambda path, size: save(path, repeated(head, unit, tail, size))


def workbook(part: str, head: str, unit: str, tail: str) -> Writer:
    """Returns a writer that appends to the sheet's rows, or to a table of shared strings."""

    def write(path: Path, size: int) -> None:
        book = openpyxl.Workbook()
        for cell in ["text", *(f"Row {n}." for n in range(_GOOD))]:
            book.active.append([cell])
        book.save(path)
        with zipfile.ZipFile(path) as small:
            parts = {name: small.read(name).decode() for name in small.namelist()}
        parts["xl/sharedStrings.xml"] = f'<sst xmlns="{SHEET_MAIN_NS}"></sst>'
        listed = f'<Override PartName="/xl/sharedStrings.xml" ContentType="{SHARED_STRINGS}"/>'
        parts[ARC_CONTENT_TYPES] = parts[ARC_CONTENT_TYPES].replace("</Types>", listed + "</Types>")
        if part == "sharedStrings":
            sheet = "xl/worksheets/sheet1.xml"
            row = '<row><c t="s"><v>0</v></c></row>'
            parts[sheet] = parts[sheet].replace("</sheetData>", row + "</sheetData>")
        name = next(name for name in parts if part in name)
        before, *after = re.split("(?=</sheetData>|</sst>)", parts.pop(name))
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for other, content in parts.items():
                archive.writestr(other, content)
            with archive.open(name, "w", force_zip64=True) as file:
                file.writelines(repeated(before + head, unit, tail + "".join(after), size))

    return write


def long_string(size: int) -> Any:
    offsets = np.append(np.arange(_GOOD + 1), size).astype(np.int32)
    buffers = map(pa.py_buffer, (offsets, np.full(size, ord("a"), np.uint8)))
    return pa.StringArray.from_buffers(_GOOD + 1, *buffers)


def many_numbers(size: int) -> Any:
    count = size // 8
    return pa.ListArray.from_arrays([*range(_GOOD + 1), count], np.zeros(count, np.int64))


def table(column: Callable[[int], Any], save_table: Callable[[Any, Path], None]) -> Writer:
    def write(path: Path, size: int) -> None:
        plain = path.with_name("plain")
        save_table(pa.table({"text": column(size)}), plain)
        if path.suffix not in _COMPRESS:
            plain.rename(path)
            return
        with plain.open("rb") as file:
            save(path, iter(lambda: file.read(_CHUNK), b""))
        plain.unlink()

    return write


def parquet(codec: str) -> Callable[[Any, Path], None]:
    return functools.partial(pq.write_table, compression=codec, write_statistics=False)


def arrow(codec: str | None, new: Any = pa.ipc.new_file) -> Callable[[Any, Path], None]:
    def write(rows: Any, path: Path) -> None:
        with new(path, rows.schema, options=pa.ipc.IpcWriteOptions(compression=codec)) as writer:
            writer.write(rows)

    return write


_ONE_STRING = text(_LINES + '{"text": "', "a", '"}')
_INLINE = '<row><c t="inlineStr"><is><t>', "</t></is></c></row>"
CASES: list[tuple[str, str, Writer]] = [
    *((f"jsonl{end}", "one string", _ONE_STRING) for end in ("", *_COMPRESS)),
    ("jsonl.gz", "one string, in the first row", text('{"text": "', "a", '"}\n' + _LINES)),
    ("jsonl.gz", "emoji", text(_LINES + '{"text": "', "🙂", '"}')),
    *(
        (f"jsonl{end}", "escaped emoji", text(_LINES + '{"text": "', r"\ud83d\ude42", '"}'))
        for end in _COMPRESS
    ),
    ("jsonl.gz", "turns, in the first row", text('{"messages": [', _TURN, "{}]}\n" + _LINES)),
    ("jsonl.gz", "token ids, in the first row", text('{"input_ids": [', "7,", "7]}\n" + _LINES)),
    ("jsonl.gz", "nesting", text(_LINES + '{"text": ', "[", "")),
    ("json.gz", "empty lists, in an array", text(f'[{_ITEMS}{{"text": [', "[],", "[]]}]")),
    ("json.gz", "one string, in an object", text(f'{{"data": [{_ITEMS}{{"text": "', "a", '"}]}')),
    (
        "json.gz",
        "turns, in an object",
        text(f'{{"data": [{_ITEMS}{{"messages": [', _TURN, "{}]}]}"),
    ),
    *((f"csv{end}", "one cell", text("id,text\n1,a\n2,", "a", "\n")) for end in _COMPRESS),
    ("csv.gz", "quotes", text('id,text\n1,a\n2,"', '""', '"\n')),
    ("csv.gz", "empty cells", text("id,text\n1,a\n2,", ",", "\n")),
    ("tsv.gz", "one cell", text("id\ttext\n1\ta\n2\t", "🙂", "\n")),
    ("tsv.gz", "lines in one cell", text('id\ttext\n1\ta\n2\t"', "a\n", '"\n')),
    ("txt.gz", "one line", text("A title\n\n", "word ", "\n")),
    *(
        ("parquet", f"one string, {codec}", table(long_string, parquet(codec)))
        for codec in ("snappy", "zstd")
    ),
    ("parquet", "numbers", table(many_numbers, parquet("snappy"))),
    ("parquet.gz", "one string", table(long_string, parquet("none"))),
    ("arrow", "one string", table(long_string, arrow(None))),
    ("arrow", "one string, lz4", table(long_string, arrow("lz4"))),
    ("arrow", "numbers, zstd", table(many_numbers, arrow("zstd", pa.ipc.new_stream))),
    ("arrow.gz", "one string", table(long_string, arrow(None))),
    ("xlsx", "an inline string", workbook("sheet1", _INLINE[0], "a", _INLINE[1])),
    ("xlsx", "escaped emoji", workbook("sheet1", _INLINE[0], "&#128578;", _INLINE[1])),
    ("xlsx", "a shared string", workbook("sharedStrings", "<si><t>", "a", "</t></si>")),
]


def inspect(path: Path, model: str) -> tuple[np.ndarray, str]:
    """Returns the seconds, CPU seconds and peak MB of the command, and what it complained of."""
    with harness.scratch() as cache:
        settings = [f"model.name={model}", f"data.path='{path}'", f"cache_dir='{cache}'"]
        argv = [sys.executable, "-c", _AS_CHILD, "-m", "cluster_ds", "inspect", *settings]
        start = time.perf_counter()
        done = subprocess.run(argv, capture_output=True, text=True, check=True)
        seconds = time.perf_counter() - start
    cpu_seconds, kilobytes = map(float, done.stdout.split())
    return np.array([seconds, cpu_seconds, kilobytes * 1024 / 1e6]), done.stderr


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", default="distilbert/distilgpt2", help="for its tokenizer")
    parser.add_argument("--bytes", type=int, help="the size of the row, in every format")
    parser.add_argument("--only", default="", help="a pattern for the file's ending and content")
    arguments = parser.parse_args()
    with harness.scratch() as folder:
        (small := folder / "small.jsonl").write_text(_LINES)
        starts = [inspect(small, arguments.model)[0] for _ in range(3)]
        normal = np.array([statistics.median(figures) for figures in zip(*starts, strict=True)])
        harness.print_header("file", "the row", "MB on disk", "seconds", "CPU seconds", "peak MB")
        harness.print_row("a normal start", "", "", *(f"{figure:.1f}" for figure in normal))
        for ending, content, write in CASES:
            if not re.search(arguments.only, f"{ending} {content}"):
                continue
            is_binary = ending.startswith(("parquet", "arrow", "xlsx"))
            usual_size = 200_000_000 if is_binary else 2_000_000_000
            write(path := folder / f"rows.{ending}", arguments.bytes or usual_size)
            figures, complaint = inspect(path, arguments.model)
            if "this row" not in complaint:
                sys.exit(f"{path.name} with {content} was not refused for its row:\n{complaint}")
            seconds, cpu_seconds, megabytes = figures - normal
            extra = f"{seconds:+.1f}", f"{cpu_seconds:+.1f}", f"{megabytes:+.0f}"
            harness.print_row(ending, content, f"{path.stat().st_size / 1e6:,.1f}", *extra)
            path.unlink()


if __name__ == "__main__":
    main()
