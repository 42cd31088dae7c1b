"""Builds the message that tells the user why a job failed, and what to do about it."""

import errno
import os
import traceback
from collections.abc import Iterator

from cluster_ds.distributed import timeouts
from cluster_ds.errors import UserError, first_line

# C++ and Rust libraries report these errors only as text, so they are matched by message.
_DISK_FULL = [os.strerror(code) for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)]
_OUT_OF_MEMORY = ["out of memory", "allocate memory", "bad_alloc", "_alloc_failed"]
_TIMED_OUT = "Timed out waiting"  # gloo's words; NCCL aborts the process itself

_MEMORY_ADVICE = (
    "Lower train.micro_batch_tokens or set train.gradient_checkpointing=true; a run resumes with "
    "either. In a new run, you can also lower data.max_length, raise zero.stage, or set "
    "zero.offload=cpu or peft=lora."
)


def explain_error(error: BaseException) -> str:
    """Returns the cause and the fix. Only an unexpected error gets a traceback."""
    if isinstance(error, UserError):
        return str(error)
    if message := known_cause(error):
        return message
    frames = "".join(traceback.format_tb(error.__traceback__))
    return f"{type(error).__name__}: {error}\nTraceback (most recent call last):\n{frames.rstrip()}"


def known_cause(error: BaseException) -> str | None:
    """Returns the cause and the fix if a library's error is one that the user can put right."""
    if isinstance(error, UserError) or not isinstance(error, Exception):
        return None
    if reason := disk_is_full(error):
        return (
            f"The disk that holds output_dir is full ({reason}). Free some space and run the "
            "same command again. A lower train.keep_checkpoints needs less."
        )
    if reason := out_of_memory(error):
        return f"Memory ran out. {_MEMORY_ADVICE}\n({reason})"
    if any(_TIMED_OUT in str(cause) for cause in _chain(error)):
        return (
            "A worker has waited too long for another. If that one was only slow, set "
            f"{timeouts.VARIABLE} to more minutes. Run the same command again to resume.\n"
            f"({first_line(error)})"
        )
    return None


def disk_is_full(error: BaseException) -> str | None:
    """Returns the system's message if a full disk or quota caused `error`, or else None."""
    return next((text for c in _chain(error) for text in _DISK_FULL if text in str(c)), None)


def out_of_memory(error: BaseException) -> str | None:
    """Returns the allocator's message if a lack of memory caused `error`, or else None."""
    for cause in _chain(error):
        if isinstance(cause, MemoryError) or any(t in str(cause).lower() for t in _OUT_OF_MEMORY):
            return first_line(cause)
    return None


def worker_death_message(
    worker: str, how: str = "was killed, crashed or became unreachable"
) -> str:
    return (
        f"{worker} {how}. Run the same command again to resume.\n"
        f"The system kills a process when memory runs out. If that is why: {_MEMORY_ADVICE}"
    )


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__
