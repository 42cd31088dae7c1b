"""A random ±1 projection whose matrix is never whole: each block of it is drawn when needed."""

from dataclasses import dataclass

import numpy as np
import torch

_BLOCK_ENTRIES = {"cpu": 2**21, "cuda": 2**27}


@dataclass(frozen=True)
class Projection:
    """The matrix follows from the seed and the kind of device, so every worker has the same."""

    dimensions: int
    seed: int

    def __call__(self, vectors: torch.Tensor) -> torch.Tensor:
        """[rows, parameters] to float32 [rows, dimensions]."""
        device = vectors.device
        generator = torch.Generator(device)
        generator.manual_seed(int(np.random.SeedSequence([self.seed, 3]).generate_state(1)[0]))
        # Looking 16 bits up at a time is many times faster than a draw for each entry.
        bits = torch.arange(2**16, device=device)[:, None] >> torch.arange(16, device=device) & 1
        signs = (2 * bits - 1).to(vectors.dtype)
        words = -(-self.dimensions // 64)
        height = max(1, _BLOCK_ENTRIES[device.type] // (64 * words))

        result = torch.zeros(len(vectors), self.dimensions, device=device)
        for part in vectors.split(height, dim=1):
            draws = torch.empty(part.size(1) * words, dtype=torch.int64, device=device)
            patterns = draws.random_(-(2**63), None, generator=generator).view(torch.int16)
            block = signs.index_select(0, patterns.int() + 2**15).view(part.size(1), -1)
            result += part @ block[:, : self.dimensions]
        return result
