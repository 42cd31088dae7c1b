"""What a selection method has to work with."""

import json
from dataclasses import dataclass
from functools import cached_property

import xxhash

from cluster_ds.clock import Clock
from cluster_ds.data.examples import Examples
from cluster_ds.models.digest import weights_digest
from cluster_ds.models.forward import PackedModel
from cluster_ds.workers import Workers

_NOT_ARCHITECTURE = ("_name_or_path", "transformers_version")


@dataclass(frozen=True)
class Pool:
    examples: Examples
    model: PackedModel
    workers: Workers
    clock: Clock

    @cached_property
    def weights_digest(self) -> str:
        """Every worker must ask for it at the same point."""
        return weights_digest(self.model, self.workers)

    def fingerprint(self) -> str:
        """A hash of the architecture, the weights and the tokens.

        No path or date goes in: a copy of a file has its key, and an edit in place does not.
        """
        settings = self.model.transformer.config.to_dict()
        architecture = {key: v for key, v in settings.items() if key not in _NOT_ARCHITECTURE}
        parts = [architecture, self.weights_digest, self.examples.digest]
        return xxhash.xxh3_128_hexdigest(json.dumps(parts, sort_keys=True, default=str).encode())
