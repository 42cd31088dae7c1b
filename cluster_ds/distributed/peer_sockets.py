"""TCP connections between rank 0 and each other rank, which the watchdog uses.

A collective cannot report a failure: under NCCL it just hangs. A socket closes when its process
dies, and TCP keepalive detects a lost machine however busy Python is.
"""

import json
import secrets
import socket
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from cluster_ds.distributed.network import LOOPBACK
from cluster_ds.errors import UserError

_SILENCE_SECONDS = 25  # a machine that is silent for this long counts as lost
_CONNECT_SECONDS = 40

Message = dict[str, Any]


class PeerSocket:
    """A connection that carries one JSON message a line. `peer` names the other end."""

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
        with suppress(OSError):  # the reading thread reports a dead peer
            self._connection.sendall(json.dumps(message).encode() + b"\n")

    def __iter__(self) -> Iterator[Message]:
        """Yields the peer's messages until the connection closes or times out."""
        with suppress(OSError, ValueError):
            yield from map(json.loads, self._connection.makefile("rb"))


def connect(rank: int, count: int, host: str, broadcast: Callable[[Any], Any]) -> list[PeerSocket]:
    """Returns a socket to each other rank on rank 0, and one socket to rank 0 elsewhere.

    `host` is rank 0's address. `broadcast` must return rank 0's argument on every rank. It shares
    the port, and a random token that keeps other programs from connecting.
    """
    try:
        if rank == 0:
            with _listen(host) as listener:
                token = secrets.token_hex(16)
                broadcast((listener.getsockname()[1], token, socket.gethostname()))
                return [_accept(listener, token) for _ in range(count - 1)]
        port, token, rank0_hostname = broadcast(None)
        connection = socket.create_connection((host, port), _CONNECT_SECONDS)
        connection.sendall(f"{token}{_worker_name(rank, socket.gethostname())}\n".encode())
        return [PeerSocket(connection, _worker_name(0, rank0_hostname))]
    except OSError as error:
        raise UserError(
            f"The workers cannot all reach {host} ({error}). Allow TCP between the nodes on "
            "every port, as torch.distributed also needs."
        ) from None


def _listen(host: str) -> socket.socket:
    if host == LOOPBACK:
        listener = socket.create_server((host, 0), backlog=socket.SOMAXCONN)
    else:
        dual_stack = socket.has_dualstack_ipv6()
        family = socket.AF_INET6 if dual_stack else socket.AF_INET
        listener = socket.create_server(
            ("", 0), family=family, backlog=socket.SOMAXCONN, dualstack_ipv6=dual_stack
        )
    listener.settimeout(_CONNECT_SECONDS)
    return listener


def _accept(listener: socket.socket, token: str) -> PeerSocket:
    """Returns the next connection that sends the token, and closes any that does not."""
    while True:
        connection, _ = listener.accept()
        connection.settimeout(5)
        with suppress(OSError), connection.makefile("rb", buffering=0) as stream:
            greeting = stream.readline(1024).decode(errors="replace").strip()
            if greeting.startswith(token):
                return PeerSocket(connection, greeting.removeprefix(token))
        connection.close()


def _worker_name(rank: int, host: str) -> str:
    return f"Worker {rank} on {host}"
