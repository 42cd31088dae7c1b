"""A connection from the first worker to each of the others, apart from the collectives.

A collective cannot carry bad news: under NCCL it just waits. A socket closes when its process dies,
and the kernel's own probes notice a vanished machine, however busy Python is.
"""

import json
import secrets
import socket
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from cluster_ds.distributed.network import LOOPBACK
from cluster_ds.errors import UserError

_SILENCE_SECONDS = 25  # after which a machine counts as lost
_CONNECT_SECONDS = 40

Message = dict[str, Any]


class PeerSocket:
    def __init__(self, connection: socket.socket, peer: str) -> None:
        self.peer = peer
        self._connection = connection
        connection.settimeout(None)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in (
            (socket.TCP_KEEPIDLE, 5),
            (socket.TCP_KEEPINTVL, 2),
            (socket.TCP_USER_TIMEOUT, 1000 * _SILENCE_SECONDS),
        ):
            connection.setsockopt(socket.IPPROTO_TCP, option, value)

    def send(self, **message: Any) -> None:
        with suppress(OSError):  # the reader finds out
            self._connection.sendall(json.dumps(message).encode() + b"\n")

    def __iter__(self) -> Iterator[Message]:
        """Ends when the peer is gone."""
        with suppress(OSError, ValueError):
            yield from map(json.loads, self._connection.makefile("rb"))


def connect(rank: int, count: int, host: str, broadcast: Callable[[Any], Any]) -> list[PeerSocket]:
    """The first worker's lifelines, or another's one. `host` is where the first worker is."""
    try:
        if rank == 0:
            with _listen(host) as listener:
                token = secrets.token_hex(16)
                broadcast((listener.getsockname()[1], token, socket.gethostname()))
                return [_accept(listener, token) for _ in range(count - 1)]
        port, token, first_host = broadcast(None)
        connection = socket.create_connection((host, port), _CONNECT_SECONDS)
        connection.sendall(f"{token}{_name(rank, socket.gethostname())}\n".encode())
        return [PeerSocket(connection, _name(0, first_host))]
    except OSError as error:
        raise UserError(
            f"The workers cannot all reach {host} ({error}). Allow TCP between the nodes on "
            "every port, as torch.distributed also needs."
        ) from None


def _listen(host: str) -> socket.socket:
    if host == LOOPBACK:
        listener = socket.create_server((host, 0), backlog=socket.SOMAXCONN)
    else:
        both = socket.has_dualstack_ipv6()
        family = socket.AF_INET6 if both else socket.AF_INET
        listener = socket.create_server(
            ("", 0), family=family, backlog=socket.SOMAXCONN, dualstack_ipv6=both
        )
    listener.settimeout(_CONNECT_SECONDS)
    return listener


def _accept(listener: socket.socket, token: str) -> PeerSocket:
    """The next connection that knows the token."""
    while True:
        connection, _ = listener.accept()
        connection.settimeout(5)
        with suppress(OSError), connection.makefile("rb", buffering=0) as stream:
            greeting = stream.readline(1024).decode(errors="replace").strip()
            if greeting.startswith(token):
                return PeerSocket(connection, greeting.removeprefix(token))
        connection.close()


def _name(rank: int, host: str) -> str:
    return f"Worker {rank} on {host}"
