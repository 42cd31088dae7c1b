"""Starts llama-server for a moment, on a private socket, to ask it about an exported file."""

import http.client
import json
import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cluster_ds.errors import UserError
from cluster_ds.export.gguf.programs import DIE_WITH_PARENT, cause_in

# The weights stay mapped from the file and off the GPU, where a job may be training.
_OPTIONS = ("--device", "none", "--no-repack", "--ctx-size", "512", "--parallel", "1", "--jinja")


class ServerError(Exception):
    """The server did not start, or refused a request. The message is its own."""


@dataclass(frozen=True)
class Server:
    address: Path

    def ask(self, path: str, **request: Any) -> Any:
        """Posts `request`, or gets `path` if there is none, and returns the JSON reply."""
        try:
            with closing(http.client.HTTPConnection("localhost")) as connection:
                connection.sock = socket.socket(socket.AF_UNIX)
                connection.sock.connect(str(self.address))
                body = json.dumps(request) if request else None
                connection.request("POST" if request else "GET", path, body)
                reply = json.loads(connection.getresponse().read().decode(errors="replace"))
        except (OSError, ValueError, http.client.HTTPException) as error:
            raise ServerError(f"it gave no answer ({error})") from None
        if "error" in reply:
            raise ServerError(" ".join(reply["error"]["message"].split()))
        return reply


@contextmanager
def serving(program: Path, model: Path) -> Iterator[Server]:
    """Yields the running server. A `ServerError` that the block lets through becomes a refusal."""
    try:
        with _started(program, model) as server:
            yield server
    except ServerError as error:
        raise UserError(
            f"{program} cannot serve the converted model: {error}. Give a newer llama.cpp with "
            "llama_cpp=FOLDER, or leave out format=gguf."
        ) from None


@contextmanager
def _started(program: Path, model: Path) -> Iterator[Server]:
    # The server reads its options from LLAMA_* variables too, and those are meant for another.
    env = {name: value for name, value in os.environ.items() if not name.startswith("LLAMA_")}
    # A socket's path has room for 107 bytes, which a cluster's TMPDIR can exceed.
    parent = "/tmp" if len(tempfile.gettempdir()) > 70 else None
    with tempfile.TemporaryDirectory(dir=parent) as folder, Path(folder, "log").open("wb") as log:
        server = Server(Path(folder, "llama.sock"))
        command = [str(program), "--model", str(model), "--host", str(server.address), *_OPTIONS]
        try:
            process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=env,
                preexec_fn=DIE_WITH_PARENT,
            )
        except OSError as error:
            raise ServerError(error.strerror) from None
        try:
            while not _is_ready(server):
                if process.poll() is not None:
                    raise ServerError(cause_in(Path(log.name).read_text(errors="replace")))
                time.sleep(0.05)
            yield server
        finally:
            process.kill()
            process.wait()


def _is_ready(server: Server) -> bool:
    with suppress(ServerError):
        return bool(server.ask("/health"))
    return False
