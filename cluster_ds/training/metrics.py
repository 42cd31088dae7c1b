"""What training measures: per-step metrics, memory and gradient redundancy."""

from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np
import psutil
import torch

from cluster_ds.config import Config
from cluster_ds.distributed.workers import Workers
from cluster_ds.distributed.zero import full_shape
from cluster_ds.models.row_gradients import Sketch, mean_cosine, trainable_parameters

_SKETCH_SIZE = 2**16
_MACHINE_DEPENDENT = ("seconds", "imbalance", "memory_gb", "tokens_computed")


@dataclass(frozen=True)
class StepMetrics:
    step: int
    time: float
    loss: float
    lr: float
    grad_norm: float
    tokens: int
    rows: list[int]
    cluster_losses: list[float | None]  # each one's mean loss, unweighted; None if it had no row
    eval_loss: float | None
    redundancy: float | None
    seconds: float
    imbalance: float  # the busiest worker's work divided by the mean over workers
    memory_gb: float
    tokens_computed: int  # a prefix that rows share counts once in each micro-batch
    # The rest is for a mixture of experts.
    router_loss: float | None = None  # before its coefficient
    expert_imbalance: float | None = None  # the most tokens of any expert, over its layer's mean
    expert_load: list[list[int]] | None = None  # [layers, experts], in a few of a run's steps

    def to_record(self) -> dict[str, Any]:
        """Returns the fields that go into a line of metrics.jsonl."""
        values = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        return {k: v for k, v in values.items() if v is not None and k not in _MACHINE_DEPENDENT}


def memory_in_use(device: torch.device) -> float:
    """Returns GB: on a GPU the peak since the last call, and on a CPU the resident set size."""
    if device.type != "cuda":
        return psutil.Process().memory_info().rss / 1e9
    peak = torch.cuda.max_memory_allocated(device)
    torch.cuda.reset_peak_memory_stats(device)
    return peak / 1e9


class Redundancy:
    """Measures the mean cosine between the workers' local gradients.

    DeepSpeed exposes only the reduced gradient, so hooks add each local one to a small sketch.
    """

    def __init__(self, model: torch.nn.Module, workers: Workers, config: Config) -> None:
        self.is_on, self._workers = False, workers
        self._group_size = config.train.sequence_parallel
        parameters = trainable_parameters(model) if config.train.redundancy_every else []
        sizes = [full_shape(parameter).numel() for parameter in parameters]
        self._sketch = Sketch(sizes or [1], _SKETCH_SIZE, config.seed)
        self._sum = torch.zeros(self._sketch.size, device=workers.device)
        self._handles = [p.register_hook(partial(self._add, n)) for n, p in enumerate(parameters)]

    def reset(self) -> None:
        self._sum.zero_()

    def measure(self) -> float | None:
        """Returns the cosine since the last `reset` on rank 0. Every worker must call this."""
        gathered = self._workers.gather(self._sum.cpu().numpy()) if self.is_on else []
        if not gathered:
            return None
        # Workers that share their sequences have one gradient between them.
        shape = -1, self._group_size, self._sketch.size
        sketches = np.array(gathered, dtype=np.float64).reshape(shape).sum(1)
        return mean_cosine(sketches @ sketches.T)

    def _add(self, parameter: int, gradient: torch.Tensor) -> None:
        if self.is_on:
            self._sketch.add(self._sum, parameter, gradient.to_dense())

    def remove(self) -> None:
        for handle in self._handles:
            handle.remove()
