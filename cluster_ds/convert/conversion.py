"""A conversion in progress: the peer's keys that are left, our keys so far, and the notes."""

import math
import reprlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from cluster_ds.errors import UserError

# Returns a value in our type, or raises a ValueError that says what is wanted.
Reader = Callable[[Any], Any]
NOT_SUPPORTED, NOT_NEEDED = "Not supported", "Not needed here"
TURNED_OFF = "The file turns it off."
_FOLDERS_ABOVE = 5
_EMPTY: tuple[object, ...] = (None, "", [], {})


def number(value: Any) -> float:
    """YAML 1.1 takes 2e-5 for text, and the peers read it as a number all the same."""
    if type(value) in (int, float, str):
        with suppress(ValueError, OverflowError):
            if 0 <= (read := float(value)) < math.inf:
                return int(read) if read.is_integer() else read
    raise ValueError("a number of at least 0")


def whole(value: Any) -> int:
    if not isinstance(read := number(value), int):
        raise ValueError("a whole number")
    return read


def switch(value: Any) -> bool:
    if reprlib.repr(value).strip("'").lower() not in ("true", "false", "0", "1"):
        raise ValueError("true or false")
    return str(value).lower() in ("true", "1")


def text(value: Any) -> str:
    if isinstance(value, list | dict):
        raise ValueError("a single value")
    return str(value)


def names(value: Any) -> list[str]:
    items = value if isinstance(value, list) else text(value).split(",")
    return [name for item in items if (name := text(item).strip())]


def mapping(value: Any) -> dict[Any, Any]:
    if not isinstance(value, dict):
        raise ValueError("a section of keys with values")
    return value


def as_given(value: Any) -> Any:
    return value


class Table(NamedTuple):
    """What becomes of the keys that need no code. A reason's keys are patterns, between spaces."""

    same: Mapping[str, tuple[str, Reader]] = {}  # our key for each
    not_needed: Mapping[str, str] = {}
    not_supported: Mapping[str, str] = {}


@dataclass
class Conversion:
    path: Path
    peer: str
    workers: int | None  # that the peer's job ran on, if the user has said
    is_sharded: bool = False  # whether the peer shards it by another means than DeepSpeed
    has_adapter: bool = False  # whether it goes on from one
    values: dict[str, Any] = field(default_factory=dict)
    origins: dict[str, str] = field(default_factory=dict)  # the peer's key behind each of ours
    batch: str = ""  # how the global batch came about
    facts: list[str] = field(default_factory=list)  # what was read or assumed
    differences: list[str] = field(default_factory=list)  # that no single key causes
    left_out: dict[tuple[str, str], list[str]] = field(default_factory=dict)  # by kind and reason

    def set(self, ours: str, value: Any, origin: str | None = None) -> None:
        """Without `origin`, the value is what the peer does by default."""
        self.values[ours] = value
        if origin:
            self.origins[ours] = ", ".join(filter(None, (self.origins.get(ours), origin)))

    def unset(self, ours: str, kind: str, reason: str) -> None:
        del self.values[ours]
        if origin := self.origins.pop(ours, None):
            self.leave_out(kind, origin, reason)

    def leave_out(self, kind: str, key: str, reason: str) -> None:
        keys = self.left_out.setdefault((kind, reason), [])
        if key not in keys:
            keys.append(key)

    def names(self, key: str) -> bool:
        """Whether the file or the notes name one of the peer's keys."""
        carried = (origin.split(", ") for origin in self.origins.values())
        return any(key in keys for keys in (*carried, *self.left_out.values()))

    def refuse(self, job: str) -> NoReturn:
        raise UserError(
            f"{self.path} is for {job}, and cluster_ds does only supervised tuning of text."
        )

    def find(self, relative: str | Path) -> Path | None:
        """The peers resolve a path from where they are run, which is often above the file."""
        folders = [Path(), *self.path.resolve().parents[:_FOLDERS_ABOVE]]
        for folder in folders:
            with suppress(OSError, RuntimeError):  # the text may be no valid path
                if (path := folder / Path(relative).expanduser()).is_file():
                    return path
        return None


class Keys:
    """A section of the peer's file. Each key is taken out once, and `finish` names the rest."""

    def __init__(self, job: Conversion, content: dict[Any, Any], prefix: str = "") -> None:
        self.job, self._prefix = job, prefix
        self._left = {str(key): value for key, value in content.items()}
        self._taken_but_off: list[str] = []

    def name(self, key: str) -> str:
        return self._prefix + key

    def peek(self, key: str) -> Any:
        return self._left.get(key)

    def take(self, key: str, read: Reader = as_given, default: Any = None) -> Any:
        """An empty key gives `default`, and stays for `finish` to name."""
        if self._left.get(key) in _EMPTY:
            return default
        if not (value := self._left.pop(key)):
            self._taken_but_off.append(key)
        try:
            return read(value)
        except ValueError as wanted:
            raise UserError(
                f"In {self.job.path}, {self.name(key)} is {reprlib.repr(value)}. Give {wanted}."
            ) from None

    def is_on(self, key: str) -> bool:
        """Takes a switch that is on. One that is off stays for `finish` to name."""
        return bool(self.peek(key)) and self.take(key, switch)

    def matching(self, *prefixes: str) -> list[str]:
        return [key for key, value in self._left.items() if value and key.startswith(prefixes)]

    def section(self, key: str) -> "Keys":
        return Keys(self.job, self.take(key, mapping, {}), f"{self.name(key)}.")

    def carry(self, key: str, ours: str, read: Reader, default: Any = None) -> None:
        if (value := self.take(key, read)) is not None:
            self.job.set(ours, value, self.name(key))
        elif default is not None:
            self.job.set(ours, default)

    def not_supported(self, key: str, reason: str) -> None:
        self.job.leave_out(NOT_SUPPORTED, self.name(key), reason)

    def not_needed(self, key: str, reason: str) -> None:
        self.job.leave_out(NOT_NEEDED, self.name(key), reason)

    def carry_same(self, *tables: Table) -> None:
        for table in tables:
            for key, (ours, read) in table.same.items():
                self.carry(key, ours, read)

    def finish(self, *tables: Table) -> None:
        for key, value in self._left.items():
            if value in _EMPTY:
                self.not_needed(key, "The file leaves it empty.")
            elif reason := _reason_for(key, [table.not_needed for table in tables]):
                self.not_needed(key, reason)
            elif not value:
                self.not_needed(key, TURNED_OFF)
            else:
                reason = _reason_for(key, [table.not_supported for table in tables])
                self.not_supported(key, reason or "No key here does the same.")
        for key in self._taken_but_off:
            if not self.job.names(self.name(key)):
                self.not_needed(key, TURNED_OFF)


def _reason_for(key: str, tables: list[Mapping[str, str]]) -> str | None:
    for table in tables:
        for reason, patterns in table.items():
            if any(fnmatchcase(key, pattern) for pattern in patterns.split()):
                return reason
    return None
