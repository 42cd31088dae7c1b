"""Runs the model over many rows without gradients, balancing the tokens across ranks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from cluster_ds.console import progress
from cluster_ds.data.examples import Examples
from cluster_ds.distributed.workers import Workers
from cluster_ds.distributed.zero import is_sharded
from cluster_ds.models.packed.attention import without_cudnn_attention
from cluster_ds.models.packed.batch import (
    PackedBatch,
    count_passes,
    forward_passes,
    pack,
    split_by_tokens,
)
from cluster_ds.models.packed.model import PackedModel, Scores

# Results go to rank 0 one block at a time, so no rank has to hold them all, and a killed job loses
# at most one block.
_BLOCK_BATCHES_PER_WORKER = 8

# Computes one result for each row of a batch, as a tensor of shape [rows, …].
RowFunction = Callable[[PackedBatch, Scores], torch.Tensor]


def row_losses(batch: PackedBatch, scores: Scores) -> torch.Tensor:
    """Returns each row's mean loss, with shape [rows, 1]."""
    return -batch.row_means(scores.log_probs[:, None])


def gather_rows(
    results: list[tuple[np.ndarray, np.ndarray]], workers: Workers
) -> Iterator[np.ndarray]:
    """Gathers every rank's (indices, values) pairs. Rank 0 yields the values, sorted by index."""
    if shares := workers.gather(results):
        order, values = zip(*(pair for share in shares for pair in share), strict=True)
        yield np.concatenate(values)[np.argsort(np.concatenate(order))]


@dataclass(frozen=True)
class InferenceRunner:
    model: PackedModel
    engine: Any  # what to call: the model, or the DeepSpeed engine around it
    workers: Workers
    batch_tokens: int
    between_blocks: Callable[[], None] = lambda: None
    shows_progress: bool = True

    def map(
        self, measure: RowFunction, examples: Examples, label: str, first: int = 0
    ) -> Iterator[np.ndarray]:
        """Applies `measure` to the rows from `first` on. Rank 0 yields the results in blocks.

        Every rank must run the iterator to its end. If `first` is where a block of an earlier pass
        ended, the remaining rows are batched as in that pass, so they round the same way. `label`
        names the progress bar.
        """
        self.engine.eval()
        delay = 0 if self.shows_progress else 60
        with progress(label, len(examples), "rows", delay, first) as bar:
            for start, stop in self._blocks(examples.lengths, first):
                if start > first:
                    self.between_blocks()
                block = examples.take(slice(start, stop))
                batches = self._local_batches(block)
                measured = []
                for done, indices in enumerate(batches, 1):
                    measured.append(self._measure(measure, block, indices))
                    bar.update(start + len(block) * done // len(batches) - bar.n)
                # The results are read only now, so that no batch waits for the one before it.
                results = [(i, m.cpu().numpy()) for i, m in zip(batches, measured, strict=True)]
                yield from gather_rows(results, self.workers)

    def collect(self, measure: RowFunction, examples: Examples, label: str) -> np.ndarray | None:
        """Concatenates the results of `map`. Returns None off rank 0, or if there are no rows."""
        blocks = list(self.map(measure, examples, label))
        return np.concatenate(blocks) if blocks else None

    def _blocks(self, lengths: np.ndarray, start: int) -> Iterator[tuple[int, int]]:
        ends, min_batches = lengths.cumsum(), _BLOCK_BATCHES_PER_WORKER * self.workers.count
        while start < len(lengths):
            limit = ends[start] - lengths[start] + min_batches * self.batch_tokens
            stop = max(int(ends.searchsorted(limit, "right")), start + min_batches)
            yield start, stop
            start = stop

    def _local_batches(self, block: Examples) -> list[np.ndarray]:
        """Returns this rank's batches of the block.

        Under ZeRO-3 every rank must run equally many forward passes, so empty batches pad the list.
        """
        budget = self.model.token_budget(self.batch_tokens)
        shares = split_by_tokens(np.arange(len(block)), block.lengths, self.workers.count)
        local = pack(shares[self.workers.rank], block.lengths, budget)
        if not is_sharded(self.model):
            return local
        passes = [count_passes(block, pack(s, block.lengths, budget), budget) for s in shares]
        return local + [np.empty(0, dtype=np.int64)] * (max(passes) - passes[self.workers.rank])

    @torch.no_grad()
    @without_cudnn_attention()
    def _measure(self, measure: RowFunction, block: Examples, indices: np.ndarray) -> torch.Tensor:
        rows, device = block.take(indices), self.workers.device
        batch = PackedBatch.of(rows).to(device)
        passes = forward_passes(rows, self.model.token_budget(self.batch_tokens))
        if len(passes) == 1:
            scores = self.engine(batch)
        else:
            parts = [self.engine(PackedBatch.of(piece).to(device)) for piece in passes]
            scores = Scores(*map(torch.cat, zip(*parts, strict=True)))
        return measure(batch, scores)[: len(indices)]
