"""The result of a check, and its text without anything that a bug report should not hold."""

import os
import re
import socket
from pathlib import Path
from typing import Literal, NamedTuple

from cluster_ds.console import printable

CHECK_THE_BUILD = "Check that torch and its extras are built for this GPU and driver."
SEE_INSPECT = "Run `cluster-ds inspect` with the same keys, which reads all the rows."
_SECRET_NAME = re.compile(r"TOKEN(?!IZER)|KEY|SECRET|PASSW|CREDENTIAL|AUTH", re.IGNORECASE)
_SECRET_TEXT = re.compile(r"(?<=://)[^/\s]+(?=@)|\bhf_[A-Za-z0-9]{20,}")
_SHORTEST_SECRET = 8


class Finding(NamedTuple):
    """A `FAIL` would stop a job. A `note` is a warning, or says that a check was skipped."""

    status: Literal["ok", "note", "FAIL"]
    subject: str
    text: str
    fix: str = ""

    def __str__(self) -> str:
        lines = self.text.splitlines()
        if self.fix:
            lines.append(f"Fix: {self.fix}")
        return without_secrets(f"{self.status:<6}{self.subject:<12}" + f"\n{'':<18}".join(lines))


def verdict(findings: list[Finding]) -> str:
    if failures := sum(finding.status == "FAIL" for finding in findings):
        return f"{failures} of the checks failed."
    if noted := dict.fromkeys(finding.subject for finding in findings if finding.status == "note"):
        return f"No check failed, but some warned or were skipped. See: {', '.join(noted)}."
    return "Every check passed."


def without_secrets(text: str) -> str:
    """Hides keys, passwords, the home folder and the host's name, which errors may quote."""
    for name, value in os.environ.items():
        if _SECRET_NAME.search(name) and len(value) >= _SHORTEST_SECRET:
            text = text.replace(value, "<hidden>")
    text = _SECRET_TEXT.sub("<hidden>", text)
    if (home := os.path.expanduser("~").rstrip("/")) and Path(home).is_absolute():  # noqa: PTH111
        text = re.sub(rf"(?<![\w/]){re.escape(home)}(?![\w.-])", "~", text)
    # A short name such as `gpu` is also an ordinary word.
    if len(host := socket.gethostname()) > 4:
        text = re.sub(rf"(?<![\w-]){re.escape(host)}(?![\w-])", "<host>", text)
    return printable(text)
