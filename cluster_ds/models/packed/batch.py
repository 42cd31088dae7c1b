"""Packs rows into batches without padding."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch

from cluster_ds.data.examples import Example
from cluster_ds.distributed.sequence_group import SequenceGroup
from cluster_ds.models.packed.tree.layout import Tree

# A rank that has no rows runs this one, so that it makes the same collective calls as the others.
FILLER = Example(-1, np.zeros(2, dtype=np.int32), np.array([False, True]))


class Sequences(NamedTuple):
    """A batch's sequences as the rows have them, whatever the layout of their tokens."""

    lengths: np.ndarray  # [sequences]
    rows: np.ndarray  # [sequences], the row of the batch that each belongs to
    shares: np.ndarray  # [sequences], of that row's response tokens
    places: np.ndarray  # where the layout has each token of each sequence


@dataclass(frozen=True)
class PackedBatch:
    """The sequences of some rows, end to end or as a tree.

    In the shapes, `responses` counts the rows' trained tokens, and `targets` counts them once
    however many rows share them.
    """

    input_ids: torch.Tensor  # [1, tokens]
    position_ids: torch.Tensor  # [1, tokens], each token's position in its sequence
    loss_positions: torch.Tensor  # [targets], the token that predicts each
    targets: torch.Tensor  # [targets]
    row_index: torch.Tensor  # [responses], the row of the batch that each token belongs to
    mean_weights: torch.Tensor  # [responses], 1 / the number of response tokens in its row
    lengths: tuple[int, ...]  # [sequences], or the tree's branches
    first_loss_positions: tuple[int, ...]  # [sequences], each counted from its sequence's start
    n_rows: int
    read_positions: torch.Tensor  # `loss_positions`, without the repeats where a tree forks
    sequences: Sequences
    is_filler: bool
    # If set, the tensors describe this worker's part of the tokens, and the rest all of them.
    group: SequenceGroup | None = None
    tree: Tree | None = None
    target_index: torch.Tensor | None = None  # [responses]; None if each is a target of its own

    @classmethod
    def of(cls, examples: Iterable[Example], shares_prefixes: bool = False) -> "PackedBatch":
        """Packs `examples`. If there are none, the batch holds `FILLER`."""
        rows = list(examples) or [FILLER]
        sequences = [sequence for row in rows for sequence in row.sequences]
        lengths = tuple(len(sequence.input_ids) for sequence in sequences)
        input_ids = np.concatenate([row.input_ids for row in rows]).astype(np.int64)
        responses = np.flatnonzero(np.concatenate([row.trained for row in rows]))
        counts = [np.count_nonzero(row.trained) for row in rows]
        row_index = torch.from_numpy(np.repeat(np.arange(len(rows)), counts))
        owners = np.repeat(np.arange(len(rows)), [len(row.cuts) + 1 for row in rows])
        shares = np.array([s.trained.sum() for s in sequences]) / np.array(counts)[owners]
        batch = cls(
            input_ids=torch.from_numpy(input_ids)[None],
            position_ids=torch.from_numpy(np.concatenate(list(map(np.arange, lengths))))[None],
            loss_positions=(loss_positions := torch.from_numpy(responses - 1)),
            targets=torch.from_numpy(input_ids[responses]),
            row_index=row_index,
            mean_weights=1 / torch.bincount(row_index)[row_index].float(),
            lengths=lengths,
            first_loss_positions=tuple(max(0, int(s.trained.argmax()) - 1) for s in sequences),
            n_rows=len(rows),
            read_positions=loss_positions,
            sequences=Sequences(np.array(lengths), owners, shares, np.arange(len(input_ids))),
            is_filler=rows[0] is FILLER,
        )
        return batch._as_tree(sequences, responses) if shares_prefixes else batch

    def _as_tree(self, sequences: list[Example], responses: np.ndarray) -> "PackedBatch":
        tree, paths = Tree.of([sequence.input_ids for sequence in sequences])
        places = np.concatenate(paths)  # where each token of the rows lies in the tree
        if (size := sum(tree.lengths)) == len(places):
            return self
        input_ids = np.empty(size, dtype=np.int64)
        input_ids[places] = self.input_ids[0].numpy()
        targets, first, index = np.unique(places[responses], True, True)
        loss_positions = places[responses[first] - 1]
        shares_targets = len(targets) < len(responses)
        if not shares_targets:  # they keep the rows' order
            targets, loss_positions = places[responses], places[responses - 1]
        return replace(
            self,
            input_ids=torch.from_numpy(input_ids)[None],
            position_ids=torch.from_numpy(tree.positions)[None],
            loss_positions=torch.from_numpy(loss_positions),
            targets=torch.from_numpy(input_ids[targets]),
            lengths=tree.lengths,
            first_loss_positions=(0,) * len(tree.lengths),
            read_positions=torch.from_numpy(np.unique(loss_positions)),
            sequences=self.sequences._replace(places=places),
            tree=tree,
            target_index=torch.from_numpy(index) if shares_targets else None,
        )

    def part_for(self, group: SequenceGroup) -> "PackedBatch":
        """Returns this worker's part. The parts' losses and `row_means` add up to the batch's."""
        length = group.part_length(self.input_ids.size(1))
        positions = self.loss_positions - group.rank * length
        is_own = (positions >= 0) & (positions < length)  # [targets]
        mean_weights = self.mean_weights
        if not is_own.any():  # the head must run all the same, so it gets a target of no weight
            is_own[0], positions[0], mean_weights = True, 0, torch.zeros_like(mean_weights)
        responses, target_index = self.by_response(is_own), self.target_index
        if target_index is not None:
            target_index = (is_own.cumsum(0) - 1)[target_index[responses]]
        return replace(
            self,
            input_ids=group.own_tokens(self.input_ids[0])[None],
            position_ids=group.own_tokens(self.position_ids[0])[None],
            loss_positions=positions[is_own],
            targets=self.targets[is_own],
            row_index=self.row_index[responses],
            mean_weights=mean_weights[responses],
            read_positions=positions[is_own].unique(),
            group=group,
            target_index=target_index,
        )

    def own_tokens(self, values: torch.Tensor) -> torch.Tensor:
        """Returns the entries of [all the layout's tokens, …] that stand for `input_ids`."""
        return self.group.own_tokens(values) if self.group else values

    def to(self, device: torch.device) -> "PackedBatch":
        return self._map(lambda tensor: send(tensor, device))

    def pin_memory(self) -> "PackedBatch":
        return self._map(torch.Tensor.pin_memory)

    def _map(self, function: Callable[[torch.Tensor], torch.Tensor]) -> "PackedBatch":
        tensors = {name: value for name, value in vars(self).items() if torch.is_tensor(value)}
        mapped: dict[str, Any] = {name: function(value) for name, value in tensors.items()}
        return replace(self, **mapped)

    def by_response(self, values: torch.Tensor, span: slice = slice(None)) -> torch.Tensor:
        """Returns the values of the responses in `span`, from [targets, …]."""
        return values[span if self.target_index is None else self.target_index[span]]

    def by_target(self, weights: torch.Tensor) -> torch.Tensor:
        """Adds up the weights that rows give to the same token, from [responses] to [targets]."""
        if self.target_index is None:
            return weights
        return weights.new_zeros(len(self.targets)).index_add_(0, self.target_index, weights)

    def row_means(self, values: torch.Tensor) -> torch.Tensor:
        """Averages over each row's response tokens, from [targets, …] to [rows, …]."""
        means = self.mean_weights.new_zeros(self.n_rows, *values.shape[1:])
        # In pieces, so that a shared target's values are never held once for every row.
        for start in range(0, len(self.row_index), len(values)):
            span = slice(start, start + len(values))
            weights = self.mean_weights[span].view(-1, *[1] * (values.dim() - 1))
            weighted = self.by_response(values, span) * weights
            means = means.to(weighted.dtype).index_add_(0, self.row_index[span], weighted)
        return means


def send(tensor: torch.Tensor, device: torch.device) -> torch.Tensor:
    """Copies a tensor to the device. A plain `to` would wait for all of the device's work."""
    if not tensor.is_cpu or device.type in ("cpu", "meta"):
        return tensor.to(device)
    return tensor.pin_memory().to(device, non_blocking=True)


@lru_cache(maxsize=256)  # every layer asks again, and a tree's keys go in many groups
def sequence_bounds(lengths: tuple[int, ...], device: torch.device) -> torch.Tensor:
    """Returns int32 [sequences + 1]: where each sequence starts, and where the last one ends."""
    return send(torch.tensor((0, *lengths)).cumsum(0).int(), device)
