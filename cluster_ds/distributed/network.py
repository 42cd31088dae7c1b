"""Works out where the workers run, from the environment variables that launchers set."""

import os
import socket
from contextlib import suppress

import psutil

LOOPBACK = "127.0.0.1"


def local_workers() -> int:
    """Returns the number of workers on this node."""
    return int(os.environ.get("LOCAL_SIZE") or os.environ.get("LOCAL_WORLD_SIZE") or 1)


def spans_nodes() -> bool:
    is_local = os.environ.get("MASTER_ADDR", LOOPBACK) in (LOOPBACK, "localhost")
    return not is_local and local_workers() < int(os.environ.get("WORLD_SIZE", 1))


def rank0_host() -> str:
    return os.environ["MASTER_ADDR"] if spans_nodes() else LOOPBACK


def choose_interface() -> None:
    """Points gloo at the network interface that routes to rank 0.

    By default gloo resolves the machine's host name, which often gives loopback or fails.
    """
    if not spans_nodes():
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
        return
    with suppress(OSError):
        family, kind, *_, address = socket.getaddrinfo(
            rank0_host(), os.environ["MASTER_PORT"], type=socket.SOCK_DGRAM
        )[0]
        with socket.socket(family, kind) as probe:
            probe.connect(address)  # only looks the route up; nothing is sent
            local_address = probe.getsockname()[0]
        for name, addresses in psutil.net_if_addrs().items():
            if name != "lo" and any(entry.address == local_address for entry in addresses):
                os.environ.setdefault("GLOO_SOCKET_IFNAME", name)
