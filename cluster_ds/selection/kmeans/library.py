"""K-means without bounds: cuML's on a GPU, and scikit-learn's elsewhere or where cuML fails."""

import inspect
from typing import Any

import numpy as np
import torch

from cluster_ds.console import log
from cluster_ds.errors import first_line
from cluster_ds.selection.kmeans.points import Points

_BUFFER_BYTES = 2**30  # of the rows that cuML has on the GPU at a time, if it streams them
_FREE_SHARE = 0.25  # of the GPU's free memory that cuML's input may take
_WHOLE_POOL_ITERATIONS = 20  # each reads all embeddings, and the bounded rounds still follow
_TOLERANCE = 1e-4  # of the centres' squared movement, relative to the points' variance
_SEEDING_ROWS, _SEEDING_ROWS_PER_CLUSTER = 2**15, 64


class KMeansLibrary:
    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._cuml: Any = _import_cuml() if device.type == "cuda" else None

    @property
    def name(self) -> str:
        return "cuML" if self._cuml else "scikit-learn"

    def fit(self, rows: np.ndarray, k: int, seed: int, iterations: int) -> Any:
        """Returns a model of `rows` [rows, width], from one start that the library draws."""
        options = {"n_clusters": k, "n_init": 1, "max_iter": iterations, "random_state": seed}
        if model := self._fit_on_gpu(rows, options):
            return model
        from sklearn.cluster import KMeans

        return KMeans(**options).fit(rows)

    def refine(self, points: Points, centres: torch.Tensor, seed: int) -> torch.Tensor | None:
        """Returns where cuML moves `centres` on all of `points`, or None without cuML.

        It streams the embeddings as they are stored. If it cannot, or they must first be scaled, it
        gets a copy of as many as fit on the GPU.
        """
        if not self._cuml:
            return None
        assert points.rows is None
        shift = torch.zeros_like(points.origin)
        if self._streams and points.scale is None and isinstance(points.embeddings, np.ndarray):
            rows, shift = points.embeddings, points.origin
        else:
            count = min(len(points), self._room() // points.origin.nbytes)
            sample = np.sort(np.random.default_rng(seed).permutation(len(points))[:count])
            rows = points.take(torch.from_numpy(sample)).to_array()
        log.info(f"cuML runs k-means on {len(rows):,} of the {len(points):,} rows.")
        variance = float(rows[:: 1 + len(rows) // 1000].var(0, dtype=np.float64).mean())
        options = {"n_clusters": len(centres), "n_init": 1, "random_state": seed}
        start = (centres + shift).float().cpu().numpy()
        # Its tolerance is absolute, and embeddings that nearly coincide would meet the default.
        more = {"init": start, "tol": _TOLERANCE * variance, "max_iter": _WHOLE_POOL_ITERATIONS}
        if not (model := self._fit_on_gpu(rows, options | more)):
            return None
        found = torch.as_tensor(np.asarray(model.cluster_centers_)).to(centres) - shift
        return found if found.isfinite().all() else None

    @property
    def _streams(self) -> bool:
        """cuML streams from the host from 26.08 on."""
        return "device_buffer_samples" in inspect.signature(self._cuml).parameters

    def _room(self) -> int:
        torch.cuda.empty_cache()  # cuML cannot use what torch has cached
        return int(_FREE_SHARE * torch.cuda.mem_get_info(self._device)[0])

    def _fit_on_gpu(self, rows: np.ndarray, options: dict[str, Any]) -> Any:
        if not self._cuml:
            return None
        # cuML would convert any other array whole, in memory.
        assert rows.dtype == np.float32 and rows.flags.c_contiguous
        buffer_rows = max(1, min(_BUFFER_BYTES, self._room()) // rows[0].nbytes)
        if self._streams:
            # When it streams, it would by default seed on three rows for each cluster.
            seeding = max(_SEEDING_ROWS, _SEEDING_ROWS_PER_CLUSTER * options["n_clusters"])
            options = options | {"device_buffer_samples": min(buffer_rows, len(rows))}
            options["init_size"] = min(seeding, len(rows))
        try:
            return self._cuml(**options, output_type="numpy").fit(rows)
        except Exception as error:  # it raises MemoryError, RuntimeError and CuPy's own errors
            log.warning(f"cuML failed ({first_line(error)}), so k-means goes on without it.")
            self._cuml = None
            return None


def _import_cuml() -> Any:
    try:
        from cuml.cluster import KMeans

        return KMeans
    except Exception as error:  # with another CUDA or driver, it fails in many ways
        extra = "cuda13" if (torch.version.cuda or "").startswith("13") else "cuda12"
        log.warning(
            f"There is a GPU but no cuML ({first_line(error)}), so k-means starts on the CPU. "
            f"Install cluster_ds with its {extra} extra: pip install '.[{extra}]' in the checkout."
        )
        return None
