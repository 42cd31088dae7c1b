"""What a launcher starts, and the environment variables that say where the workers run."""

import os
import socket
from contextlib import suppress

import psutil

LOOPBACK = "127.0.0.1"


def worker_program(command: str) -> list[str]:
    """Returns what follows `python -m` in a worker of `train` or `select`."""
    return ["cluster_ds.train", "--select-only"] if command == "select" else ["cluster_ds.train"]


def worker_environments(count: int, has_gpu: bool) -> list[dict[str, str]]:
    """Returns an environment for each worker of a job on this node, with a free port to meet at."""
    with socket.create_server((LOOPBACK, 0)) as free:
        shared = {**os.environ, "MASTER_ADDR": LOOPBACK, "MASTER_PORT": str(free.getsockname()[1])}
    shared.update(WORLD_SIZE=str(count), LOCAL_SIZE=str(count), CROSS_RANK="0", CROSS_SIZE="1")
    if not has_gpu:
        shared.setdefault("DS_ACCELERATOR", "cpu")  # or DeepSpeed warns in every process
    return [{**shared, "RANK": str(rank), "LOCAL_RANK": str(rank)} for rank in range(count)]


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
