"""Opens files as bytes or text, detecting their compression and their encoding."""

import bz2
import codecs
import gzip
import io
import itertools
import lzma
import re
import zlib
from collections import deque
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
_SAMPLE_REACH = 2**25  # how far past the first such line the others are looked for

# The code pages that Windows, Excel and old Macs use. Adding rarer ones would worsen the guess.
_LATIN_PAGES = ["cp1252", "cp1250", "cp1254", "cp1257", "cp850", "mac-roman"]
_OTHER_PAGES = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "koi8-r"]
_OTHER_PAGES += ["cp932", "cp949", "gb18030", "big5", "euc-jp"]
# These bytes are accented letters on a Mac or under DOS. In cp1252 they are unassigned, or are
# characters that never follow a lower-case letter.
_NOT_WINDOWS = re.compile(rb"[a-z][\x81-\x83\x86-\x90\x9d\x9f]")


@contextmanager
def open_bytes(path: Path, decompress: bool = True) -> Iterator[IO[bytes]]:
    """Opens a file, decompressing it if its content is gzip, bzip2 or xz."""
    try:
        opener = (decompress and _decompressor(path)) or open
        with opener(path, "rb") as stream:
            yield stream
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "strerror", None) or first_line(error)
        raise UserError(f"{path} cannot be read: {cause}. Check it, or copy it again.") from None


def is_compressed(path: Path) -> bool:
    """Returns whether `open_bytes` decompresses the file, so that seeking in it is slow."""
    return _decompressor(path) is not None


@contextmanager
def open_text(path: Path, context: ReadContext) -> Iterator[TextIO]:
    """Opens a file as text in its own encoding. Every kind of line ending reads as a newline."""
    with open_bytes(path) as stream:
        encoding = _unicode_encoding(stream.read(4096)) or context.encoding
        stream.seek(0)
        detecting = _AsUtf8(stream, path, context)
        try:
            source: Any = stream if encoding else io.BufferedReader(detecting, 2**16)
            yield io.TextIOWrapper(source, encoding or "utf-8")
        except UnicodeError:
            encoding = encoding or detecting.encoding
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


class _AsUtf8(io.RawIOBase):
    """Converts text of unknown encoding to UTF-8 as it is read.

    Every candidate encoding agrees on ASCII, so the guess waits for the first other byte. Finding
    that byte beforehand could take a pass over the whole file.
    """

    def __init__(self, stream: IO[bytes], path: Path, context: ReadContext) -> None:
        self.encoding = "utf-8"
        self._blocks = filter(None, self._convert(stream, path, context))
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        rest = self._rest or memoryview(next(self._blocks, b""))
        count = min(len(buffer), len(rest))
        buffer[:count], self._rest = rest[:count], rest[count:]
        return count

    def _convert(self, stream: IO[bytes], path: Path, context: ReadContext) -> Iterator[bytes]:
        blocks = iter(lambda: stream.read(_BLOCK) + stream.readline(_BLOCK), b"")
        for first in blocks:
            if not first.isascii():
                break
            yield first
        else:
            return
        ahead: deque[bytes] = deque()
        sample = b""
        for block in itertools.chain([first], blocks):
            ahead.append(block)
            if not block.isascii():
                sample += b"\n".join(line for line in block.splitlines() if not line.isascii())
            if len(sample) >= _SAMPLE_BYTES or sum(map(len, ahead)) >= _SAMPLE_REACH:
                break
        self.encoding = _guess_encoding(sample, path, context)
        rest = itertools.chain((ahead.popleft() for _ in range(len(ahead))), blocks)
        if self.encoding == "utf-8":
            yield from rest
        else:
            yield from map(str.encode, codecs.iterdecode(rest, self.encoding))


def _decompressor(path: Path) -> Callable[..., Any] | None:
    with path.open("rb") as file:
        head = file.read(8)
    return next((opener for magic, opener in _COMPRESSIONS.items() if re.match(magic, head)), None)


def _guess_encoding(sample: bytes, path: Path, context: ReadContext) -> str:
    # Text in a code page is valid UTF-8 only by accident, so mostly valid text is damaged UTF-8.
    valid = sample.decode(errors="ignore")
    invalid = len(sample) - len(valid.encode())
    if len(valid) - len(valid.encode("ascii", "ignore")) >= invalid:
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
        text, line = io.TextIOWrapper(stream, encoding, errors="cluster_ds.mark"), 1
        while block := text.read(2**16):
            before, mark, _ = block.partition("\udfff")
            line += before.count("\n")
            if mark:
                return line
    return 1
