"""Runs shell scripts in private Linux namespaces, to simulate a small disk or two nodes."""

import os
import shutil
import subprocess

import pytest

from tests.support.commands import execute

_UNSHARE = ["unshare", "--map-root-user", "--mount", "--net"]
_PATH = f"{os.environ['PATH']}:/usr/sbin"
FIRST = "192.0.2.1"

# `on N COMMAND…` runs on node N, which has a network stack of its own and its own folder at ./work.
TWO_NODES = """
mount -t tmpfs tmpfs /run
for node in 1 2; do ip netns add node$node; ip -n node$node link set lo up; done
ip -n node1 link add wire type veth peer name wire netns node2
for node in 1 2; do
    ip -n node$node address add 192.0.2.$node/24 dev wire
    ip -n node$node link set wire up
done
mkdir -p bin work disk1 disk2
cat > bin/on <<END
#!/bin/sh
node=\\$1; shift
exec ip netns exec node\\$node sh -c 'mount --bind $PWD/disk\\$0 $PWD/work; cd $PWD/work; exec "\\$@"' \\$node "\\$@"
END
chmod +x bin/*
PATH=$PWD/bin:$PATH
"""  # noqa: E501


def _works():
    if not (shutil.which("unshare") and shutil.which("ip", path=_PATH)):
        return False
    return subprocess.run([*_UNSHARE, "true"], capture_output=True).returncode == 0


needs_namespaces = pytest.mark.skipif(not _works(), reason="needs unshare, ip and user namespaces")


def isolated(script, *arguments, cwd, fails=False):
    """Runs `script` with `arguments` as its "$@". Its only network is a private loopback."""
    command = [*_UNSHARE, "bash", "-ec", f"ip link set lo up\n{script}", "script", *arguments]
    return execute(*command, cwd=cwd, env={"PATH": _PATH, "OMP_NUM_THREADS": 1}, fails=fails)
