"""Atomic writes and file locks. A kill or a power cut never leaves a half-written result."""

import errno
import fcntl
import os
import re
import shutil
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from cluster_ds.console import log
from cluster_ds.errors import UserError

_TMP_PREFIX = ".draft-"
_WRITER_LOCK = ".writer-lock"


def tmp_path_for(target: Path) -> Path:
    """Returns an unused temporary path beside `target`, which `remove_tmp_files` recognises."""
    return target.with_name(f"{_TMP_PREFIX}{uuid.uuid4().hex[:8]}-{target.name}")


def lasting_tmp_path_for(target: Path) -> Path:
    """Returns the one temporary path at which a later job finds an unfinished `target`."""
    return target.with_name(f"{_TMP_PREFIX}00000000-{target.name}")


@contextmanager
def atomic_write(target: Path, tmp: Path | None = None) -> Iterator[Path]:
    """Yields a temporary path for a file or folder, which replaces `target` on success.

    Everything is synced to disk before the rename. A rename cannot replace a folder, so an old
    folder is removed first, and a kill at that moment leaves no `target` at all.
    """
    target.parent.mkdir(parents=True, exist_ok=True)
    tmp = tmp or tmp_path_for(target)
    try:
        yield tmp
        for path in (*tmp.rglob("*"), tmp):
            _follow_umask(path)
            fsync_path(path)
        if tmp.is_dir():
            atomic_remove(target)
        tmp.replace(target)
        fsync_path(target.parent)
    finally:
        remove(tmp)


@contextmanager
def atomic_write_unlocked(target: Path) -> Iterator[Path]:
    """Is `atomic_write` for a folder that no job locks, and so nobody else cleans.

    The draft lies in a folder with a lock of its own, by which a later write knows whether its
    writer is still alive. Each write first removes the drafts of dead writers beside `target`.
    """
    for draft in target.parent.glob(f"{_TMP_PREFIX}????????-*"):
        if _is_abandoned(draft, target):
            remove(draft)
    draft = tmp_path_for(target)
    try:
        draft.mkdir(parents=True)
        with open_for_update(draft / "new-lock") as lock:
            acquire_lock(lock, wait=True)
            (draft / "new-lock").rename(draft / _WRITER_LOCK)  # so that nobody finds it unlocked
            with atomic_write(target, draft / "content") as tmp:
                yield tmp
    finally:
        remove(draft)


def _is_abandoned(draft: Path, target: Path) -> bool:
    try:
        with (draft / _WRITER_LOCK).open("r+b") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        # Without a lock to go by, only an earlier try at the same target is taken for dead.
        is_same_target = draft.name.split("-", 2)[2] == target.name
        return is_same_target and not isinstance(error, BlockingIOError)
    return True


def _follow_umask(path: Path) -> None:
    """safetensors makes files that only their owner can read, which locks out a server's user."""
    if stat.S_IMODE(path.lstat().st_mode) == 0o600:
        # os.umask() can read the mask only by changing it, which other threads would notice.
        umask = re.search(r"Umask:\s*(\d+)", Path("/proc/self/status").read_text())
        with suppress(OSError):  # some mounts have no modes
            path.chmod(0o666 & ~int(umask[1] if umask else "22", 8))


def atomic_remove(path: Path) -> None:
    """Removes `path` if it exists. It is renamed first, so no reader finds it half deleted."""
    with suppress(FileNotFoundError):
        remove(path.rename(tmp_path_for(path)))


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def remove_tmp_files(folder: Path, name: str = "*") -> None:
    """Removes the temporary files that killed jobs left in `folder`.

    The caller must hold the lock that their writers held, or it could delete a write in progress.
    """
    for tmp in folder.glob(f"{_TMP_PREFIX}????????-{name}"):
        remove(tmp)


def fsync_path(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some mounts cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def open_for_update(path: Path) -> BinaryIO:
    """Opens `path` to read and write. It creates a missing file, and never truncates one."""
    return os.fdopen(os.open(path, os.O_RDWR | os.O_CREAT, 0o666), "r+b")


def acquire_lock(file: BinaryIO, wait: bool) -> bool:
    """Takes an exclusive lock on `file`, and returns False if another job holds it.

    The lock is released when the file is closed or the process dies. On a file system without
    locks, this warns and returns True.
    """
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
def file_lock(lock_file: Path, activity: str | None = None) -> Iterator[None]:
    """Holds the lock for the block. If it must wait, it logs the other job's `activity`."""
    lock_file.parent.mkdir(parents=True, exist_ok=True)
    with open_for_update(lock_file) as file:
        if not acquire_lock(file, wait=False):
            if activity:
                log.info(f"Waiting for another job that is {activity}.")
            acquire_lock(file, wait=True)
        yield


@contextmanager
def cache_errors_as_user_errors(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UserError(
            f"The cache in {folder} cannot be written: {error.strerror or error}. "
            "Set cache_dir to another folder."
        ) from None
