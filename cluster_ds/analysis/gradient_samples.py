"""Seeded samples of a plan's rows, and the inner products of their true gradients."""

import numpy as np
import torch

from cluster_ds.analysis.gradient_stats import Stratum
from cluster_ds.console import progress
from cluster_ds.errors import UserError
from cluster_ds.models.row_gradients import Sketch, row_gradients, trainable_parameters
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool

_HELD_ENTRIES, _LARGEST_SKETCH = 2**27, 2**18  # 512 MB in all
_LEAST_ROWS = 3  # for a variance, and the jackknife of one


class Samples:
    """A row that several samples draw has its gradient taken once."""

    def __init__(self, rows: int, seed: int) -> None:
        self._rows, self._seed = rows, seed
        self._generator = np.random.default_rng([seed, 6])
        self._places: dict[int, int] = {}

    @property
    def indices(self) -> np.ndarray:
        """For each row of `products`, its index in the pool."""
        return np.array(list(self._places))

    def of_kept(self, plan: Plan) -> list[Stratum]:
        groups = [plan.kept_in(cluster) for cluster in range(plan.k)]
        return self.of_groups(groups, plan.weights / plan.k)

    def of_groups(self, groups: list[np.ndarray], shares: np.ndarray) -> list[Stratum]:
        strata, each = [], max(_LEAST_ROWS, self._rows // len(groups))
        for group, share in zip(groups, shares, strict=True):
            drawn = self._generator.permutation(group)[:each].tolist()
            places = [self._places.setdefault(index, len(self._places)) for index in drawn]
            strata.append(Stratum(np.array(places), len(group), float(share)))
        return strata

    def products(self, pool: Pool) -> tuple[np.ndarray, Sketch]:
        """Lengths are exact, and so are angles if the sketch is."""
        count, device = len(self._places), pool.workers.device
        sizes = [parameter.numel() for parameter in trainable_parameters(pool.model)]
        sketch = Sketch(sizes, min(_LARGEST_SKETCH, _HELD_ENTRIES // count), self._seed)
        sketches = torch.zeros(count, sketch.size)
        with progress("Gradients", count, "rows") as bar:
            for place, row in enumerate(pool.examples.take(self.indices)):
                own, norms = torch.zeros(sketch.size, device=device), []
                for index, gradient in enumerate(row_gradients(pool.model, row, device)):
                    sketch.add(own, index, gradient)
                    norms.append(gradient.norm())
                sketches[place] = own * (torch.stack(norms).norm() / own.norm().clamp_min(1e-30))
                bar.update()
        if not sketches.isfinite().all():
            raise UserError("A gradient is not finite. Try model.dtype=bfloat16 or float32.")
        products = torch.zeros(count, count, dtype=torch.float64)
        for part in sketches.split(4096, dim=1):
            products.addmm_(part.double(), part.double().T)
        return products.numpy(), sketch
