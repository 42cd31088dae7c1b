"""What is being scored: a run's result, or any model."""

from dataclasses import dataclass
from functools import cached_property

from cluster_ds.config import Config, assign
from cluster_ds.data.loading import Data
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.errors import renaming
from cluster_ds.models.forward import PackedModel
from cluster_ds.models.loading import Demands, choose_dtype, load_model
from cluster_ds.models.pretrained import load_tokenizer
from cluster_ds.results.source import Source
from cluster_ds.results.weights import Weights
from cluster_ds.selection.given import load_data_and_plan
from cluster_ds.selection.plan import Plan
from cluster_ds.workers import Workers, own_device


@dataclass
class Subject:
    config: Config
    source: Source | None
    workers: Workers
    _model: PackedModel | None = None

    @classmethod
    def here(cls, config: Config, source: Source | None) -> "Subject":
        device = own_device()
        config.model.dtype = choose_dtype(config.model.dtype, device)
        return cls(config, source, Workers(device=device))

    def data_and_plan(self) -> tuple[Data, Plan]:
        """The run's, once the rows are found to be the same."""
        assert self.source
        config = assign(self.config, {"selection.plan": str(self.source.folder.path)})
        with renaming("selection.plan", "run"):
            data, plan = load_data_and_plan(config, self.tokenizer, self.workers)
        assert plan
        return data, plan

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
