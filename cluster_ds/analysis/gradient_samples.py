"""Seeded samples of a plan's rows, and the Gram matrix of those rows' true gradients."""

import numpy as np
import torch

from cluster_ds.analysis.gradient_stats import Stratum
from cluster_ds.console import progress
from cluster_ds.errors import UserError
from cluster_ds.evaluation.opening import not_finite_cause
from cluster_ds.models.row_gradients import Sketch, row_gradients, trainable_parameters
from cluster_ds.random_streams import ANALYSIS_SAMPLES
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool

_MAX_TOTAL_ENTRIES, _MAX_SKETCH_SIZE = 2**27, 2**18  # all sketches together fit in 512 MB
_MIN_ROWS = 3  # a variance needs two rows, and the jackknife leaves one out


class Samples:
    """Draws samples of rows. A row that is in several samples has its gradient computed once."""

    def __init__(self, rows: int, seed: int) -> None:
        self._rows, self._seed = rows, seed
        self._generator = np.random.default_rng([seed, ANALYSIS_SAMPLES])
        self._positions: dict[int, int] = {}  # pool index -> row of the Gram matrix

    @property
    def indices(self) -> np.ndarray:
        """The pool index of each row of the Gram matrix."""
        return np.array(list(self._positions))

    def of_kept(self, plan: Plan) -> list[Stratum]:
        """Samples each cluster's kept rows. A stratum's share is its cluster's weight over K."""
        groups = [plan.kept_in(cluster) for cluster in range(plan.k)]
        return self.of_groups(groups, plan.cluster_shares)

    def of_groups(self, groups: list[np.ndarray], shares: np.ndarray) -> list[Stratum]:
        """Samples equally many rows from each group of pool indices, or all of a small group."""
        strata, per_group = [], max(_MIN_ROWS, self._rows // len(groups))
        for group, share in zip(groups, shares, strict=True):
            drawn = self._generator.permutation(group)[:per_group].tolist()
            positions = [self._positions.setdefault(index, len(self._positions)) for index in drawn]
            strata.append(Stratum(np.array(positions), len(group), float(share)))
        return strata

    def gram_matrix(self, pool: Pool) -> tuple[np.ndarray, Sketch]:
        """Returns the Gram matrix of all sampled rows' gradients, and the sketch that it used.

        Each sketched gradient is rescaled to its true norm, so the norms are exact. The angles are
        exact only if `sketch.is_exact`.
        """
        count, device = len(self._positions), pool.workers.device
        sizes = [parameter.numel() for parameter in trainable_parameters(pool.model)]
        sketch = Sketch(sizes, min(_MAX_SKETCH_SIZE, _MAX_TOTAL_ENTRIES // count), self._seed)
        sketches = torch.zeros(count, sketch.size)
        with progress("Gradients", count, "rows") as bar:
            for position, row in enumerate(pool.examples.take(self.indices)):
                sketched, norms = torch.zeros(sketch.size, device=device), []
                for index, gradient in enumerate(row_gradients(pool.model, row, device)):
                    sketch.add(sketched, index, gradient)
                    norms.append(gradient.norm())
                sketches[position] = sketched * (
                    torch.stack(norms).norm() / sketched.norm().clamp_min(1e-30)
                )
                if not sketches[position].isfinite().all():
                    (origin,) = pool.data.origins.take([self.indices[position]]).to_pylist()
                    dtype = str(pool.model.transformer.dtype).removeprefix("torch.")
                    raise UserError(
                        f"The gradient is not finite for row {origin['source_row'] + 1:,} "
                        f"of {origin['source']}. {not_finite_cause(dtype)}"
                    )
                bar.update()
        gram = torch.zeros(count, count, dtype=torch.float64)
        for part in sketches.split(4096, dim=1):
            gram.addmm_(part.double(), part.double().T)
        return gram.numpy(), sketch
