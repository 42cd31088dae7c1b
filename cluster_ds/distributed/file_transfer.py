"""Moves a folder's files between the first worker and those that do not share its disk."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
import torch.distributed as dist

from cluster_ds.distributed.workers import Workers
from cluster_ds.files import remove, remove_tmp_files, tmp_path_for

_CHUNK_BYTES = 2**26


@contextmanager
def gather_files(folder: Path, workers: Workers) -> Iterator[Path]:
    """Where this worker writes, for its files to end up in the first worker's new `folder`.

    The folder's name must be unique: seeing it is what shows that the disk is shared.
    """
    is_shared = folder.is_dir()
    own = folder if is_shared else tmp_path_for(folder)
    own.mkdir(parents=True, exist_ok=True)
    try:
        yield own
        for rank, shares in enumerate(workers.gather(is_shared)):
            if not shares:
                _receive(folder, rank, workers)
        if not is_shared:
            _send(own, 0, workers)
    finally:
        if not is_shared:
            remove(own)


@contextmanager
def broadcast_files(folder: Path, scratch: Path, workers: Workers) -> Iterator[Path]:
    """Where this worker can read the first worker's `folder`. Each other disk is sent one copy."""
    marker = workers.on_main(lambda: _new_folder(scratch / "reading"))
    copy = marker.with_name(f"{marker.name}-copy")
    try:
        for rank in range(1, workers.count):
            lacks = rank == workers.rank and not (marker.is_dir() or copy.is_dir())
            if workers.sum(lacks):
                if workers.is_main:
                    _send(folder, rank, workers)
                elif lacks:
                    remove_tmp_files(scratch)
                    _receive(copy, 0, workers)
                workers.barrier()
        yield folder if marker.is_dir() else copy
        workers.barrier()
    finally:
        for path in marker, copy:
            remove(path)


def _new_folder(beside: Path) -> Path:
    folder = tmp_path_for(beside)
    folder.mkdir(parents=True)
    return folder


def _send(folder: Path, rank: int, workers: Workers) -> None:
    files = [path for path in sorted(folder.rglob("*")) if path.is_file()]
    listing = [(str(path.relative_to(folder)), path.stat().st_size) for path in files]
    dist.send_object_list([listing], rank, workers.group)
    for path in files:
        with path.open("rb") as file:
            while chunk := file.read(_CHUNK_BYTES):
                dist.send(
                    torch.frombuffer(bytearray(chunk), dtype=torch.uint8), rank, workers.group
                )


def _receive(folder: Path, rank: int, workers: Workers) -> None:
    listing: list[list[tuple[str, int]]] = [[]]
    dist.recv_object_list(listing, rank, workers.group)
    for name, size in listing[0]:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with (folder / name).open("wb") as file:
            for start in range(0, size, _CHUNK_BYTES):
                chunk = torch.empty(min(_CHUNK_BYTES, size - start), dtype=torch.uint8)
                dist.recv(chunk, rank, workers.group)
                file.write(chunk.numpy().data)
