"""Reads and writes single overrides in Hydra's grammar, and explains those that cannot be used."""

import difflib
import os
import shlex
from collections.abc import Collection

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import IntervalSweep, Override, Quote, QuotedString
from hydra.errors import HydraException

from cluster_ds.config.fields import settings_of
from cluster_ds.config.schema import DROP_KEYS, Config
from cluster_ds.errors import UserError, first_line


def quoted(text: str, quote: Quote = Quote.single) -> str:
    """Quotes `text` so that Hydra's override grammar reads it as one string."""
    return QuotedString(text, quote).with_quotes()


def as_override(value: object) -> str:
    """Writes `value` so that Hydra reads it back as it is."""
    if isinstance(value, str | os.PathLike):
        return quoted(os.fspath(value))
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}:{as_override(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{','.join(map(as_override, value))}]"
    return "null" if value is None else str(value)


def key_of(text: str) -> str:
    return text.partition("=")[0].lstrip("+~")


def is_for_hydra(text: str) -> bool:
    return key_of(text).startswith(("hydra.", "hydra/"))


def mapping_of(key: str) -> str | None:
    """If `key` is one name within a key that holds a mapping, returns that key."""
    mappings = (k for k, entry in settings_of(Config).items() if isinstance(entry.default, dict))
    return next((mapping for mapping in mappings if key.startswith(f"{mapping}.")), None)


def parse_override(text: str) -> Override:
    try:
        return OverridesParser.create().parse_override(text)
    except HydraException:
        if "=" not in text:
            raise UserError(f"{text} is not an override. Write it as KEY=VALUE.") from None
        raise UserError(f"Hydra cannot parse {text}. Quote the value: {_quoting(text)}") from None


def expand_sweep(text: str) -> list[str]:
    """Returns `[text]`, or an override for each value of a sweep. An interval gives its ends."""
    override, key = parse_override(text), text.partition("=")[0]
    if not override.is_sweep_override():
        return [text]
    if is_for_hydra(text):
        raise UserError(
            f"{text} sweeps over a setting of Hydra's own. Give one value, or quote it: "
            f"{_quoting(text)}"
        )
    if isinstance(interval := override.value(), IntervalSweep):
        return [f"{key}={end}" for end in (interval.start, interval.end)]
    try:
        values = [f"{key}={value}" for value in override.sweep_string_iterator()]
    except (HydraException, AssertionError):
        values = []
    if not values:
        raise UserError(f"{text} lists no values to sweep. Write them out, as in {key}=A,B.")
    return values


def needs_multirun(text: str) -> str:
    key, _, value = text.partition("=")
    if key in DROP_KEYS:
        return f"{text} has several values. Add -m to sweep, or write '{key}=[{value}]' for all."
    as_list = f"write [{value}] to use them together, " if key.endswith("path") else ""
    return f"{text} has several values. Add -m to sweep, {as_list}or quote it: {_quoting(text)}"


def wrong_value(text: str, error: BaseException) -> str:
    return f"{text} cannot be used: {first_line(error).rstrip('.')}. Correct the value."


def unknown_key(key: str) -> str:
    keys = list(settings_of(Config))
    if within := [known for known in keys if known.startswith(f"{key}.")]:
        return f"{key} is a section, not a key. Set one of {', '.join(within)}."
    leaf = key.rpartition(".")[2]
    depth = min((known.count(".") for known in keys if known.endswith(f".{leaf}")), default=0)
    near = difflib.get_close_matches(key, keys, n=1, cutoff=0.75) or [
        known for known in keys if known.endswith(f".{leaf}") and known.count(".") == depth
    ]
    advice = f"Did you mean {' or '.join(near)}?" if near else "`--cfg job` lists the keys."
    return f"{key} is not a known key. {advice}"


def did_you_mean(key: str, keys: Collection[str]) -> str:
    return "".join(f" Did you mean {k}?" for k in difflib.get_close_matches(key, keys, n=1))


def _quoting(text: str) -> str:
    key, _, value = text.partition("=")
    return shlex.quote(f"{key}={quoted(value, Quote.double)}")
