"""What a selection method has to work with."""

from dataclasses import dataclass

from cluster_ds.clock import Clock
from cluster_ds.data.examples import Examples
from cluster_ds.models.forward import PackedModel
from cluster_ds.workers import Workers


@dataclass(frozen=True)
class Pool:
    examples: Examples
    model: PackedModel
    workers: Workers
    clock: Clock
