"""Runs the model over many rows without gradients, balancing the work across ranks."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from cluster_ds.console import progress
from cluster_ds.data.examples import Examples
from cluster_ds.distributed.workers import Workers
from cluster_ds.distributed.zero import finish_prefetches, is_sharded
from cluster_ds.models.packed.attention import without_cudnn_attention
from cluster_ds.models.packed.batch import PackedBatch
from cluster_ds.models.packed.model import PackedModel, Scores
from cluster_ds.models.packed.workload import Workload

# Results go to rank 0 one block at a time, so no rank has to hold them all, and a killed job loses
# at most one block.
_BLOCK_BATCHES_PER_WORKER = 8
# So many blocks become one, if they then compute at most this share of their tokens.
_MERGED_BLOCKS, _MERGED_SHARE = 16, 0.8
_SAMPLED_BLOCKS = 8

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
            for start, block in self._blocks(examples, first):
                if start > first:
                    self.between_blocks()
                batches = self._local_batches(block)
                measured = []
                for done, indices in enumerate(batches, 1):
                    measured.append(self._measure(measure, block, indices))
                    bar.update(start + len(block.examples) * done // len(batches) - bar.n)
                # The results are read only now, so that no batch waits for the one before it.
                results = [(i, m.cpu().numpy()) for i, m in zip(batches, measured, strict=True)]
                finish_prefetches(self.engine)
                yield from gather_rows(results, self.workers)

    def collect(self, measure: RowFunction, examples: Examples, label: str) -> np.ndarray | None:
        """Concatenates the results of `map`. Returns None off rank 0, or if there are no rows."""
        blocks = list(self.map(measure, examples, label))
        return np.concatenate(blocks) if blocks else None

    def computed_share(self, examples: Examples) -> float:
        """Estimates, from its first blocks, the share of their tokens that a pass computes."""
        blocks = [
            block for _, block in itertools.islice(self._blocks(examples, 0), _SAMPLED_BLOCKS)
        ]
        computed = sum(block.tokens_on(self.workers.count) for block in blocks)
        return computed / sum(int(block.examples.lengths.sum()) for block in blocks)

    def _blocks(self, examples: Examples, first: int) -> Iterator[tuple[int, Workload]]:
        """Yields each block with its first row.

        Only rows of one block can share a prefix, so several blocks merge where that saves much.
        """
        model, budget = self.model, self.model.token_budget(self.batch_tokens)
        head_cost, shares = model.head_cost, model.shares_prefixes

        def block(start: int, stop: int) -> tuple[int, Workload]:
            return start, Workload.of(examples.take(slice(start, stop)), budget, head_cost, shares)

        edges = self._edges(examples.lengths)
        for index in range(0, len(edges) - 1, _MERGED_BLOCKS):
            own = edges[index : index + _MERGED_BLOCKS + 1]
            if own[-1] <= first:
                continue
            blocks = list(itertools.starmap(block, itertools.pairwise(own)))
            if shares and len(blocks) > 1:
                merged = block(own[0], own[-1])
                if merged[1].total <= _MERGED_SHARE * sum(each.total for _, each in blocks):
                    blocks = [merged]
            for start, whole in blocks:
                if start >= first:
                    yield start, whole
                elif first < (stop := start + len(whole.examples)):
                    yield block(first, stop)

    def _edges(self, lengths: np.ndarray) -> list[int]:
        ends, min_batches = lengths.cumsum(), _BLOCK_BATCHES_PER_WORKER * self.workers.count
        edges = [0]
        while (start := edges[-1]) < len(lengths):
            limit = ends[start] - lengths[start] + min_batches * self.batch_tokens
            stop = max(int(ends.searchsorted(limit, "right")), start + min_batches)
            edges.append(min(stop, len(lengths)))
        return edges

    def _local_batches(self, block: Workload) -> list[np.ndarray]:
        """Returns this rank's batches of the block.

        Under ZeRO-3 every rank must run equally many forward passes, so empty batches pad the list.
        """
        shares = block.split(np.arange(len(block.examples)), self.workers.count)
        local = block.pack(shares[self.workers.rank])
        if not is_sharded(self.model):
            return local
        passes = [block.count_passes(block.pack(share)) for share in shares]
        return local + [np.empty(0, dtype=np.int64)] * (max(passes) - passes[self.workers.rank])

    @torch.no_grad()
    @without_cudnn_attention()
    def _measure(self, measure: RowFunction, block: Workload, indices: np.ndarray) -> torch.Tensor:
        device, shares = self.workers.device, block.prefixes is not None
        batches = [PackedBatch.of(rows, shares).to(device) for rows in block.passes(indices)]
        if len(batches) == 1:
            return measure(batches[0], self.engine(batches[0]))[: len(indices)]
        parts = [tuple(map(batch.by_response, self.engine(batch))) for batch in batches]
        scores = Scores(*map(torch.cat, zip(*parts, strict=True)))
        return measure(PackedBatch.of(block.examples.take(indices)).to(device), scores)
