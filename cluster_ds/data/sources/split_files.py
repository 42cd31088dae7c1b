"""Keeps the wanted split's files, where their names say which they are."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path, PurePath

from cluster_ds.console import log
from cluster_ds.data.formats.detect import TEXT_SUFFIXES, format_suffix
from cluster_ds.data.sources.paths import list_names
from cluster_ds.data.sources.splits import ALL, HELD_OUT, Split, split_of
from cluster_ds.errors import UserError

_ENDS_AS_HELD_OUT = re.compile(rf"(?<![a-z])({'|'.join(HELD_OUT)})([\d\W_]|of|set|data)*$", re.I)


def files_of_split(
    given: str, files: list[Path], split: Split, root: Path | None = None
) -> list[Path]:
    """Leaves out the files whose paths below `root` name another split, as test.csv does."""
    names = [file.relative_to(root) for file in files] if root else _distinct_parts(files)
    are_documents = all(format_suffix(file) in TEXT_SUFFIXES for file in files)
    found = _splits_of_documents(names) if are_documents else [split_of(str(n)) for n in names]
    marks = [mark or "" for mark in found]
    if not split.fits_unsplit_rows and (split.name or "").casefold() not in marks:
        named = [file for file, name in zip(files, names, strict=True) if split.is_named_by(name)]
        if named:
            split.is_found = True
            return named
    if len(set(marks) - {""}) == 1:  # with no other split beside it, a name may be a mere title
        if not (any(map(_is_test_file, names)) or split.is_named_by(Path(max(marks)))):
            return files
        if "" in marks and not (split.name or split.held_out):
            _warn_of_test_files(given, list(filter(_is_test_file, names)), split)
            return files
    kept = split.choose_marks(given, marks)
    if left_out := [file for file, mark in zip(files, marks, strict=True) if mark not in kept]:
        say = log.info if split.name else log.warning
        say(f"{given}: taking the {max(kept)} split, and leaving out {list_names(left_out)}.")
    return [file for file, mark in zip(files, marks, strict=True) if mark in kept]


def check_listed_files(paths: list[str], split: Split) -> None:
    """Objects to a test.csv that the list of paths has among training data."""
    files = [path for given in paths if (path := Path(given).expanduser()).is_file()]
    if not (files and split.expects_training_rows and split.fits_unsplit_rows):
        return
    tests = list(filter(_is_test_file, _distinct_parts(files)))
    if 0 < len(tests) < len(paths):
        if split.name:
            raise UserError(
                f"{split.key}={split.name}, but data.path lists {list_names(tests)}. Take that "
                f"out of the list, or set {split.key}={ALL}."
            )
        _warn_of_test_files("The list of paths", tests, split)


def _warn_of_test_files(given: str, tests: list[Path], split: Split) -> None:
    if split.is_target:
        return
    log.warning(
        f"{given} includes {list_names(tests)}, which is named as held-out data, but is read like "
        f"the rest. Take it out, or confirm that with {split.key}={ALL}."
    )


def _distinct_parts(files: list[Path]) -> list[Path]:
    """Returns each path without the folders that all of them are in."""
    root = os.path.commonpath([file.absolute().parent for file in files])
    return [file.absolute().relative_to(root) for file in files]


def _is_test_file(path: PurePath) -> bool:
    """Tells gsm8k_test.csv and test/a.csv from a title such as unit_test_prompts.csv."""
    return any(map(_ENDS_AS_HELD_OUT.search, (*path.parent.parts, *path.name.split("."))))


def _splits_of_documents(files: list[Path]) -> list[str | None]:
    """Returns the split of each text file, given its path within their folder.

    A document's title may well mention tests or training. So a name marks a split only beside one
    that differs in nothing but that word and its numbers, as wiki.test.txt does from
    wiki.train.txt. Where other documents lie around them, one of the words must be "train".
    """
    marks = [list(_split_marks(file)) for file in files]
    words: dict[tuple[str, ...], set[str]] = defaultdict(set)
    for pattern, word in (mark for found in marks for mark in found):
        words[pattern].add(word)
    paired = [[(p, word) for p, word in found if len(words[p]) > 1] for found in marks]
    if not all(paired):
        paired = [[(p, word) for p, word in found if "train" in words[p]] for found in paired]
    return [found[-1][1] if found else None for found in paired]


def _split_marks(file: PurePath) -> Iterator[tuple[tuple[str, ...], str]]:
    """Yields each split that the path mentions, after the path up to there without that word."""
    for depth, part in enumerate(file.parts):
        if word := split_of(part):
            others = (other for other in re.findall(r"[^\W\d_]+", part.casefold()) if other != word)
            yield (*file.parts[:depth], " ".join(others)), word
