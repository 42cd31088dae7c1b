"""What is being scored: a run's result, or any model."""

from dataclasses import dataclass
from functools import cached_property

from cluster_ds.config import Config
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.models.forward import PackedModel
from cluster_ds.models.loading import Demands, load_model
from cluster_ds.models.pretrained import load_tokenizer
from cluster_ds.results.source import Source
from cluster_ds.results.weights import Weights
from cluster_ds.workers import Workers


@dataclass
class Subject:
    config: Config
    source: Source | None
    workers: Workers
    _model: PackedModel | None = None

    @cached_property
    def tokenizer(self) -> Tokenizer:
        return self._weights.tokenizer() if self._weights else load_tokenizer(self.config.model)

    def model(self, demands: Demands | None = None) -> PackedModel:
        """It is loaded once, for the first caller's demands."""
        if self._model is None:
            demands = demands or Demands()
            self._model = (
                self._weights.tuned(demands.longest_row)
                if self._weights
                else load_model(self.config, self.workers, demands)
            )
        return self._model

    def untuned_model(self, demands: Demands) -> PackedModel:
        return self._weights.base(demands.longest_row) if self._weights else self.model(demands)

    @property
    def _weights(self) -> Weights | None:
        return Weights(self.source, self.config, self.workers) if self.source else None
