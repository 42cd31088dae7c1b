"""Opens a text file in the encoding that it was saved in."""

import codecs
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from cluster_ds.errors import UserError

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


@contextmanager
def open_text(path: Path, encoding: str | None) -> Iterator[TextIO]:
    """A byte-order mark decides; without one, `encoding` does, and then UTF-8."""
    try:
        with path.open("rb") as raw:
            encoding = _marked_encoding(raw.read(4)) or encoding or "utf-8"
        with path.open(encoding=encoding) as stream:
            yield stream
    except UnicodeError:
        raise UserError(
            f"{path}, line {_first_bad_line(path, encoding)}: this is not {encoding} text. Save "
            "the file as UTF-8, or name its encoding, as in data.encoding=cp1252."
        ) from None
    except OSError as error:
        raise UserError(f"{path} cannot be read: {error.strerror}. Check the path.") from None


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of its first, ASCII, character.
    if len(head) > 1 and head[:2].count(0) == 1:
        return "utf-16-le" if head[0] else "utf-16-be"
    return None


def _first_bad_line(path: Path, encoding: str | None) -> int:
    with path.open(encoding=encoding, errors="replace") as stream:
        return next((number for number, line in enumerate(stream, 1) if "\ufffd" in line), 1)
