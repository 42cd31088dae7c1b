"""The model that is being scored or analysed."""

from dataclasses import dataclass
from functools import cached_property

from cluster_ds.config import Config, with_overrides
from cluster_ds.console import log
from cluster_ds.data.loading import Data, load_data
from cluster_ds.data.templates.template import Template
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.distributed.workers import Workers, local_device
from cluster_ds.errors import UserError
from cluster_ds.evaluation.opening import can_do_without_pool
from cluster_ds.models.hub import load_tokenizer
from cluster_ds.models.loading import DataRequirements, choose_dtype, hash_weights, load_model
from cluster_ds.models.packed.model import PackedModel
from cluster_ds.run_dir.load_weights import WeightsLoader
from cluster_ds.run_dir.run import Run
from cluster_ds.selection.loading import load_data_and_plan
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool
from cluster_ds.timing import Clock


@dataclass
class EvalModel:
    """A run's weights, or `config.model` if `source` is None, loaded on first use."""

    config: Config
    source: Run | None
    workers: Workers
    _model: PackedModel | None = None

    @classmethod
    def on_local_device(cls, config: Config, source: Run | None) -> "EvalModel":
        device = local_device()
        config.model.dtype = choose_dtype(config.model.dtype, device)
        return cls(config, source, Workers(device=device))

    def data_and_plan(self) -> tuple[Data, Plan]:
        """Loads the run's data and plan, and checks that the rows have not changed."""
        assert self.source
        config = with_overrides(self.config, {"selection.plan": str(self.source.path)})
        data, plan = load_data_and_plan(config, self.tokenizer, self.workers, key="run")
        assert plan
        return data, plan

    def held_out_data(self, suite: str) -> tuple[Data, Plan | None]:
        """Loads the data, with the run's plan if there is a run. It must have held-out rows."""
        config = self.config
        plan: Plan | None
        if self.source:
            data, plan = self._data_of_run(self.source)
        elif config.data.path or config.data.eval_path:
            if config.data.path is None:
                config = _without_pool(config)
            data, plan = load_data(config, self.tokenizer, self.workers, quietly=True), None
        else:
            raise UserError(
                f"suite={suite} needs rows. Give data.eval_path, or data.path to hold some out of; "
                "or choose another suite, such as medical or code."
            )
        if not len(data.held_out):
            raise UserError("No rows are held out. Give some with data.eval_path.")
        return data, plan

    def _data_of_run(self, run: Run) -> tuple[Data, Plan | None]:
        """Rows of `data.eval_path` can be scored without the pool. There is no plan then."""
        try:
            return self.data_and_plan()
        except UserError as error:
            if not self.config.data.eval_path:
                raise UserError(f"{error} Or score other rows, as data.eval_path.") from None
            if not can_do_without_pool(self.config, run):
                raise
        # As a job that went on from the run would, this finds the rows that it was trained on.
        config = with_overrides(_without_pool(self.config), {"model.name": str(run.path)})
        data = load_data(config, self.tokenizer, self.workers, quietly=True)
        log.info("The run's own rows have changed or gone, so no loss is given by cluster.")
        if known := int(data.held_out_trained.sum()):
            log.warning(
                f"The run was trained on {known:,} of the {len(data.held_out):,} rows of "
                "data.eval_path, so its scores will look better than they are."
            )
        return data, None

    @property
    def stop_ids(self) -> list[int]:
        """The tokens that end a turn in the run's rows, and under the present template."""
        backend = self.tokenizer.backend
        named = backend.convert_tokens_to_ids(list(Template(self.config.data, backend).stops))
        return [*self.tokenizer.stop_ids, *named]

    @cached_property
    def tokenizer(self) -> Tokenizer:
        return self._weights.tokenizer() if self._weights else load_tokenizer(self.config.model)

    def model(self, requirements: DataRequirements | None = None) -> PackedModel:
        """Returns the model to score. It is loaded once, with the first caller's `requirements`."""
        if self._model is None:
            requirements = requirements or DataRequirements()
            self._model = (
                self._weights.tuned(requirements.longest_row)
                if self._weights
                else load_model(self.config, self.workers, requirements)
            )
        return self._model

    def untuned_pool(self, data: Data, requirements: DataRequirements) -> Pool:
        """Returns the pool with the run's base model. Without a run, that is the model to score."""
        weights = self._weights
        model = weights.base(requirements.longest_row) if weights else self.model(requirements)
        weights_hash = hash_weights(model, self.workers)
        return Pool(data.pool, model, self.workers, Clock(), data, self.tokenizer, weights_hash)

    @property
    def _weights(self) -> WeightsLoader | None:
        return WeightsLoader(self.source, self.config, self.workers) if self.source else None


def _without_pool(config: Config) -> Config:
    """Loading needs a pool, so the rows of `data.eval_path` stand in for it."""
    data = config.data
    values = {"data.path": data.eval_path, "data.split": data.eval_split, "data.weights": None}
    return with_overrides(config, values)
