"""How a key is declared, and the functions that work on any dataclass of settings."""

import codecs
import copy
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import asdict, dataclass, field, fields, is_dataclass
from functools import cache, reduce
from typing import Any, NamedTuple, TypeVar, cast

T = TypeVar("T")

AUTO = "auto"


class Rule(NamedTuple):
    """A check of a single value. A value of None is never checked."""

    accepts: Callable[[Any], bool]
    wanted: str  # completes the sentence "Give …" in the error message


class Need(NamedTuple):
    """A condition on a job's whole `Config`, without which the job does not use a key."""

    is_met: Callable[[Any], bool]
    advice: str  # completes the sentence "It counts with …", and names overrides that meet it


@dataclass(frozen=True)
class Setting:
    """What the schema says about a key, apart from its type."""

    default: Any
    doc: str  # its row in docs/configuration.md
    rule: Rule | None = None
    needs: Sequence[Need] = ()
    # False if the key changes only where or how fast the work is done. A run may then resume with
    # another value, and a report does not tell runs apart by it.
    affects_result: bool = True
    in_model_card: bool = True
    # True for a whole number that is `auto` unless the user sets it. A job replaces `auto` before
    # it loads the model. The dataclass holds `default`, which serves code that plans no job.
    has_auto: bool = False
    # True for a number that a job finds from its plan if the user sets `auto`, which is no default.
    is_tunable: bool = False
    # False for a key that is newer than a cache. Entries then keep their names unless it is set.
    default_in_cache_key: bool = True
    # What a run did whose release lacked the key, if a job would now do otherwise.
    before: Any = None


def setting(
    default: Any, doc: str, rule: Rule | None = None, needs: Sequence[Need] = (), **flags: Any
) -> Any:
    """Declares a key as a dataclass field. `flags` are those of `Setting`."""
    metadata = {"setting": Setting(default, doc, rule, needs, **flags)}
    if isinstance(default, dict):
        return field(default_factory=default.copy, metadata=metadata)
    return field(default=default, metadata=metadata)


def local_setting(
    default: Any, doc: str, rule: Rule | None = None, needs: Sequence[Need] = ()
) -> Any:
    """Declares a key that says nothing about how the model was trained, such as a folder."""
    return setting(default, doc, rule, needs, affects_result=False, in_model_card=False)


@cache
def settings_of(schema: type, prefix: str = "") -> dict[str, Setting]:
    """Returns every key that `schema` declares, by its dotted name."""
    found: dict[str, Setting] = {}
    for entry in fields(schema):
        if isinstance(entry.type, type) and is_dataclass(entry.type):
            found |= settings_of(entry.type, f"{prefix}{entry.name}.")
        else:
            found[prefix + entry.name] = entry.metadata["setting"]
    return found


def auto_keys(schema: type, tunable: bool = False) -> list[str]:
    """Returns the keys whose default is `auto`, and with `tunable` also those that accept it."""
    declared = settings_of(schema).items()
    return [key for key, each in declared if each.has_auto or (tunable and each.is_tunable)]


def flatten(settings: Any, prefix: str = "") -> dict[str, Any]:
    """Returns the values of nested settings by their dotted keys."""
    flat: dict[str, Any] = {}
    for entry in fields(settings):
        key, value = prefix + entry.name, getattr(settings, entry.name)
        flat |= flatten(value, f"{key}.") if is_dataclass(value) else {key: value}
    return flat


def for_cache_key(section: Any) -> dict[str, Any]:
    """Returns a section's values as a dict, for naming a cache entry."""
    values, schema = asdict(section), cast(type, type(section))
    for key, declared in settings_of(schema).items():
        if not declared.default_in_cache_key and values[key] == declared.default:
            del values[key]
    return values


def dotted(values: dict[Any, Any], whole: Collection[str] = (), prefix: str = "") -> dict[str, Any]:
    """Returns nested mappings by their dotted keys. The keys in `whole` keep their mappings."""
    flat: dict[str, Any] = {}
    for name, value in values.items():
        key = f"{prefix}{name}"
        opens = isinstance(value, dict) and value and key not in whole
        for leaf, item in (dotted(value, whole, f"{key}.") if opens else {key: value}).items():
            if leaf in flat:
                raise ValueError(f"{leaf} is set twice")
            flat[leaf] = item
    return flat


