"""Shows a workbook's cell as Excel does, for the common number formats.

Excel stores a typed 007, 50% or 3/4/24 as a number and a format, so the format is needed to recover
the text. Any code that is not known here raises, because a near miss would be another number.
"""

import datetime as dt
import re
from decimal import ROUND_HALF_UP, Context, Decimal
from fractions import Fraction

_LITERAL = r'"[^"]*"|\\.|\[[^\]]*\]|[_*].'
_SECTION_PART = re.compile(rf"{_LITERAL}|.")
_DATE_PART = re.compile(rf"{_LITERAL}|AM/PM|y+|m+|d+|h+|s+|.", re.IGNORECASE)
_DIGITS = r"(?:[#0?][#0?,]*(?:\.[#0?]*)?|\.[#0?]+),*(?:E\+0+)?"
_NUMBER_PART = re.compile(rf"{_LITERAL}|General|{_DIGITS}|.", re.IGNORECASE)
_FRACTION = re.compile(r"#\\? (\?+)/(\?+|[1-9]\d*)")
_DURATION = re.compile(r"\[(h+)\]:mm(:ss)?", re.IGNORECASE)
_COLOUR = re.compile(r"\[(black|blue|cyan|green|magenta|red|white|yellow|color ?\d+)\]", re.I)
# A language other than English. Its names of months and days are not known here.
_FOREIGN = re.compile(r"\[\$-(?![0-9a-f]*09\]|en-)", re.IGNORECASE)
# These stand for the viewer's own format, or for another calendar or other digits.
_LOCAL = re.compile(r"\[\$[^\]-]*-(f[48]00|x-sys\w+|0*[2-9a-f][0-9a-f]{4,}|[^\]]*,\d+)\]", re.I)
_DATE_NAMES = {"yy": "%y", "yyyy": "%Y", "mmm": "%b", "mmmm": "%B", "ddd": "%a", "dddd": "%A"}
_ESCAPE = re.compile("_x([0-9A-Fa-f]{4})_")


class UnknownFormat(Exception):
    pass


