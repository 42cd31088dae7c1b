"""The real llama-server and Ollama on loopback, started and asked as a user would."""

import json
import os
import shutil
import socket
import subprocess
import sys
import time
import urllib.request
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import pytest

from tests.support.forked import free_port

_SEARCHED = os.pathsep.join([os.environ["PATH"], str(Path(sys.prefix, "llama.cpp/bin"))])


def program(name):
    return shutil.which(name, path=_SEARCHED) or pytest.skip(
        f"{name} is not installed. docs/serving.md says how to install it."
    )


def _ask(port, path, **request):
    body = json.dumps(request).encode() if request else None
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with direct.open(f"http://127.0.0.1:{port}{path}", body, timeout=120) as reply:
        return json.load(reply)


@contextmanager
def _running(command, port, health, env=None):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process, deadline = subprocess.Popen(command, env=env, **quiet), time.monotonic() + 120
    try:
        while True:
            assert process.poll() is None and time.monotonic() < deadline
            with suppress(OSError):
                _ask(port, health)
                break
            time.sleep(0.02)
        yield partial(_ask, port)
    finally:
        process.terminate()
        process.wait()


def llama_server(folder):
    (file,), port = folder.glob("*.gguf"), free_port()
    options = ["--host", "127.0.0.1", "--port", str(port), "--threads", "1"]
    return _running([program("llama-server"), "--model", file, *options], port, "/health")


@contextmanager
def ollama(home):
    """Yields a function that creates a model from a folder's Modelfile, and one that asks."""
    command, port = program("ollama"), free_port()
    # Whatever Ollama might still send to its makers goes to a port of ours that accepts nothing.
    with socket.socket() as nowhere:
        nowhere.bind(("127.0.0.1", 0))
        proxy = f"http://127.0.0.1:{nowhere.getsockname()[1]}"
        env = {"PATH": os.environ["PATH"], "HOME": str(home), "OLLAMA_HOST": f"127.0.0.1:{port}"}
        env |= {"OLLAMA_NO_CLOUD": "1", "HTTP_PROXY": proxy, "HTTPS_PROXY": proxy}

        def create(name, folder):
            arguments = [command, "create", name, "--file", folder / "Modelfile"]
            done = subprocess.run(arguments, env=env, capture_output=True, text=True)
            assert done.returncode == 0, done.stderr

        with _running([command, "serve"], port, "/api/version", env) as ask:
            yield create, ask
