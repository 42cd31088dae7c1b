"""Sorts a command line into flags, config files and overrides.

An override may come in any of the forms that `wandb agent` writes, such as `--key=value`.
"""

import argparse
import ast
import json
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from cluster_ds.config.fields import dotted
from cluster_ds.config.overrides import as_override, key_of, parse_override, quoted
from cluster_ds.errors import UserError

CONFIG_SUFFIXES = (".yaml", ".yml", ".json")
_MISSING_FLAGS = {"--info", "-i", "--hydra-help", "--shell-completion", "-sc"}
_MISSING_FLAGS |= {"--experimental-rerun"}


def parse_arguments(prog: str, argv: Sequence[str]) -> argparse.Namespace:
    """Parses the command line of `train`, `select`, `inspect` or `doctor`."""
    parser = new_parser(prog, f"`{prog} --cfg job` lists every key with its value.")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("-m", "--multirun", action="store_true", help="sweep over KEY=A,B,…")
    mode.add_argument("-r", "--run", action="store_true", help="run one job of a file's sweep")
    parser.add_argument(
        "-c", "--cfg", choices=["job", "hydra", "all"], help="print the configuration and stop"
    )
    parser.add_argument("-p", "--package", metavar="SECTION", help="print only this part of it")
    # Hydra needs this flag to resolve what it prints, which is always done here.
    parser.add_argument("--resolve", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("--select-only", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("--compare", action="store_true", help=argparse.SUPPRESS)
    # A submitted job gets its number, the overrides that a sweeper chose, and the sweep's start.
    parser.add_argument("--job", type=int, help=argparse.SUPPRESS)
    parser.add_argument("--trial", type=json.loads, help=argparse.SUPPRESS)
    parser.add_argument("--now", type=float, default=time.time(), help=argparse.SUPPRESS)
    arguments = parse(parser, argv)
    if arguments.package and not arguments.cfg:
        raise UserError("--package says which part --cfg prints. Add --cfg job.")
    return arguments


def new_parser(
    prog: str,
    epilog: str,
    metavar: str = "FILE.yaml|KEY=VALUE",
    about: str = "your config file, and Hydra overrides, which win over it",
) -> argparse.ArgumentParser:
    """Returns a parser of what every command takes."""
    parser = argparse.ArgumentParser(prog=prog, allow_abbrev=False, epilog=epilog)
    parser.add_argument("overrides", nargs="*", metavar=metavar, help=about)
    parser.add_argument(
        "-cd", "--config-dir", metavar="DIR", help="look for config groups here too"
    )
    parser.add_argument("-cp", "--config-path", metavar="DIR", help="folder of your config file")
    parser.add_argument("-cn", "--config-name", metavar="NAME", help="its name; config unless set")
    parser.add_argument("--local_rank", "--local-rank", help=argparse.SUPPRESS)
    return parser


def parse(
    parser: argparse.ArgumentParser, argv: Sequence[str], texts: Sequence[str] = ()
) -> argparse.Namespace:
    """Returns the flags, with `files` and `overrides`. Values of the keys in `texts` stay as is."""
    flags = set(parser._option_string_actions)
    is_sweep = bool({"-m", "--multirun"} & set(argv))
    arguments = parser.parse_intermixed_args(list(_as_overrides(argv, flags, is_sweep, texts)))
    arguments.files = [word for word in arguments.overrides if is_config_file(word)]
    arguments.overrides = [word for word in arguments.overrides if word not in arguments.files]
    return arguments


def is_config_file(word: str) -> bool:
    """A path may hold `=`, as the folders of a sweep do."""
    with suppress(OSError):  # a long override is no valid name
        return word.lower().endswith(CONFIG_SUFFIXES) and ("=" not in word or Path(word).is_file())
    return False


def _as_overrides(
    argv: Sequence[str], flags: set[str], is_sweep: bool, texts: Sequence[str]
) -> Iterator[str]:
    under_agent, words = "WANDB_SWEEP_ID" in os.environ, list(argv)
    while words:
        word = words.pop(0)
        name = word.partition("=")[0]
        if name in _MISSING_FLAGS:
            raise UserError(f"Hydra's {name} is not offered. --cfg all prints the configuration.")
        if name in flags:
            yield word
        elif word.startswith("{"):
            yield from _from_json(word)
        elif word.startswith("--") and word != "--":
            if "=" not in word:
                has_value = words and not words[0].startswith("--") and words[0] not in flags
                word += f"={words.pop(0)}" if has_value else "=true"
            is_text = key_of(word[2:]) in texts
            yield from [word[2:]] if is_text else _from_python(word[2:], is_sweep)
        elif under_agent and "=" in word and not is_config_file(word) and key_of(word) not in texts:
            yield from _from_python(word, is_sweep)
        else:
            yield word


def _from_json(word: str) -> list[str]:
    try:
        return [f"{key}={as_override(value)}" for key, value in dotted(json.loads(word)).items()]
    except ValueError as error:
        raise UserError(f"{word} is not JSON: {error}. Write it as KEY=VALUE.") from None


def _from_python(text: str, is_sweep: bool) -> list[str]:
    """Rewrites an override whose value Python's `str` wrote: None, a dict or unquoted text."""
    key, _, typed = text.partition("=")
    with suppress(ValueError, SyntaxError, TypeError):
        if isinstance(value := ast.literal_eval(typed), dict | list | None):
            return [f"{name}={as_override(item)}" for name, item in dotted({key: value}).items()]
    with suppress(UserError):
        if is_sweep or not parse_override(text).is_sweep_override():
            return [text]
    return [f"{key}={quoted(typed)}"]