def nested(values: dict[Any, Any]) -> dict[str, Any]:
    """Returns dotted keys as nested mappings. It does not look into the values."""
    tree: dict[str, Any] = {}
    for key, value in values.items():
        *sections, name = str(key).split(".")
        node = reduce(lambda node, section: node.setdefault(section, {}), sections, tree)
        node[name] = node.get(name, {}) | value if isinstance(value, dict) else value
    return tree


def with_overrides(settings: T, values: dict[str, Any]) -> T:
    """Returns a copy of `settings` in which the dotted keys of `values` are replaced."""
    settings = copy.deepcopy(settings)
    for key, value in values.items():
        *sections, name = key.split(".")
        setattr(reduce(getattr, sections, settings), name, value)
    return settings


def from_dict(schema: type[T], values: dict[str, Any]) -> T:
    """Reads the settings that a run stored. A key added since takes the value that it ran by."""
    settings: Any = schema()
    for entry in fields(settings):
        if entry.name in values:
            default, value = getattr(settings, entry.name), values[entry.name]
            stored = from_dict(type(default), value) if is_dataclass(default) else value
            setattr(settings, entry.name, stored)
        elif (declared := entry.metadata.get("setting")) and declared.before is not None:
            setattr(settings, entry.name, declared.before)
    return settings


def format_value(value: Any) -> str:
    """Writes a value as a user would type it in an override."""
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{format_value(item)}" for key, item in value.items()) + "}"
    return f"[{','.join(map(str, value))}]" if isinstance(value, list) else str(value)


def one_of(choices: Collection[object]) -> Rule:
    return Rule(lambda value: value in choices, "one of " + ", ".join(map(str, choices)))


def at_least(bound: float) -> Rule:
    return Rule(lambda value: bound <= value < math.inf, f"a number of at least {bound}")


def auto_or(rule: Rule) -> Rule:
    return Rule(lambda value: value == AUTO or rule.accepts(value), f"{rule.wanted}, or auto")


def auto_or_whole(rule: Rule) -> Rule:
    return Rule(
        lambda value: value == AUTO or (type(value) is int and rule.accepts(value)),
        f"auto, or a whole number: {rule.wanted.removeprefix('a number of ')}",
    )


def as_list(names: Any) -> list[str]:
    """Returns no, one or several names as a list. Hydra parses a folder called 2024 as a number."""
    return [] if names is None else list(map(str, names if isinstance(names, list) else [names]))


def is_name_or_list(value: object) -> bool:
    """Numbers count as names, because Hydra reads a folder called 2024 as one."""
    names = value if isinstance(value, list) else [value]
    return bool(names) and all(isinstance(name, str | int | float) and name != "" for name in names)


def _is_rows_or_file(value: object) -> bool:
    if isinstance(value, str):
        return bool(value)
    rows = value if isinstance(value, list) else [value]
    return all(type(row) is int and row >= 0 for row in rows)


def _is_encoding(name: str) -> bool:
    try:
        codecs.lookup(name)
        "".encode(name)
    except LookupError:
        return False
    return True


PATHS = Rule(
    is_name_or_list, "a file, folder, pattern or hub id, or a list of them such as [a.json,b.csv]"
)
ROW_NUMBERS = Rule(_is_rows_or_file, "a list of row numbers from 0 up, such as [3,17], or one file")
ENCODING = Rule(_is_encoding, "a text encoding such as utf-8, cp1252 or shift_jis")
SHARE = Rule(lambda value: 0 < value <= 1, "a share above 0 and at most 1")
FROM_0_TO_1 = Rule(lambda value: 0 <= value <= 1, "a number from 0 to 1")
BELOW_ONE = Rule(lambda value: 0 <= value < 1, "a number from 0 to below 1")
POSITIVE = Rule(lambda value: 0 < value < math.inf, "a number above 0")
SEED = Rule(lambda value: 0 <= value < 2**32, f"a whole number from 0 to {2**32 - 1}")
NOT_EMPTY = Rule(bool, "a value that is not empty")
