"""Opens a file through its compression, and text in the encoding that it was saved in."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, TextIO

from cluster_ds.data.code_pages import guess_code_page
from cluster_ds.data.record import Reading
from cluster_ds.errors import UserError, first_line

COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")
_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_BLOCK = 2**20
_EVIDENCE = 100_000  # bytes of lines that are not ASCII


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    try:
        with path.open("rb") as file:
            head = file.read(8)
        opener = next((f for magic, f in _COMPRESSIONS.items() if re.match(magic, head)), open)
        with opener(path, "rb") as stream:
            yield stream
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or first_line(error)
        raise UserError(f"{path} cannot be read: {cause}. Check it, or copy it again.") from None


@contextmanager
def open_text(path: Path, reading: Reading) -> Iterator[TextIO]:
    """Every kind of line ending reads as a newline."""
    encoding = _encoding(path, reading)
    try:
        with open_bytes(path) as stream:
            yield io.TextIOWrapper(stream, encoding)
    except UnicodeError:
        raise UserError(
            f"{path}, line {_first_bad_line(path, encoding)}: this is not {encoding} text. "
            "Correct the line, or name the file's encoding with data.encoding."
        ) from None


def peek_text(path: Path) -> str:
    """The start of a file, good enough to tell its format by."""
    with open_bytes(path) as stream:
        head = stream.read(4096)
    return head.decode(_marked_encoding(head) or "latin-1", errors="replace")


def _encoding(path: Path, reading: Reading) -> str:
    with open_bytes(path) as stream:
        if encoding := _marked_encoding(stream.read(4096)) or reading.encoding:
            return encoding
        stream.seek(0)
        evidence = b""
        while len(evidence) < _EVIDENCE and (
            block := stream.read(_BLOCK) + stream.readline(_BLOCK)
        ):
            if not block.isascii():
                evidence += b"\n".join(line for line in block.splitlines() if not line.isascii())

    # Text in a code page is valid UTF-8 only by accident, so mostly valid text is damaged UTF-8.
    decoded = codecs.getincrementaldecoder("utf-8")("surrogateescape").decode(evidence + b"\n")
    invalid = len(re.findall("[\udc80-\udcff]", decoded))
    if len(re.findall("[^\0-\x7f]", decoded)) - invalid >= invalid:
        return "utf-8"

    guess = guess_code_page(evidence)
    text = evidence.decode(guess, errors="replace")
    words = dict.fromkeys(word[:20] for word in text[:5000].split() if not word.isascii())
    reading.notices.append(
        f"{path} is not UTF-8, and is read as {guess}: {' '.join(list(words)[:5])}. "
        "If that looks wrong, name its encoding with data.encoding."
    )
    return guess


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero halves of its ASCII characters.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 16 + 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _first_bad_line(path: Path, encoding: str) -> int:
    codecs.register_error("cluster_ds.mark", lambda error: ("\udfff", error.end))
    with open_bytes(path) as stream:
        lines = io.TextIOWrapper(stream, encoding, errors="cluster_ds.mark")
        return next((number for number, line in enumerate(lines, 1) if "\udfff" in line), 1)
