"""Opens files as bytes or text, detecting their compression and their encoding."""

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
# UTF-32's little-endian mark starts with UTF-16's, so UTF-32 is tried first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_BLOCK = 2**20
_SAMPLE_BYTES = 100_000  # how much of the non-ASCII lines is enough to guess the encoding

# The code pages that Windows, Excel and old Macs use. Adding rarer ones would worsen the guess.
_LATIN_PAGES = ["cp1252", "cp1250", "cp1254", "cp1257", "cp850", "mac-roman"]
_OTHER_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "koi8-r"]
_OTHER_PAGES += ["cp932", "cp949", "gb18030", "big5", "euc-jp"]
# These bytes are accented letters on a Mac or under DOS. In cp1252 they are unassigned, or are
# characters that never follow a lower-case letter.
_NOT_WINDOWS = re.compile(rb"[a-z][\x81-\x83\x86-\x90\x9d\x9f]")


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """Opens a file, decompressing it if its content is gzip, bzip2 or xz."""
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
    """Opens a file as text in its own encoding. Every kind of line ending reads as a newline."""
    encoding = _detect_encoding(path, context)
    try:
        with open_bytes(path) as stream:
            yield io.TextIOWrapper(stream, encoding)
    except UnicodeError:
        raise UserError(
            f"{path}, line {_first_bad_line(path, encoding)}: this is not {encoding} text. "
            "Correct the line, or name the file's encoding with data.encoding."
        ) from None


def peek_text(path: Path) -> str:
    """Returns the start of a file, decoded just well enough to detect its format."""
    with open_bytes(path) as stream:
        head = stream.read(4096)
    return head.decode(_unicode_encoding(head) or "latin-1", errors="replace")


def guess_code_page(sample: bytes) -> str:
    """Guesses the legacy code page of text that is not UTF-8.

    chardet is unreliable on a few words, so this narrows its candidates and favours the most common
    one.
    """
    runs = list(map(len, re.findall(rb"[\x80-\xff]+", sample)))
    is_latin = sum(run for run in runs if run > 2) < sum(runs) / 3  # accented letters are isolated
    pages = _LATIN_PAGES if is_latin else [*_OTHER_PAGES, *_LATIN_PAGES[:2]]
    found = chardet.detect_all(sample, ignore_threshold=True, include_encodings=pages)
    scores = {(guess["encoding"] or "Windows-1252"): guess["confidence"] for guess in found}
    if is_latin and "Windows-1252" in scores:  # it is by far the most common
        western = scores["Windows-1252"]
        scores["Windows-1252"] = 0 if _NOT_WINDOWS.search(sample) else 1.5 * western + 0.01
    return max(scores, key=scores.__getitem__)


def _detect_encoding(path: Path, context: ReadContext) -> str:
    with open_bytes(path) as stream:
        if encoding := _unicode_encoding(stream.read(4096)) or context.encoding:
            return encoding
        stream.seek(0)
        sample = b""
        while len(sample) < _SAMPLE_BYTES and (
            block := stream.read(_BLOCK) + stream.readline(_BLOCK)
        ):
            if not block.isascii():
                sample += b"\n".join(line for line in block.splitlines() if not line.isascii())

    # Text in a code page is valid UTF-8 only by accident, so mostly valid text is damaged UTF-8.
    decoded = codecs.getincrementaldecoder("utf-8")("surrogateescape").decode(sample + b"\n")
    invalid = len(re.findall("[\udc80-\udcff]", decoded))
    if len(re.findall("[^\0-\x7f]", decoded)) - invalid >= invalid:
        return "utf-8"

    guess = guess_code_page(sample)
    text = sample.decode(guess, errors="replace")
    words = dict.fromkeys(word[:20] for word in text[:5000].split() if not word.isascii())
    context.notices.append(
        f"{path} is not UTF-8, and is read as {guess}: {' '.join(list(words)[:5])}. "
        "If that looks wrong, name its encoding with data.encoding."
    )
    return guess


def _unicode_encoding(head: bytes) -> str | None:
    """Returns the encoding that a byte-order mark or UTF-16's zero bytes reveal, if any."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    # UTF-16 stores an ASCII character with one zero byte, which reveals it even without a mark.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 16 + 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _first_bad_line(path: Path, encoding: str) -> int:
    codecs.register_error("cluster_ds.mark", lambda error: ("\udfff", error.end))
    with open_bytes(path) as stream:
        lines = io.TextIOWrapper(stream, encoding, errors="cluster_ds.mark")
        return next((number for number, line in enumerate(lines, 1) if "\udfff" in line), 1)
