"""Opens a file through its compression, and text in the encoding that it was saved in.

Guesses the legacy code page of text that is not UTF-8.
"""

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

import chardet

from cluster_ds.data.rows.raw_row import ReadContext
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

# What Windows, Excel and old Macs save in. Rarer ones would only make the guess worse.
_LATIN = ["cp1252", "cp1250", "cp1254", "cp1257", "cp850", "mac-roman"]
_OTHER = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "koi8-r"]
_OTHER += ["cp932", "cp949", "gb18030", "big5", "euc-jp"]
# Accented letters on a Mac or under DOS; in cp1252, signs that never follow a small letter.
_NOT_WINDOWS = re.compile(rb"[a-z][\x81-\x83\x86-\x90\x9d\x9f]")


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
def open_text(path: Path, context: ReadContext) -> Iterator[TextIO]:
    """Every kind of line ending reads as a newline."""
    encoding = _encoding(path, context)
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


def _encoding(path: Path, context: ReadContext) -> str:
    with open_bytes(path) as stream:
        if encoding := _marked_encoding(stream.read(4096)) or context.encoding:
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
    context.notices.append(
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


def guess_code_page(evidence: bytes) -> str:
    """chardet needs more than a few words to be sure, so it is given the odds beforehand."""
    runs = list(map(len, re.findall(rb"[\x80-\xff]+", evidence)))
    is_latin = sum(run for run in runs if run > 2) < sum(runs) / 3  # accents come singly
    pages = _LATIN if is_latin else [*_OTHER, *_LATIN[:2]]
    found = chardet.detect_all(evidence, ignore_threshold=True, include_encodings=pages)
    odds = {(guess["encoding"] or "Windows-1252"): guess["confidence"] for guess in found}
    if is_latin and "Windows-1252" in odds:  # by far the commonest
        western = odds["Windows-1252"]
        odds["Windows-1252"] = 0 if _NOT_WINDOWS.search(evidence) else 1.5 * western + 0.01
    return max(odds, key=odds.__getitem__)
