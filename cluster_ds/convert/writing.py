"""Writes a conversion as a config file and as notes. The peer's text stays text in both."""

import re
import textwrap
from collections.abc import Iterator
from typing import Any

import yaml

from cluster_ds.config import Config
from cluster_ds.config.fields import nested, settings_of
from cluster_ds.config.user_files import literal
from cluster_ds.console import printable
from cluster_ds.convert.conversion import NOT_NEEDED, NOT_SUPPORTED, Conversion

_WIDTH = 100
_PLAIN = re.compile(r"[A-Za-z./][\w./-]*", re.ASCII)


def config_file(job: Conversion) -> str:
    header = [f"Converted from {job.path.name}, a config file of {job.peer}."]
    header += filter(None, [job.batch])
    if keys := [k for (kind, _), ks in job.left_out.items() if kind == NOT_SUPPORTED for k in ks]:
        header.append(f"Not supported, as the notes explain: {', '.join(dict.fromkeys(keys))}.")
    lines = [line for text in header for line in _wrapped(text, "# ", "# ")]
    lines.append("selection: full  # every row; to try fewer, see docs/migrating.md")
    sections: list[str] = []
    for key in filter(job.values.__contains__, settings_of(Config)):
        *parents, name = key.split(".")
        for depth, parent in enumerate(parents):
            if parents[: depth + 1] != sections[: depth + 1]:
                lines.append(f"{'  ' * depth}{parent}:")
        sections = parents
        value = nested(job.values[key]) if key == "zero.options" else job.values[key]
        origin = job.origins.get(key, f"{job.peer}'s default")
        lines.append(f"{'  ' * len(parents)}{name}: {_as_yaml(value)}  # {_one_line(origin)}")
    return "".join(f"{line}\n" for line in lines)


def notes(job: Conversion) -> str:
    return "".join(f"{line}\n" for line in _note_lines(job))


def _note_lines(job: Conversion) -> Iterator[str]:
    for fact in filter(None, (job.batch, *job.facts)):
        yield from _wrapped(fact)
    groups: dict[str, list[str]] = {NOT_NEEDED: [], "Done otherwise here": job.differences}
    groups[NOT_SUPPORTED] = []  # last, where a terminal still shows it
    for (kind, reason), keys in job.left_out.items():
        groups[kind].append(f"{', '.join(keys)}: {reason}")
    for heading, items in groups.items():
        if items:
            yield f"\n{heading}:"
        for item in dict.fromkeys(items):
            yield from _wrapped(item, "  - ", "    ")


def _as_yaml(value: Any) -> str:
    """Returns one line, in which nothing is an interpolation."""
    if isinstance(value, str) and _PLAIN.fullmatch(value) and yaml.safe_load(value) == value:
        return value
    if isinstance(value, list):
        return f"[{', '.join(map(_as_yaml, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{_as_yaml(str(k))}: {_as_yaml(v)}' for k, v in value.items())}}}"
    if isinstance(value, bool | int | float | None):
        return yaml.safe_dump(value).partition("\n")[0]
    quoted = yaml.safe_dump(literal(str(value)), default_style='"', allow_unicode=True, width=2**31)
    return quoted.rstrip("\n")


def _one_line(text: str) -> str:
    return printable(" ".join(text.split()))


def _wrapped(text: str, first: str = "", later: str = "") -> list[str]:
    return textwrap.wrap(
        _one_line(text),
        _WIDTH,
        initial_indent=first,
        subsequent_indent=later,
        break_long_words=False,
        break_on_hyphens=False,
    )
