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

from cluster_ds.errors import UserError, first_line

COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")
_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_DETECTION_BYTES = 2**25  # how much of a file decides its encoding
_UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"]
_UNICODE += ["utf-32", "utf-32-le", "utf-32-be"]
# The code pages that Windows, Excel, DOS and old Macs use. Rarer ones would worsen the guess.
# Without Latin-1, chardet often takes English in Windows-1252 for DOS.
_CODE_PAGES = ["cp1252", "latin-1", "cp1250", "cp1254", "cp1257", "cp850", "mac-roman"]
_CODE_PAGES += ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "koi8-r"]
_CODE_PAGES += ["cp932", "cp949", "gb18030", "big5", "euc-jp"]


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


def detect_encoding(path: Path, named: str | None, notices: list[str]) -> str:
    """Returns a text file's encoding. A guessed code page adds a warning to `notices`.

    `named` is `data.encoding`. It yields to a byte-order mark and to UTF-16 and UTF-32, so that one
    setting serves a folder of mixed files.
    """
    with open_bytes(path) as stream:
        sample = stream.read(_DETECTION_BYTES)
    is_whole = len(sample) < _DETECTION_BYTES
    if b"\0" not in sample[:4096]:  # UTF-16 and UTF-32 cannot be cut into lines as bytes
        sample = _top_and_foreign_lines(sample)
    found = chardet.detect(
        sample,
        max_bytes=_DETECTION_BYTES,
        include_encodings=_UNICODE + _CODE_PAGES,
        prefer_superset=True,
    )
    encoding = found["encoding"] or "utf-8"
    if encoding.lower().startswith(("utf-8-sig", "utf-16", "utf-32")):
        return encoding.lower()
    if named:
        return named
    if encoding == "utf-8" or _is_mostly_utf8(sample, is_whole):
        return "utf-8"
    text = sample.decode(encoding, errors="replace")[:5000]
    words = dict.fromkeys(word[:20] for word in text.split() if not word.isascii())
    notices.append(
        f"{path} is not UTF-8, and is read as {encoding}: {' '.join(list(words)[:5])}. "
        "If that looks wrong, name its encoding with data.encoding."
    )
    return encoding


@contextmanager
def open_text(path: Path, encoding: str | None) -> Iterator[TextIO]:
    """Opens a file as text, in UTF-8 by default. Every kind of line ending reads as a newline."""
    encoding = encoding or "utf-8"
    with open_bytes(path) as stream:
        try:
            yield io.TextIOWrapper(stream, encoding)
        except UnicodeError:
            raise UserError(
                f"{path}, line {_first_bad_line(path, encoding)}: this is not {encoding} text. "
                "Correct the line, or name the file's encoding with data.encoding."
            ) from None


def _decompressor(path: Path) -> Callable[..., Any] | None:
    with path.open("rb") as file:
        head = file.read(8)
    return next((opener for magic, opener in _COMPRESSIONS.items() if re.match(magic, head)), None)


def _top_and_foreign_lines(content: bytes) -> bytes:
    """Returns the first lines, which show the language, and then those that are not ASCII.

    chardet judges a code page by the first 16 kB that it is given, whatever its `max_bytes`.
    """
    lines = io.BytesIO(content)
    top = lines.read(256) + lines.readline()
    return top + b"".join(line for line in lines if not line.isascii())


def _is_mostly_utf8(sample: bytes, is_whole: bool) -> bool:
    """Returns whether `sample` is UTF-8 but for some damage, which reading then reports by line.

    chardet would name a code page for one bad byte, and so garble all the other text.
    """
    valid, decoded_bytes = codecs.utf_8_decode(sample, "ignore", is_whole)
    invalid_bytes = decoded_bytes - len(valid.encode())
    valid_non_ascii = len(valid) - len(valid.encode("ascii", "ignore"))
    return valid_non_ascii >= invalid_bytes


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
