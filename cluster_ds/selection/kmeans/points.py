"""Embeddings as k-means reads them: a block at a time, from wherever they are mapped."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

_BLOCK_ELEMENTS = {"cpu": 2**20, "cuda": 2**26}  # a CPU's block stays in its cache
_HELD_BYTES = 2**29  # on a CPU
_CONSTANT = 1e-9  # a variance below this share of the mean square is rounding


@dataclass(frozen=True)
class Points:
    """Raw embeddings nearly coincide. Measured from `origin`, float32 still tells them apart."""

    embeddings: torch.Tensor  # [all rows, width], never copied whole unless it is small
    origin: torch.Tensor  # [width], on the device that computes
    rows: torch.Tensor | None = None  # which of them; None for all
    scale: torch.Tensor | None = None  # [width], multiplies what is read

    @classmethod
    def of(
        cls, embeddings: np.ndarray, device: torch.device, standardize: bool = False
    ) -> "Points":
        every = torch.from_numpy(embeddings)
        points = cls(every, every[:: 1 + len(every) // 1000].mean(0).to(device))
        return points._standardized() if standardize else points

    def _standardized(self) -> "Points":
        """With mean 0 and deviation 1 in every dimension; one that never varies is 0."""
        sums = self.origin.new_zeros(2, len(self.origin), dtype=torch.float64)
        for block in self._read():
            exact = block.double()
            sums += torch.stack([exact.sum(0), exact.square_().sum(0)])
        mean, squares = sums / len(self)
        variance = squares - mean.square()
        scale = variance.rsqrt().where(variance > _CONSTANT * squares, 0)
        return replace(self, origin=(self.origin + mean).float(), scale=scale.float())

    def whole(self) -> torch.Tensor:
        """[rows, width], for a few rows."""
        return torch.cat(list(self._read()))

    def __len__(self) -> int:
        return len(self.embeddings if self.rows is None else self.rows)

    def take(self, indices: torch.Tensor) -> "Points":
        indices = indices.cpu()
        return replace(self, rows=indices if self.rows is None else self.rows[indices])

    def blocks(self) -> Iterable[torch.Tensor]:
        return self._held or self._read()

    def costs(self, centres: torch.Tensor) -> torch.Tensor:
        """[rows, k] in float64: squared distances, less a constant for each row."""
        rounded = centres.float()
        costs = centres.new_empty(len(self), len(centres))
        for block, part in zip(self.blocks(), costs.split(self._block_rows), strict=True):
            part.copy_(block @ rounded.T)
        return costs.mul_(-2).add_(rounded.double().square().sum(1))

    def sums(
        self, clusters: torch.Tensor, k: int, less: torch.Tensor | None = None
    ) -> torch.Tensor:
        """[k, width] in float64: each point added to its cluster, and taken from that in `less`."""
        sums = self.origin.new_zeros(k, len(self.origin), dtype=torch.float64)
        for number, block in enumerate(self._read()):
            span = slice(number * self._block_rows, (number + 1) * self._block_rows)
            sums.index_add_(0, clusters[span], exact := block.double())
            if less is not None:
                sums.index_add_(0, less[span], exact, alpha=-1)
        return sums

    def distances(self, centres: torch.Tensor, clusters: torch.Tensor) -> torch.Tensor:
        """From each point to its own centre."""
        pairs = zip(self.blocks(), clusters.split(self._block_rows), strict=True)
        return torch.cat([centres[own].sub_(block).norm(dim=1) for block, own in pairs])

    @cached_property
    def scatter(self) -> float:
        """The sum of squared distances from the origin."""
        return sum(block.square().sum(1).double().sum().item() for block in self.blocks())

    @property
    def _block_rows(self) -> int:
        return max(1, _BLOCK_ELEMENTS[self.origin.device.type] // len(self.origin))

    @cached_property
    def _held(self) -> list[torch.Tensor]:
        device = self.origin.device
        room = torch.cuda.mem_get_info(device)[0] // 2 if device.type == "cuda" else _HELD_BYTES
        return list(self._read()) if len(self) * self.origin.nbytes <= room else []

    def _read(self) -> Iterable[torch.Tensor]:
        every, size = self.embeddings, self._block_rows
        for part in (every if self.rows is None else self.rows).split(size):
            block = part if self.rows is None else every.index_select(0, part)
            block = block.to(self.origin.device) - self.origin
            yield block if self.scale is None else block.mul_(self.scale)
