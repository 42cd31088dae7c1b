"""Per-row results on disk, under a key of everything that they depend on."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
import xxhash

from cluster_ds.data.examples import Examples
from cluster_ds.files import staged, unwritable_cache
from cluster_ds.models.forward import PackedModel
from cluster_ds.models.sharding import gathered
from cluster_ds.workers import Workers

FORMAT_VERSION = 1
_NOT_ARCHITECTURE = ("_name_or_path", "transformers_version")


def fingerprint(model: PackedModel, examples: Examples, workers: Workers) -> str:
    """A hash of the architecture, the weights as loaded (so their precision too) and the tokens.

    No path or date goes in: a copy of a file has its key, and an edit in place does not.
    Every worker calls this, but only the first gets the true key.
    """
    digest = xxhash.xxh3_128()
    settings = model.transformer.config.to_dict()
    architecture = {key: value for key, value in settings.items() if key not in _NOT_ARCHITECTURE}
    digest.update(json.dumps(architecture, sort_keys=True, default=str).encode())
    for name, parameter in model.named_parameters():
        with gathered(parameter) as value:
            if workers.is_main:
                digest.update(f"{name} {value.dtype} {tuple(value.shape)}".encode())
                # numpy() would pin the storage, which ZeRO-3 is about to free; so, a copy.
                copy = value.to("cpu", copy=True).reshape(-1)
                digest.update(copy.view(torch.uint8).numpy().data)
    if workers.is_main:
        digest.update(examples.lengths.tobytes())
        for example in examples:
            digest.update(example.input_ids.tobytes() + example.trained.tobytes())
    return digest.hexdigest()


class RowCache:
    """One float32 matrix with a row per example, in a NumPy file without pickles."""

    def __init__(self, folder: Path, key: str, n_rows: int) -> None:
        self.path = folder / f"v{FORMAT_VERSION}-{key}.npy"
        self._n_rows = n_rows

    def prepare(self) -> bool:
        """Whether the entry is there. If not, checks now that it can be written."""
        try:
            return len(self.read()) == self._n_rows
        except (OSError, ValueError, EOFError):
            pass
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.path.parent).close()
        except OSError as error:
            raise unwritable_cache(self.path.parent, error) from None
        return False

    def read(self) -> np.ndarray:
        # Copy-on-write: torch wants a writable array, and the file must never change.
        return np.load(self.path, mmap_mode="c", allow_pickle=False)

    def write(self, blocks: Iterator[np.ndarray]) -> None:
        """Does nothing if there are no blocks, as on every worker but the first."""
        if (first := next(blocks, None)) is None:
            return
        header = {"descr": "<f4", "fortran_order": False, "shape": (self._n_rows, first.shape[1])}
        try:
            with staged(self.path) as draft, draft.open("wb") as file:
                np.lib.format.write_array_header_1_0(file, header)
                file.write(first.astype("<f4").tobytes())
                file.writelines(block.astype("<f4").tobytes() for block in blocks)
        except OSError as error:
            raise unwritable_cache(self.path.parent, error) from None
