"""What a selection method has to work with."""

import gc
import json
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import torch
import xxhash

from cluster_ds.config import Config, with_overrides
from cluster_ds.data.examples import Examples
from cluster_ds.data.loading import Data, tokenise
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.distributed.workers import Workers
from cluster_ds.distributed.zero import is_sharded
from cluster_ds.errors import UserError
from cluster_ds.models.hub import load_tokenizer
from cluster_ds.models.loading import DataRequirements, hash_weights, load_model
from cluster_ds.models.packed.inference import InferenceRunner
from cluster_ds.models.packed.model import PackedModel
from cluster_ds.timing import Clock

_NOT_ARCHITECTURE = ("_name_or_path", "transformers_version")


class WarmUp(Protocol):
    """All that selection knows of a trainer."""

    runner: InferenceRunner
    total_steps: int
    steps_per_epoch: int

    def steps(self, label: str) -> Iterator[Any]:
        """Each has its `step`, from 1, and its `lr`."""

    def adam_moments(self, parameter: torch.nn.Parameter) -> list[torch.Tensor]: ...


StartWarmUp = Callable[[Config, PackedModel, Examples, Workers], AbstractContextManager[WarmUp]]


def config_for_model(config: Config, name: str) -> Config:
    template = "auto" if config.data.template == "chat" else config.data.template  # it may lack one
    return with_overrides(
        config, {"model.name": name, "peft.method": "none", "data.template": template}
    )


@dataclass(frozen=True)
class Pool:
    examples: Examples
    model: PackedModel
    workers: Workers
    clock: Clock
    data: Data
    tokenizer: Tokenizer
    start_warm_up: StartWarmUp | None = None  # needed only by methods that train before they score
    # Shared with every part that is taken, so that no rows are embedded twice; see embeddings.py.
    embedded: dict[str, Any] = field(default_factory=dict, repr=False)

    @cached_property
    def weights_hash(self) -> str:
        """Every worker must ask for it at the same point."""
        return hash_weights(self.model, self.workers)

    def take(self, indices: np.ndarray) -> "Pool":
        """Some of the rows, with the same model, which is not hashed again."""
        part = replace(self, examples=self.examples.take(indices))
        vars(part)["weights_hash"] = self.weights_hash
        return part

    def fingerprint(self, *settings: object) -> str:
        """A hash of the architecture, the weights, the tokens and `settings`.

        No path or date goes in: a copy of a file has its key, and an edit in place does not.
        """
        config = self.model.transformer.config.to_dict()
        architecture = {key: v for key, v in config.items() if key not in _NOT_ARCHITECTURE}
        parts = [architecture, self.weights_hash, self.examples.content_hash, *settings]
        return xxhash.xxh3_128_hexdigest(json.dumps(parts, sort_keys=True, default=str).encode())

    def tokenise_for(self, config: Config) -> tuple[Examples, DataRequirements]:
        """The rows in another model's tokens, without those whose response it has no room for."""
        tokenizer = load_tokenizer(config.model)
        read = tokenise(config, tokenizer, self.workers)
        examples = read.examples.take(np.isin(read.examples.rows, self.examples.rows))
        if not len(examples):
            raise UserError(
                f"model.name={config.model.name} has room for no row's response. "
                "Choose one with a longer context."
            )
        longest = int(examples.lengths.max())
        return examples, DataRequirements(
            longest, read.report.largest_token, len(tokenizer.backend)
        )

    @contextmanager
    def with_another_model(
        self, config: Config, requirements: DataRequirements
    ) -> Iterator["Pool"]:
        """The same rows with a newly loaded model, which a warm-up is free to change.

        The job's own model leaves the GPU meanwhile.
        """
        moves = self.workers.device.type != "cpu" and not is_sharded(self.model)
        if moves:
            self.model.to("cpu")
        model = load_model(config, self.workers, requirements)
        yield replace(self, model=model)
        for parameter in model.parameters():  # DeepSpeed's hooks, and the caller, still hold them
            parameter.grad, parameter.data = None, parameter.new_empty(0)
        model.causal_lm = None
        gc.collect()
        torch.cuda.empty_cache()
        if moves:
            self.model.to(self.workers.device)

    def warm_up(self, config: Config, examples: Examples) -> AbstractContextManager[WarmUp]:
        assert self.start_warm_up
        return self.start_warm_up(config, self.model, examples, self.workers)
