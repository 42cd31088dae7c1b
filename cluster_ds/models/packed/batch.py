"""Rows laid end to end without padding, and shared out by their number of tokens."""

import bisect
import heapq
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from cluster_ds.data.examples import Example

# What a worker without rows runs, so that it makes the same collective calls as the others.
FILLER = Example(-1, np.zeros(2, dtype=np.int32), np.array([False, True]))


@dataclass(frozen=True)
class PackedBatch:
    input_ids: torch.Tensor  # [1, tokens]
    position_ids: torch.Tensor  # [1, tokens], from 0 in every row
    loss_positions: torch.Tensor  # [responses], the position before each response token
    targets: torch.Tensor  # [responses]
    row_index: torch.Tensor  # [responses], the row that each belongs to
    shares: torch.Tensor  # [responses], 1 / the number of response tokens in its row
    lengths: tuple[int, ...]  # [rows]
    first_loss_positions: tuple[int, ...]  # [rows], the tokens before the first predictor

    @classmethod
    def of(cls, examples: Iterable[Example]) -> "PackedBatch":
        rows = list(examples) or [FILLER]
        lengths = tuple(len(row.input_ids) for row in rows)
        input_ids = torch.from_numpy(np.concatenate([row.input_ids for row in rows])).long()
        responses = torch.from_numpy(np.flatnonzero(np.concatenate([row.trained for row in rows])))
        row_index = torch.repeat_interleave(torch.tensor(lengths))[responses]
        return cls(
            input_ids=input_ids[None],
            position_ids=torch.cat([torch.arange(length) for length in lengths])[None],
            loss_positions=responses - 1,
            targets=input_ids[responses],
            row_index=row_index,
            shares=1 / torch.bincount(row_index)[row_index].float(),
            lengths=lengths,
            first_loss_positions=tuple(max(0, int(row.trained.argmax()) - 1) for row in rows),
        )

    def to(self, device: torch.device) -> "PackedBatch":
        tensors = {name: value for name, value in vars(self).items() if torch.is_tensor(value)}
        moved: dict[str, Any] = {name: value.to(device) for name, value in tensors.items()}
        return replace(self, **moved)

    def row_means(self, values: torch.Tensor) -> torch.Tensor:
        """[responses, …] to [rows, …]: each row's mean over its response tokens."""
        weighted = values * self.shares.view(-1, *[1] * (values.dim() - 1))
        means = weighted.new_zeros(len(self.lengths), *values.shape[1:])
        return means.index_add_(0, self.row_index, weighted)


def longest_first(indices: np.ndarray, lengths: np.ndarray) -> list[int]:
    return indices[np.argsort(-lengths[indices], kind="stable")].tolist()


def pack(indices: np.ndarray, lengths: np.ndarray, budget: int) -> list[np.ndarray]:
    """Batches of at most `budget` tokens, by best fit. A longer row is a batch of its own."""
    batches: list[list[int]] = []
    free: list[tuple[int, int]] = []  # (tokens left, batch), sorted
    for index in longest_first(indices, lengths):
        slot = bisect.bisect_left(free, (lengths[index], 0))
        if slot < len(free):
            left, batch = free.pop(slot)
        else:
            left, batch = budget, len(batches)
            batches.append([])
        batches[batch].append(index)
        bisect.insort(free, (left - int(lengths[index]), batch))
    return [np.array(batch) for batch in batches]


def split_by_tokens(indices: np.ndarray, lengths: np.ndarray, parts: int) -> list[np.ndarray]:
    """Gives each row, longest first, to the part with the fewest tokens so far."""
    shares: list[list[int]] = [[] for _ in range(parts)]
    loads = [(0, part) for part in range(parts)]
    for index in longest_first(indices, lengths):
        load, part = loads[0]
        shares[part].append(index)
        heapq.heapreplace(loads, (load + int(lengths[index]), part))
    return [np.array(share, dtype=np.int64) for share in shares]
