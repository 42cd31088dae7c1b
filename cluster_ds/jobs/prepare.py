"""Opens a job, in the same way for training, for the Python API and for a dry run."""

from dataclasses import dataclass

from cluster_ds.config import Config
from cluster_ds.data.loading import Data
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.distributed.workers import Workers
from cluster_ds.memory.check import fit_job
from cluster_ds.memory.fit import MemoryEstimate
from cluster_ds.models.hub import fetch_on_each_node, load_tokenizer
from cluster_ds.selection.loading import load_data_and_plan, load_pool
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool, StartWarmUp
from cluster_ds.timing import Clock


@dataclass(frozen=True)
class PreparedJob:
    """A job whose data is read and which is known to fit. Its weights are not loaded yet."""

    config: Config  # with numbers for the ZeRO stage and the micro-batch
    workers: Workers
    tokenizer: Tokenizer
    data: Data
    saved_plan: Plan | None  # the one that `selection.plan` names
    memory: MemoryEstimate | None  # None if the memory model cannot describe the model

    def load_pool(self, clock: Clock, start_warm_up: StartWarmUp) -> Pool:
        return load_pool(self.config, self.data, self.tokenizer, self.workers, clock, start_warm_up)


def prepare_job(
    config: Config, workers: Workers, trains: bool, resumes: bool = False
) -> PreparedJob:
    """Reads the data, and chooses the settings for memory. Every worker must call this."""
    fetch_on_each_node(config.model, workers, weights=False)
    tokenizer = load_tokenizer(config.model)
    data, saved_plan = load_data_and_plan(config, tokenizer, workers)
    # The longest row is known now, so a job that cannot fit stops before it reads the weights.
    config, memory = fit_job(config, workers, data, trains, resumes)
    return PreparedJob(config, workers, tokenizer, data, saved_plan, memory)
