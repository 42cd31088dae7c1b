"""Gives k-means the embeddings a block at a time, so that they can stay memory-mapped."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from cluster_ds.selection.ngrams import Embeddings

_BLOCK_ELEMENTS = {"cpu": 2**20, "cuda": 2**26}  # a block fits in the CPU's cache
_HELD_BYTES = 2**29  # on a CPU, points up to this size stay in memory between passes
_MIN_RELATIVE_VARIANCE = 1e-9  # a variance below this share of the mean square is rounding error


@dataclass(frozen=True)
class Points:
    """A view of some of the embeddings, shifted by `origin` and optionally scaled.

    Raw embeddings nearly coincide. Subtracting `origin`, their approximate mean, keeps their
    distances accurate in float32.
    """

    embeddings: Embeddings  # of all rows; never copied whole unless it is small
    origin: torch.Tensor  # [width], on the device that computes
    rows: torch.Tensor | None = None  # indices into `embeddings`; None means all rows
    scale: torch.Tensor | None = None  # [width], applied after subtracting `origin`

    @classmethod
    def of(
        cls, embeddings: Embeddings, device: torch.device, standardize: bool = False
    ) -> "Points":
        sample = torch.from_numpy(embeddings[:: 1 + len(embeddings) // 1000])
        points = cls(embeddings, sample.mean(0).to(device))
        return points._standardized() if standardize else points

    def _standardized(self) -> "Points":
        """Scales every dimension to mean 0 and variance 1. A constant dimension becomes 0."""
        sums = self.origin.new_zeros(2, len(self.origin), dtype=torch.float64)
        for block in self._read():
            exact = block.double()
            sums += torch.stack([exact.sum(0), exact.square_().sum(0)])
        mean, squares = sums / len(self)
        variance = squares - mean.square()
        scale = variance.rsqrt().where(variance > _MIN_RELATIVE_VARIANCE * squares, 0)
        return replace(self, origin=(self.origin + mean).float(), scale=scale.float())

    def to_tensor(self) -> torch.Tensor:
        """Returns the points as one [rows, width] tensor. Use it only for a few rows."""
        return torch.cat(list(self._read()))

    def to_array(self) -> np.ndarray:
        """Is `to_tensor` in the host's memory, with one block on the device at a time."""
        array = np.empty((len(self), len(self.origin)), np.float32)
        for block, start in zip(self._read(), itertools.count(0, self._block_rows)):
            array[start : start + len(block)] = block.cpu().numpy()
        return array

    def __len__(self) -> int:
        return len(self.embeddings if self.rows is None else self.rows)

    def take(self, indices: torch.Tensor) -> "Points":
        indices = indices.cpu()
        return replace(self, rows=indices if self.rows is None else self.rows[indices])

    def blocks(self) -> Iterable[torch.Tensor]:
        return self._resident_blocks or self._read()

    def costs(self, centres: torch.Tensor) -> torch.Tensor:
        """Returns float64 [rows, k]: squared distances to the centres, minus a per-row constant."""
        costs = centres.new_empty(len(self), len(centres))
        for block, start in zip(self.cost_blocks(centres), itertools.count(0, self._block_rows)):
            costs[start : start + len(block)] = block
        return costs

    def cost_blocks(self, centres: torch.Tensor) -> Iterator[torch.Tensor]:
        rounded = centres.float()
        norms = rounded.double().square().sum(1)
        for block in self.blocks():
            yield (block @ rounded.T).double().mul_(-2).add_(norms)

    def sums(
        self, clusters: torch.Tensor, k: int, subtract_from: torch.Tensor | None = None
    ) -> torch.Tensor:
        """Returns float64 [k, width]: the sum of the points in each cluster.

        With `subtract_from`, each point is also subtracted from that cluster. The result is then
        the change in the sums when the points move.
        """
        sums = self.origin.new_zeros(k, len(self.origin), dtype=torch.float64)
        for number, block in enumerate(self._read()):
            span = slice(number * self._block_rows, (number + 1) * self._block_rows)
            sums.index_add_(0, clusters[span], exact := block.double())
            if subtract_from is not None:
                sums.index_add_(0, subtract_from[span], exact, alpha=-1)
        return sums

    def distances(self, centres: torch.Tensor, clusters: torch.Tensor) -> torch.Tensor:
        """Returns [rows]: the distance from each point to its cluster's centre."""
        # Small results that lay between the freed blocks would keep malloc from reusing those.
        distances = centres.new_empty(len(self))
        parts = clusters.split(self._block_rows), distances.split(self._block_rows)
        for block, labels, part in zip(self.blocks(), *parts, strict=True):
            part.copy_(centres[labels].sub_(block).norm(dim=1))
        return distances

    @cached_property
    def scatter(self) -> float:
        """The sum of squared distances from the origin."""
        return sum(block.square().sum(1).double().sum().item() for block in self.blocks())

    @property
    def _block_rows(self) -> int:
        return max(1, _BLOCK_ELEMENTS[self.origin.device.type] // len(self.origin))

    @cached_property
    def _resident_blocks(self) -> list[torch.Tensor]:
        """All blocks if they fit in the device's memory, and otherwise an empty list."""
        device = self.origin.device
        room = torch.cuda.mem_get_info(device)[0] // 2 if device.type == "cuda" else _HELD_BYTES
        return list(self._read()) if len(self) * self.origin.nbytes <= room else []

    def _read(self) -> Iterable[torch.Tensor]:
        for start in range(0, len(self), self._block_rows):
            span = slice(start, start + self._block_rows)
            values = self.embeddings[span if self.rows is None else self.rows[span].numpy()]
            block = torch.from_numpy(values).to(self.origin.device) - self.origin
            yield block if self.scale is None else block.mul_(self.scale)
