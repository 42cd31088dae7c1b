"""Copies a folder's files between rank 0 and the workers that do not share its disk."""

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
    """Yields a folder to write to, whose files end up in rank 0's `folder` after the block.

    Every worker must call this. Rank 0 must have just created `folder` under a unique name, because
    a worker that can see it concludes that it shares rank 0's disk. Any other worker writes to a
    temporary folder, and sends the files.
    """
    is_shared = folder.is_dir()
    local_folder = folder if is_shared else tmp_path_for(folder)
    local_folder.mkdir(parents=True, exist_ok=True)
    try:
        yield local_folder
        for rank, rank_is_shared in enumerate(workers.gather(is_shared)):
            if not rank_is_shared:
                _receive(folder, rank, workers)
        if not is_shared:
            _send(local_folder, 0, workers)
    finally:
        if not is_shared:
            remove(local_folder)


@contextmanager
def broadcast_files(folder: Path, scratch: Path, workers: Workers) -> Iterator[Path]:
    """Yields a path where this worker can read the files of rank 0's `folder`.

    Every worker must call this. Rank 0 creates a marker in `scratch`, and a worker that can see it
    reads `folder` directly. Each other disk receives one temporary copy, which its workers share.
    """
    marker = workers.on_main(lambda: _make_tmp_folder(scratch / "reading"))
    copy = marker.with_name(f"{marker.name}-copy")
    try:
        for rank in range(1, workers.count):
            needs_copy = rank == workers.rank and not (marker.is_dir() or copy.is_dir())
            if workers.sum(needs_copy):
                if workers.is_main:
                    _send(folder, rank, workers)
                elif needs_copy:
                    remove_tmp_files(scratch)
                    _receive(copy, 0, workers)
                workers.barrier()
        yield folder if marker.is_dir() else copy
        workers.barrier()
    finally:
        for path in marker, copy:
            remove(path)


def _make_tmp_folder(beside: Path) -> Path:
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
