"""Decides how long a collective may wait.

The timeout is there to end a job that hangs, and it applies within a training step. Elsewhere a
worker may be waiting for a disk or for rank 0, which can take any time. A worker's death needs no
timeout, because the watchdog notices it.
"""

import os
from datetime import timedelta

from cluster_ds.errors import UserError

VARIABLE = "DEEPSPEED_TIMEOUT"
_IDLE = timedelta(days=7)
_MINUTE = timedelta(minutes=1)
_DEFAULT = timedelta(minutes=30)


def requested_timeout() -> timedelta | None:
    """Returns the value of DEEPSPEED_TIMEOUT, which DeepSpeed defines in whole minutes."""
    if (text := os.environ.get(VARIABLE)) is None:
        return None
    if not (text.strip().isdecimal() and 0 < int(text) < 10**7):
        raise UserError(f"{VARIABLE}={text} must be a whole number of minutes, such as 60.")
    return int(text) * _MINUTE


def step_timeout() -> timedelta:
    return requested_timeout() or _DEFAULT


def start_timeout() -> timedelta:
    """Returns how long the workers wait for each other to start. No watchdog runs until then."""
    return max(step_timeout(), _DEFAULT)


def idle_timeout() -> timedelta:
    return max(step_timeout(), _IDLE)
