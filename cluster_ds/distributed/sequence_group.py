"""The workers that share their sequences, and DeepSpeed's all-to-all between them.

Each holds a consecutive part of a batch's tokens. For attention they trade those parts for all the
tokens of a part of the heads, as in DeepSpeed-Ulysses.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
import torch.distributed as dist
import torch.nn.functional as F

from cluster_ds.distributed import timeouts
from cluster_ds.distributed.workers import Workers

_TOKENS, _HEADS = 1, 2  # the dimensions of [1, tokens, heads, width]


@dataclass(frozen=True)
class SequenceGroup:
    """Consecutive ranks, so that a group stays within a node where it can."""

    size: int
    rank: int  # within the group
    process_group: Any

    def part_length(self, tokens: int) -> int:
        """The last parts are padded to this length."""
        return math.ceil(tokens / self.size)

    def own_tokens(self, values: torch.Tensor) -> torch.Tensor:
        """Returns this worker's part of [tokens, …], padded with zeros."""
        return self._padded(values).chunk(self.size)[self.rank]

    def own_heads(self, values: torch.Tensor) -> torch.Tensor:
        return values.chunk(self.size)[self.rank]

    def all_tokens(self, values: torch.Tensor, tokens: int) -> torch.Tensor:
        """Joins the workers' parts into [tokens, …], without autograd."""
        parts = [torch.empty_like(values) for _ in range(self.size)]
        dist.all_gather(parts, values, group=self.process_group)
        return torch.cat(parts)[:tokens]

    def split_heads(self, states: torch.Tensor, tokens: int) -> torch.Tensor:
        """Turns [part length, heads, width] into [tokens, heads / size, width].

        Key heads that the workers cannot divide are first repeated until they can.
        """
        if (copies := self.size // math.gcd(self.size, states.size(1))) > 1:
            states = states.repeat_interleave(copies, dim=1)
        return self._exchange(states, _HEADS, _TOKENS, states.size(1))[:tokens]

    def split_tokens(self, states: torch.Tensor) -> torch.Tensor:
        """Turns [tokens, heads / size, width] back into [part length, heads, width]."""
        return self._exchange(self._padded(states), _TOKENS, _HEADS, self.size * states.size(1))

    def _padded(self, values: torch.Tensor) -> torch.Tensor:
        missing = -len(values) % self.size
        return F.pad(values, (0, 0) * (values.dim() - 1) + (0, missing)) if missing else values

    def _exchange(self, states: torch.Tensor, split: int, joined: int, heads: int) -> torch.Tensor:
        from deepspeed.sequence.layer import _SeqAllToAll

        batch_dim, synchronous = 0, (None, None, None, True)
        return _SeqAllToAll.apply(
            self.process_group, states[None], split, joined, batch_dim, *synchronous, heads
        ).squeeze(0)


@contextmanager
def sequence_group(size: int, workers: Workers) -> Iterator[SequenceGroup | None]:
    """Yields this worker's group, or None for a size of 1. Every worker must call this."""
    if size == 1:
        yield None
        return
    workers.barrier()
    # It is used only within a step, and so always has a step's timeout.
    own, _ = dist.new_subgroups(size, timeout=timeouts.step_timeout())
    yield SequenceGroup(size, workers.rank % size, own)
    dist.destroy_process_group(own)
