"""The cache's entries as files: marking one as used, listing them, and removing one.

An entry is the files of one stem in a folder of `cache_dir`. One of them is its label, which says
what the entry is of, and whose time of modification is that of the last use. A job holds a shared
lock on the label before it touches any other file, and an entry is removed under an exclusive one.
"""

import fcntl
import json
import os
import re
import weakref
from collections import defaultdict
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cluster_ds.files import acquire_lock, atomic_remove, open_for_update, remove

TOKENS, SAVED_ROWS, AUDITS = "tokens", "rows", "audits"
TOKEN_FILES = ("report.json", "index.arrow", "input_ids.bin", "trained.bin", "cuts.bin")
CONTENTS = "contents.zst"  # from format 4 on
DRAFT_FILES = ("progress.json", "rows.bin", "categories.jsonl")
_NAME = re.compile(r"(?:\.draft-[0-9a-f]{8}-)?(v\d+-[0-9a-f]{32})(\.\w+|)")
_IN_TOKEN_FOLDER = (*TOKEN_FILES, CONTENTS, *DRAFT_FILES, "checksum")
_LABEL = ".json"
_SUFFIXES = {TOKENS: ("", ".lock", _LABEL), SAVED_ROWS: (".jsonl",)}
_SUFFIXES[AUDITS] = (".gz", ".lock", _LABEL)
_MATRIX_SUFFIXES = (".npy", ".blocks", ".rows", _LABEL)
_WRITERS_LOCKS = (".lock", ".blocks")


class EntryInUse:
    """Keeps an entry from being pruned for as long as this object lives.

    `path` is any of the entry's files, and need not exist yet. A cache that is read-only or has no
    locks is used all the same.
    """

    def __init__(self, path: Path, about: str = "") -> None:
        label = path.with_suffix(_LABEL)
        with suppress(OSError):
            label.parent.mkdir(parents=True, exist_ok=True)
            while not self._lock(label):
                pass
        with suppress(OSError):
            if about and label.stat().st_size == 0:
                label.write_text(json.dumps({"about": about}))
            label.touch()

    def for_life_of(self, owner: object) -> None:
        """Lives on with `owner`, such as an array that maps one of the entry's files."""
        weakref.finalize(owner, lambda: self)

    def _lock(self, label: Path) -> bool:
        """Returns False if the label was removed while this waited for it."""
        descriptor = os.open(label, os.O_RDONLY | os.O_CREAT, 0o666)
        weakref.finalize(self, os.close, descriptor)
        fcntl.flock(descriptor, fcntl.LOCK_SH)
        return _is_open_as(label, descriptor)


@dataclass(frozen=True)
class Entry:
    stem: Path
    paths: list[Path]
    size: int  # in bytes
    last_use: float  # an entry of an earlier release has only the time when it was written

    @property
    def kind(self) -> str:
        return self.stem.parent.name

    @property
    def about(self) -> str:
        """What the entry is of, or nothing if it does not say."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            return str(json.loads(self.stem.with_suffix(_LABEL).read_bytes())["about"])
        with suppress(OSError, ValueError, KeyError, TypeError):  # earlier releases wrote no label
            report = json.loads((self.stem / "report.json").read_bytes())
            return describe_sources([source["name"] for source in report["sources"]])
        with suppress(OSError, ValueError, EOFError):
            return f"{len(np.load(self.stem.with_suffix('.npy'), mmap_mode='r')):,} rows"
        return ""

    def remove(self) -> bool:
        """Removes the entry, unless a job is using it. Returns whether it did."""
        label = self.stem.with_suffix(_LABEL)
        # A job of an earlier release holds only the lock under which it writes.
        locks = [label, *(path for path in self.paths if path.suffix in _WRITERS_LOCKS)]
        with ExitStack() as stack:
            for path in locks:
                file = stack.enter_context(open_for_update(path))
                if not (acquire_lock(file, wait=False) and _is_open_as(path, file.fileno())):
                    return False
            for path in self.paths:
                if path == self.stem:
                    atomic_remove(path)
                elif path not in locks:
                    remove(path)
            for path in reversed(locks):  # once the label is gone, a job may make the entry again
                path.unlink()
        return True


def list_entries(cache: Path) -> list[Entry]:
    """Returns the entries, the most recently used first. Other files are passed over."""
    by_stem = defaultdict(list)
    for path in cache.glob("*/*"):
        if (match := _NAME.fullmatch(path.name)) and _is_ours(path, suffix=match[2]):
            by_stem[path.with_name(match[1])].append(path)
    entries = []
    for stem, paths in by_stem.items():
        # A selection method may name its own folder, so a matrix is known by its journal.
        if stem.parent.name not in _SUFFIXES and stem.with_suffix(".blocks") not in paths:
            continue
        with suppress(FileNotFoundError):  # a job has just renamed its draft
            files = [file for path in paths for file in (path, *path.glob("*")) if file.is_file()]
            size = sum(file.stat().st_size for file in files)
            entries.append(Entry(stem, paths, size, max(path.stat().st_mtime for path in paths)))
    return sorted(entries, key=lambda entry: entry.last_use, reverse=True)


def describe_sources(names: list[str]) -> str:
    return f"{names[0]} and {len(names) - 1:,} more" if len(names) > 1 else "".join(names)


def _is_ours(path: Path, suffix: str) -> bool:
    if path.is_symlink() or suffix not in _SUFFIXES.get(path.parent.name, _MATRIX_SUFFIXES):
        return False
    if suffix:
        return path.is_file()
    return path.is_dir() and all(file.name in _IN_TOKEN_FOLDER for file in path.glob("[!.]*"))


def _is_open_as(path: Path, descriptor: int) -> bool:
    try:
        return os.path.samestat(path.stat(), os.fstat(descriptor))
    except FileNotFoundError:
        return False
