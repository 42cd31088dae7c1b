"""Keeps other jobs out of a run's folder, and keeps room in it for the last word."""

import os
import socket
import time
from pathlib import Path

from cluster_ds.errors import UserError
from cluster_ds.files import lock, open_in_place

_RESERVE_BYTES = 2**18
_PATIENCE_SECONDS = 3  # a killed process takes a moment to let go


class Claim:
    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._file = open_in_place(folder / ".lock")
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while not lock(self._file, wait=False):
            if time.monotonic() > deadline:
                with self._file:
                    holder = self._file.readline(200).decode(errors="replace").strip()
                raise UserError(
                    f"{folder} is in use by another job ({holder or 'which is just starting'}). "
                    "Wait for it, stop it, or choose another output_dir."
                )
            time.sleep(0.1)

    def occupy(self) -> None:
        """Names the holder, and takes some space, so that a full disk can still be recorded."""
        holder = f"process {os.getpid()} on {socket.gethostname()}\n".encode()
        self._file.write(holder + os.urandom(_RESERVE_BYTES))  # zeros might be compressed away
        self._file.flush()

    def give_up_space(self) -> None:
        self._file.truncate(0)

    def close(self) -> None:
        self._file.close()
