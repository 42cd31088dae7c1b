"""Changing files so that a kill or a power cut leaves the old state or the new, and no other."""

import errno
import fcntl
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from cluster_ds.console import log
from cluster_ds.errors import UserError

_DRAFT = ".draft-"


def draft_of(target: Path) -> Path:
    """An unused name beside `target`, which `remove_drafts` recognises."""
    return target.with_name(f"{_DRAFT}{uuid.uuid4().hex[:8]}-{target.name}")


@contextmanager
def staged(target: Path) -> Iterator[Path]:
    """Yields a path to build a file or folder at, which replaces `target` if all goes well."""
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = draft_of(target)
    try:
        yield draft
        for path in (*draft.rglob("*"), draft):
            sync(path)
        if draft.is_dir():
            discard(target)
        draft.replace(target)
        sync(target.parent)
    finally:
        remove(draft)


def discard(path: Path) -> None:
    """Removes `path` if it is there. It loses its name first, so no part is ever found under it."""
    with suppress(FileNotFoundError):
        remove(path.rename(draft_of(path)))


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def remove_drafts(folder: Path, name: str = "*") -> None:
    """Clears what killed jobs left. The caller holds the lock that their writers held."""
    for draft in folder.glob(f"{_DRAFT}????????-{name}"):
        remove(draft)


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some mounts cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def open_in_place(path: Path) -> BinaryIO:
    """For reading and writing anywhere; the file is made if it is missing, and never emptied."""
    return os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT, 0o666), "r+b")


def lock(file: BinaryIO, wait: bool) -> bool:
    """Whether the lock was had. It ends when the file is closed or the process dies."""
    try:
        fcntl.flock(file, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except BlockingIOError:
        return False
    except OSError as error:
        if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP):
            raise
        log.warning("A file system in use has no locks, so other jobs cannot be kept out of it.")
    return True


@contextmanager
def one_at_a_time(lock_file: Path, activity: str | None = None) -> Iterator[None]:
    lock_file.parent.mkdir(parents=True, exist_ok=True)
    with open_in_place(lock_file) as file:
        if not lock(file, wait=False):
            if activity:
                log.info(f"Waiting for another job that is {activity}.")
            lock(file, wait=True)
        yield


@contextmanager
def writing_cache(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(
            f"The cache in {folder} cannot be written: {error.strerror or error}. "
            "Set cache_dir to another folder."
        ) from None
