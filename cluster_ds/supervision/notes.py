"""What workers leave for `cluster-ds`, so that it can speak for a job that died without a word."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

_VARIABLE = "CLUSTER_DS_NOTES"


def start_notes() -> None:
    """In memory, so that there is nothing to clear away and a full disk does not matter."""
    os.environ[_VARIABLE] = f"/proc/{os.getpid()}/fd/{os.memfd_create('notes')}"


def leave_note(**note: Any) -> None:
    with suppress(KeyError, OSError), Path(os.environ[_VARIABLE]).open("a") as file:
        file.write(json.dumps(note) + "\n")


def read_notes() -> dict[str, Any]:
    """The last value of each key."""
    lines = Path(os.environ[_VARIABLE]).read_text().splitlines()
    return {key: value for line in lines for key, value in json.loads(line).items()}
