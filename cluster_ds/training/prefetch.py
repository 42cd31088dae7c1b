"""Builds the next step's batches while the device works on this one's."""

from collections.abc import Generator, Iterable
from concurrent.futures import ThreadPoolExecutor

import torch

from cluster_ds.training.step_dataset import Step


def prefetched(steps: Iterable[Step], device: torch.device) -> Generator[Step, None, None]:
    """Yields the steps, each built one ahead in a thread, and for a GPU in pinned memory.

    Building a step draws no random numbers and calls no collective, and a checkpoint holds only the
    number of steps done. A step that is built and never run therefore changes nothing.
    """
    remaining = iter(steps)

    def build() -> Step | None:
        if device.type == "cuda":  # a new thread starts on GPU 0, and pinning would take its memory
            torch.cuda.set_device(device)
        step = next(remaining, None)
        return step if step is None or device.type == "cpu" else step.pin_memory()

    with ThreadPoolExecutor(1, "prefetch") as thread:
        upcoming = thread.submit(build)
        while (step := upcoming.result()) is not None:
            upcoming = thread.submit(build)
            yield step
