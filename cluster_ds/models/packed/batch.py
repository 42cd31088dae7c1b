"""Packs rows into batches without padding, and balances rows across ranks by token count."""

import bisect
import heapq
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import torch

from cluster_ds.data.examples import Example, Examples

# A rank that has no rows runs this one, so that it makes the same collective calls as the others.
FILLER = Example(-1, np.zeros(2, dtype=np.int32), np.array([False, True]))


@dataclass(frozen=True)
class PackedBatch:
    """The sequences of some rows, end to end. In the shapes, `responses` counts trained tokens."""

    input_ids: torch.Tensor  # [1, tokens]
    position_ids: torch.Tensor  # [1, tokens], restarting at 0 in every sequence
    loss_positions: torch.Tensor  # [responses], the position before each response token
    targets: torch.Tensor  # [responses]
    row_index: torch.Tensor  # [responses], the row of the batch that each token belongs to
    mean_weights: torch.Tensor  # [responses], 1 / the number of response tokens in its row
    lengths: tuple[int, ...]  # [sequences]
    first_loss_positions: tuple[int, ...]  # [sequences], each counted from its sequence's start
    n_rows: int

    @classmethod
    def of(cls, examples: Iterable[Example]) -> "PackedBatch":
        """Packs `examples`. If there are none, the batch holds `FILLER`."""
        rows = list(examples) or [FILLER]
        sequences = [sequence for row in rows for sequence in row.sequences]
        lengths = tuple(len(sequence.input_ids) for sequence in sequences)
        input_ids = torch.from_numpy(np.concatenate([row.input_ids for row in rows])).long()
        responses = torch.from_numpy(np.flatnonzero(np.concatenate([row.trained for row in rows])))
        row_index = torch.repeat_interleave(torch.tensor([len(row.input_ids) for row in rows]))[
            responses
        ]
        return cls(
            input_ids=input_ids[None],
            position_ids=torch.cat([torch.arange(length) for length in lengths])[None],
            loss_positions=responses - 1,
            targets=input_ids[responses],
            row_index=row_index,
            mean_weights=1 / torch.bincount(row_index)[row_index].float(),
            lengths=lengths,
            first_loss_positions=tuple(max(0, int(s.trained.argmax()) - 1) for s in sequences),
            n_rows=len(rows),
        )

    def to(self, device: torch.device) -> "PackedBatch":
        return self._map(lambda tensor: send(tensor, device))

    def pin_memory(self) -> "PackedBatch":
        return self._map(torch.Tensor.pin_memory)

    def _map(self, function: Callable[[torch.Tensor], torch.Tensor]) -> "PackedBatch":
        tensors = {name: value for name, value in vars(self).items() if torch.is_tensor(value)}
        mapped: dict[str, Any] = {name: function(value) for name, value in tensors.items()}
        return replace(self, **mapped)

    def row_means(self, values: torch.Tensor) -> torch.Tensor:
        """Averages over each row's response tokens, from [responses, …] to [rows, …]."""
        weighted = values * self.mean_weights.view(-1, *[1] * (values.dim() - 1))
        means = weighted.new_zeros(self.n_rows, *values.shape[1:])
        return means.index_add_(0, self.row_index, weighted)


def send(tensor: torch.Tensor, device: torch.device) -> torch.Tensor:
    """Copies a tensor to the device. A plain `to` would wait for all of the device's work."""
    if not tensor.is_cpu or device.type in ("cpu", "meta"):
        return tensor.to(device)
    return tensor.pin_memory().to(device, non_blocking=True)


@lru_cache(maxsize=2)  # Llama 4's layers alternate between whole rows and their chunks
def sequence_bounds(lengths: tuple[int, ...], device: torch.device) -> torch.Tensor:
    """Returns int32 [sequences + 1]: where each sequence starts, and where the last one ends."""
    return send(torch.tensor((0, *lengths)).cumsum(0).int(), device)


def forward_passes(examples: Examples, budget: int) -> list[list[Example]]:
    """Returns what each forward pass runs, for one of the batches that `pack` makes.

    That is one pass, unless the batch is a single row whose sequences exceed the budget together.
    """
    if len(examples) == 1:
        return [[piece] for piece in examples[0].pieces(budget)]
    return [list(examples)]


def count_passes(examples: Examples, batches: list[np.ndarray], budget: int) -> int:
    return sum(len(examples[b[0]].pieces(budget)) if len(b) == 1 else 1 for b in batches)


def longest_first(indices: np.ndarray, lengths: np.ndarray) -> list[int]:
    return indices[np.argsort(-lengths[indices], kind="stable")].tolist()


def pack(indices: np.ndarray, lengths: np.ndarray, budget: int) -> list[np.ndarray]:
    """Groups `indices` into batches of at most `budget` tokens, by best-fit decreasing.

    A row that is longer than the budget gets a batch of its own.
    """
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
    """Splits `indices` into `parts` groups with about equal token counts.

    Each row, longest first, goes to the group that has the fewest tokens so far.
    """
    assigned: list[list[int]] = [[] for _ in range(parts)]
    loads = [(0, part) for part in range(parts)]
    for index in longest_first(indices, lengths):
        load, part = loads[0]
        assigned[part].append(index)
        heapq.heapreplace(loads, (load + int(lengths[index]), part))
    return [np.array(share, dtype=np.int64) for share in assigned]