def plain_text(value: object) -> str:
    """Returns a cell's value without any format."""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float):
        return f"{value:.15g}"
    if isinstance(value, dt.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else _ESCAPE.sub(lambda match: chr(int(match[1], 16)), str(value))


def displayed_text(value: object, number_format: str | None) -> str:
    """Formats a cell's value as Excel displays it under `number_format`."""
    # mm-dd-yy means the viewer's locale.
    if number_format in (None, "General", "@", "mm-dd-yy") or isinstance(value, bool | None):
        return plain_text(value)
    sections = [""]  # for positive numbers, negative numbers, zero and text
    for part in _SECTION_PART.findall(number_format or ""):
        if part == ";":
            sections.append("")
        else:
            sections[-1] += part
    if isinstance(value, str):
        parts = _SECTION_PART.findall(sections[-1])
        if "@" not in parts:
            return plain_text(value)
        return "".join(plain_text(value) if part == "@" else _literal(part) for part in parts)
    if "@" in _SECTION_PART.findall(sections[-1]) and len(sections) > 1:
        sections.pop()
    if _LOCAL.search(sections[0]) or re.search(r"\[[<>=]", number_format or ""):
        raise UnknownFormat
    if isinstance(value, int | float):
        if value < 0 and len(sections) > 1:
            return _format_number(-value, sections[1])
        return _format_number(value, sections[2 if value == 0 and len(sections) > 2 else 0])
    if isinstance(value, dt.timedelta):
        return _format_duration(value, sections[0])
    if isinstance(value, dt.time):
        value = dt.datetime.combine(dt.date.min, value)
    assert isinstance(value, dt.date)
    return _format_date(dt.datetime.fromisoformat(value.isoformat()), sections[0])


def _literal(part: str) -> str:
    """Returns the text that a literal part of a number format displays."""
    if part.startswith("[$"):  # a currency, as in [$€-407]
        return part[2:-1].split("-")[0]
    if _COLOUR.fullmatch(part):
        return ""
    # A bare letter may be a code. These two are none, as in 2.5x and in ISO's times.
    if part.startswith("[") or (
        len(part) == 1 and part.isascii() and part.isalnum() and part not in "xT"
    ):
        raise UnknownFormat
    if len(part) == 1:
        return part
    return {'"': part[1:-1], "\\": part[1:]}.get(part[0], "")


def _format_number(value: float, pattern: str) -> str:
    sign = "-" if value < 0 else ""
    if fraction := _FRACTION.fullmatch(pattern):
        return sign + _format_fraction(abs(value), fraction[2])
    parts = _NUMBER_PART.findall(pattern)
    digits = [part for part in parts if re.fullmatch(_DIGITS, part, re.IGNORECASE)]
    magnitude = abs(Decimal(str(value))) * 100 ** parts.count("%")
    if "/" in parts or "," in parts:
        raise UnknownFormat
    if len(digits) > 1:  # a mask, such as 000-0000
        if not re.fullmatch("#*0*#*", mask := "".join(digits)):
            raise UnknownFormat
        padded = f"{magnitude.to_integral_value(ROUND_HALF_UP):f}".lstrip("0")
        padded, pieces = padded.zfill(len(mask.lstrip("#"))), []
        for part in reversed(digits[1:]):
            pieces.append(padded[-len(part) :])
            padded = padded[: -len(part)]
        pieces.append(padded)
    else:
        pieces = [_format_digits(magnitude, part.upper()) for part in digits]
    if pieces and not re.search("[1-9]", "".join(pieces)):
        sign = ""  # it has been rounded to zero
    text = ""
    for part in parts:
        if part.casefold() in ("general", "@"):
            text += plain_text(abs(value))
        else:
            text += pieces.pop() if part in digits else _literal(part)
    if not text.strip():  # the format hides the value, which the row may well need
        raise UnknownFormat
    return sign + text.strip()


def _format_digits(magnitude: Decimal, pattern: str) -> str:
    mantissa, _, exponent = pattern.partition("E+")
    whole, _, decimals = mantissa.rstrip(",").partition(".")
    # Each comma after the last digit divides by a thousand.
    commas = len(mantissa) - len(mantissa.rstrip(",")) + len(whole) - len(whole.rstrip(","))
    magnitude, whole = magnitude.scaleb(-3 * commas), whole.rstrip(",")
    if exponent:
        if whole != "0" or decimals.strip("0"):
            raise UnknownFormat
        rounded = Context(len(decimals) + 1, ROUND_HALF_UP).plus(magnitude)
        power = rounded.adjusted() if rounded else 0
        return f"{rounded.scaleb(-power):.{len(decimals)}f}E{power:+0{len(exponent) + 1}}"
    rounded = magnitude.quantize(Decimal(10) ** -len(decimals), context=Context(400, ROUND_HALF_UP))
    left, _, right = f"{rounded:f}".partition(".")
    left = left.lstrip("0").zfill(whole.count("0"))
    if "," in whole:
        left = re.sub(r"(?<=\d)(?=(\d{3})+$)", ",", left)
    right = right.rstrip("0").ljust(decimals.count("0"), "0")
    return f"{left}.{right}" if right else left


def _format_fraction(value: float, denominator: str) -> str:
    """`denominator` is a number, or a question mark for each digit that it may have."""
    if denominator.isdecimal():
        size = int(denominator)
        whole, rest = divmod(int(value * size + 0.5), size)
    else:
        nearest = Fraction(value).limit_denominator(10 ** len(denominator) - 1)
        whole, rest = divmod(nearest.numerator, size := nearest.denominator)
    if not rest:
        return str(whole)
    return f"{whole} {rest}/{size}" if whole else f"{rest}/{size}"


def _format_duration(value: dt.timedelta, pattern: str) -> str:
    if not (found := _DURATION.fullmatch(pattern)) or value < dt.timedelta(0):
        raise UnknownFormat
    minutes, seconds = divmod(round(value.total_seconds()), 60)
    text = f"{minutes // 60:0{len(found[1])}}:{minutes % 60:02}"
    return f"{text}:{seconds:02}" if found[2] else text


def _format_date(moment: dt.datetime, pattern: str) -> str:
    parts = _DATE_PART.findall(pattern)
    codes = [part.lower() for part in parts]
    hour = (moment.hour - 1) % 12 + 1 if "am/pm" in codes else moment.hour
    numbers = {"m": moment.month, "d": moment.day, "h": hour, "s": moment.second}
    units = "".join(code[0] for code in codes if code[0] in "ymdhs")
    text, index = "", 0
    for part, code in zip(parts, codes, strict=True):
        if code in _DATE_NAMES or code == "am/pm":
            if code[0] != "y" and _FOREIGN.search(pattern):
                raise UnknownFormat
            text += moment.strftime(_DATE_NAMES.get(code, "%p"))
        elif code[0] in numbers and len(code) <= 2:
            # An m means minutes after hours or before seconds, and otherwise the month.
            is_minute = units[:index].endswith("h") or units[index + 1 :].startswith("s")
            number = moment.minute if code[0] == "m" and is_minute else numbers[code[0]]
            text += str(number).zfill(len(code))
        elif code[0] in "ymdhs":
            raise UnknownFormat
        else:
            text += _literal(part)
        index += code[0] in "ymdhs"
    return text
