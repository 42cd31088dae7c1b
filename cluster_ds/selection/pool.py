"""`Pool` bundles what a selection method works with: the rows, the model and the workers."""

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
    """The part of `Trainer` that selection uses to train a model briefly before scoring rows."""

    runner: InferenceRunner
    total_steps: int
    steps_per_epoch: int

    def steps(self, label: str) -> Iterator[Any]:
        """Trains, and yields an object with `step` (counted from 1) and `lr` after each step."""

    def adam_moments(self, parameter: torch.nn.Parameter) -> list[torch.Tensor]: ...


StartWarmUp = Callable[[Config, PackedModel, Examples, Workers], AbstractContextManager[WarmUp]]


def config_for_model(config: Config, name: str) -> Config:
    """Returns `config` for another model, such as a proxy or an embedding model, without PEFT."""
    # The other model may have no chat template.
    template = "auto" if config.data.template == "chat" else config.data.template
    return with_overrides(
        config, {"model.name": name, "peft.method": "none", "data.template": template}
    )


@dataclass(frozen=True)
class Pool:
    """The rows to select from, with the model and the workers that can score them."""

    examples: Examples
    model: PackedModel
    workers: Workers
    clock: Clock
    data: Data
    tokenizer: Tokenizer
    start_warm_up: StartWarmUp | None = None  # needed only by methods that train before they score
    # Embeddings computed so far. Pools made by `take` share this, to avoid embedding rows again.
    embedded: dict[str, Any] = field(default_factory=dict, repr=False)

    @cached_property
    def weights_hash(self) -> str:
        """A hash of the model's weights. The first access is collective: all workers must join."""
        return hash_weights(self.model, self.workers)

    def take(self, indices: np.ndarray) -> "Pool":
        """Returns a pool of some of the rows. It shares the model and reuses `weights_hash`."""
        part = replace(self, examples=self.examples.take(indices))
        vars(part)["weights_hash"] = self.weights_hash
        return part

    def fingerprint(self, *settings: object) -> str:
        """Returns a cache key: a hash of the architecture, weights, tokens and `settings`.

        It includes no path or timestamp, so copying a file keeps the key, and editing the file in
        place changes it.
        """
        config = self.model.transformer.config.to_dict()
        architecture = {key: v for key, v in config.items() if key not in _NOT_ARCHITECTURE}
        parts = [architecture, self.weights_hash, self.examples.content_hash, *settings]
        return xxhash.xxh3_128_hexdigest(json.dumps(parts, sort_keys=True, default=str).encode())

    def tokenise_for(self, config: Config) -> tuple[Examples, DataRequirements]:
        """Tokenises the rows for another model, and drops those with no room for a response."""
        tokenizer = load_tokenizer(config.model)
        read = tokenise(config, tokenizer, self.workers)
        examples = read.examples.take(np.isin(read.examples.rows, self.examples.rows))
        if not len(examples):
            raise UserError(
                f"model.name={config.model.name} has room for no row's response. "
                "Choose one with a longer context."
            )
        longest = examples.longest_sequence
        return examples, DataRequirements(
            longest, read.report.largest_token, len(tokenizer.backend)
        )

    @contextmanager
    def with_another_model(
        self, config: Config, requirements: DataRequirements
    ) -> Iterator["Pool"]:
        """Yields the same rows with a newly loaded model, which a warm-up is free to change.

        Meanwhile the job's model moves to the CPU, unless ZeRO-3 has sharded it.
        """
        offloads = self.workers.device.type != "cpu" and not is_sharded(self.model)
        if offloads:
            self.model.to("cpu")
        model = load_model(config, self.workers, requirements, merges_adapter=True)
        yield replace(self, model=model)
        _free(model)
        if offloads:
            self.model.to(self.workers.device)

    def reloaded(self, config: Config) -> "Pool":
        """Frees the model, and returns a pool that has it as it was loaded. This one is spent."""
        tuned_tokens = self.model.tuned_tokens
        _free(self.model)
        model = load_model(config, self.workers, DataRequirements.of(self.data, self.tokenizer))
        model.tuned_tokens = tuned_tokens
        return replace(self, model=model)

    def warm_up(self, config: Config, examples: Examples) -> AbstractContextManager[WarmUp]:
        """Returns a trainer that trains the pool's model on all of `examples`."""
        assert self.start_warm_up
        return self.start_warm_up(config, self.model, examples, self.workers)


def _free(model: PackedModel) -> None:
    """Frees the storage explicitly, since DeepSpeed's hooks and callers still hold references."""
    for parameter in model.parameters():
        parameter.grad, parameter.data = None, parameter.new_empty(0)
        vars(parameter).pop("ds_tensor", None)  # ZeRO-3's shard
    model.causal_lm = model.patches = model.token_rows = None
    gc.collect()
    torch.cuda.empty_cache()
