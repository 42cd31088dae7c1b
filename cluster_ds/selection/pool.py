"""`Pool` bundles what a selection method works with: the rows, the model and the workers."""

import json
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import torch
import xxhash

from cluster_ds.config import Config
from cluster_ds.data.examples import Examples
from cluster_ds.data.loading import Data
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.distributed.workers import Workers
from cluster_ds.models.packed.inference import InferenceRunner
from cluster_ds.models.packed.model import PackedModel
from cluster_ds.timing import Clock

_NOT_ARCHITECTURE = ("_name_or_path", "transformers_version")


class WarmUp(Protocol):
    """The part of `Trainer` that selection uses to train a model briefly before scoring rows."""

    runner: InferenceRunner
    total_steps: int
    steps_per_epoch: int

    def steps(self, label: str) -> Iterator[Any]:
        """Trains, and yields an object with `step` (counted from 1) and `lr` after each step."""

    def adam_moments(self, parameter: torch.nn.Parameter) -> list[torch.Tensor]: ...


StartWarmUp = Callable[[Config, PackedModel, Examples, Workers], AbstractContextManager[WarmUp]]


@dataclass(frozen=True)
class Pool:
    """The rows to select from, with the model and the workers that can score them."""

    examples: Examples
    model: PackedModel
    workers: Workers
    clock: Clock
    data: Data
    tokenizer: Tokenizer
    weights_hash: str = ""  # from `hash_weights`; only a pool that caches nothing may lack it
    start_warm_up: StartWarmUp | None = None  # needed only by methods that train before they score
    # The rows that no method may use, by their number, each with the reason that the plan records.
    dropped: dict[int, str] = field(default_factory=dict, repr=False)
    # Embeddings computed so far. Pools made by `take` share this, to avoid embedding rows again.
    embedded: dict[str, Any] = field(default_factory=dict, repr=False)
    # The numbers of the rows whose embeddings were not in the cache, on rank 0. It is shared too.
    embedded_rows: list[np.ndarray] = field(default_factory=list, repr=False)
    # Each row that was left out as a near copy, and the row that it repeats.
    copies: dict[int, int] = field(default_factory=dict, repr=False)

    def take(self, indices: np.ndarray) -> "Pool":
        """Returns a pool of some of the rows, with the same model."""
        return replace(self, examples=self.examples.take(indices))

    def fingerprint(self, *settings: object) -> str:
        """Returns a cache key: a hash of the architecture, weights, tokens and `settings`.

        It includes no path or timestamp, so copying a file keeps the key, and editing the file in
        place changes it.
        """
        assert self.weights_hash
        config = self.model.transformer.config.to_dict()
        architecture = {key: v for key, v in config.items() if key not in _NOT_ARCHITECTURE}
        parts = [architecture, self.weights_hash, self.examples.content_hash, *settings]
        parts += self.model.unhashed_options
        return xxhash.xxh3_128_hexdigest(json.dumps(parts, sort_keys=True, default=str).encode())

    def warm_up(self, config: Config, examples: Examples) -> AbstractContextManager[WarmUp]:
        """Returns a trainer that trains the pool's model on all of `examples`."""
        assert self.start_warm_up
        return self.start_warm_up(config, self.model, examples, self.workers)
