"""Measures a JSON value from its text, block by block, without parsing it."""

import re

import numpy as np

from cluster_ds.data.rows import raw_row
from cluster_ds.errors import UserError

_LONGEST_ESCAPE = 12  # a surrogate pair
_LONG_KEY = 64
_DEPTH_OF_ROWS = 2  # how deep the rows of a wrapped table lie
_END_OF_NUMBER = re.compile(r"[^\w.+-]")
_QUOTE, _BACKSLASH, _COMMA, _COLON, _OPEN, _CLOSE, _ZERO = b'"\\,:{}0'
_LOWER = 0x20  # setting this bit turns [ and ] into { and }, and capitals into small letters


class JsonSize:
    """The size of a value so far. A value that passes here is counted exactly once it is parsed."""

    def __init__(self, depth: int = 0, counts_text: bool = True) -> None:
        """`depth` is the number of the value's brackets that are open where its text starts."""
        self.depth, self.characters, self.values = depth, 0, 0
        self._counts_text = counts_text
        self._length = self._keys = self._deepest = 0
        self._in_string = self._in_escape = False

    def problem(self, location: str) -> UserError | None:
        """Returns the error for the limit that the value has passed, if any."""
        if self._deepest > raw_row.MAX_NESTING + _DEPTH_OF_ROWS + 1:
            return raw_row.too_deep(location)
        if self.values > raw_row.MAX_ROW_VALUES:
            return raw_row.too_many_values(location)
        limit = raw_row.MAX_ROW_CHARACTERS
        # A row's keys do not count as its text, but they are among `characters`.
        allowed = limit + min(limit, _LONG_KEY * self._keys)
        too_long = self._length > (_LONGEST_ESCAPE + 0.5) * limit
        if too_long or (self._counts_text and self.characters > allowed):
            return raw_row.too_large(location)
        return None

    def add(self, text: str) -> int | None:
        """Counts the next text. If the value ends in it, returns the index after its end."""
        if not text:
            return None
        if not (self.depth or self._in_string or text[0] in '[{"'):
            found = _END_OF_NUMBER.search(text)
            self.characters += found.start() if found else len(text)
            return found.start() if found else None
        codes = self._without_escaped_quotes(text)
        quotes = codes == _QUOTE
        end = None
        if self._in_string and not quotes.any():
            self.characters += len(codes)
        elif self.depth or (not self._in_string and text[0] != '"'):
            end = self._add_structure(codes, quotes)
        else:  # the value is a string
            closing = np.flatnonzero(quotes)[0 if self._in_string else 1 :]
            end = int(closing[0]) + 1 if len(closing) else None
            self.characters += (end or len(codes)) - int(np.count_nonzero(quotes[:end]))
            self._in_string = end is None
        self.characters -= _saved_by_escapes(codes[:end])
        self._length += end or len(codes)
        return end

    def _without_escaped_quotes(self, text: str) -> np.ndarray:
        """Returns a byte for each character, with escaped quotes and backslashes blanked out."""
        data = text.encode("ascii", "replace")
        if self._in_escape:
            data = b"_" + data[1:]
        codes = np.frombuffer(data, np.uint8)
        if b"\\" in data:
            slashes = codes[:-1] == _BACKSLASH
            if (slashes & (codes[1:] == _BACKSLASH)).any():
                codes = np.frombuffer(data.replace(b"\\\\", b"\\_"), np.uint8)
                slashes = codes[:-1] == _BACKSLASH
            if (escaped := slashes & (codes[1:] == _QUOTE)).any():
                codes = codes.copy()
                codes[1:] += escaped
        self._in_escape = bool(codes[-1] == _BACKSLASH)
        return codes

    def _add_structure(self, codes: np.ndarray, quotes: np.ndarray) -> int | None:
        inside = _running_parity(quotes, self._in_string)
        outside = codes * (~inside).view(np.uint8)
        opens, closes = (outside | _LOWER) == _OPEN, (outside | _LOWER) == _CLOSE
        steps = (opens.view(np.int8) - closes.view(np.int8)).compress(brackets := opens | closes)
        depths = steps.cumsum(dtype=np.int32) + self.depth
        end = None
        if len(depths) and depths.min() <= 0:
            last = int(np.argmax(depths <= 0))
            end, depths = int(np.flatnonzero(brackets)[last]) + 1, depths[: last + 1]
        if len(depths):
            self.depth = int(depths[-1])
            self._deepest = max(self._deepest, int(depths.max()))
        self._in_string = end is None and bool(inside[-1])

        def count(mask: np.ndarray) -> int:
            return int(np.count_nonzero(mask[:end]))

        self.characters += count(inside & ~quotes) + count(outside - _ZERO < 10)
        self.values += count(outside == _COMMA) + count(opens[:-1] & ~closes[1:])
        self._keys += count(outside == _COLON)
        return end


def _running_parity(marks: np.ndarray, start: bool) -> np.ndarray:
    """Returns `np.logical_xor.accumulate(marks) ^ start`, but works on eight marks at a time."""
    ones = np.uint64(0x0101010101010101)
    words = np.zeros(-(-len(marks) // 8), "<u8")
    words.view(bool)[: len(marks)] = marks
    words[0] ^= np.uint64(start)
    words *= ones  # each byte now holds the sum of the marks up to it in its word
    words[1:] ^= (np.bitwise_xor.accumulate(words[:-1] >> np.uint64(56)) & np.uint64(1)) * ones
    return (words & ones).view(bool)[: len(marks)]


def _saved_by_escapes(codes: np.ndarray) -> int:
    """Returns how many fewer characters the escapes stand for than they take, or slightly more."""
    slashes = codes == _BACKSLASH
    if not slashes.any():
        return 0
    by_number = slashes[:-1] & (codes[1:] == ord("u"))
    digits = codes | _LOWER
    # \ud800 to \udbff is the first half of a character.
    is_half = (digits[2:-1] == ord("d")) & (digits[3:] >= ord("8")) & (digits[3:] <= ord("b"))
    halves = by_number[:-2] & is_half
    saved = np.count_nonzero(slashes) + 4 * np.count_nonzero(by_number) + np.count_nonzero(halves)
    return int(saved) + 5 * bool(slashes[-3:].any())  # the last may go on in the next text
