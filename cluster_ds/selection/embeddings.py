"""A vector for each row. The paper's is the mean of (p − 1)·h over its response, at length 1."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
import xxhash

from cluster_ds.config import Config
from cluster_ds.console import log
from cluster_ds.errors import rename_key_in_errors
from cluster_ds.models.packed.batch import PackedBatch
from cluster_ds.models.packed.model import Scores
from cluster_ds.selection.cache import RowCache, cached_forward_pass, compute_cached
from cluster_ds.selection.kmeans.points import Points
from cluster_ds.selection.ngrams import token_counts
from cluster_ds.selection.pool import Pool, config_for_model

_KIND = "embeddings"


class Embedded(NamedTuple):
    values: np.ndarray | None  # [rows, width] on the first worker, memory-mapped; else None
    name: str  # a hash of all that they depend on


def embed(config: Config, pool: Pool) -> Embedded:
    """As `selection.embedding` and `selection.embed_model` say. Every worker must call it."""
    if (key := _key(config, pool)) not in pool.embedded:
        with pool.clock("embed"):
            pool.embedded[key] = _embed(config, pool)
    return pool.embedded[key]


def points_of(config: Config, pool: Pool, embedded: Embedded) -> Points:
    assert embedded.values is not None
    return Points.of(embedded.values, pool.workers.device, config.selection.standardize)


def cached_embeddings(config: Config, pool: Pool) -> np.ndarray | None:
    """The paper's, from the pool's own model, whatever the selection's settings are."""
    return cached_forward_pass(config, pool, gradient_proxy, _KIND, "Embedding")


def stored_embeddings(config: Config, pool: Pool) -> np.ndarray | None:
    """`embed`'s values if they cost nothing. One worker may ask, once the pool has its digest."""
    if known := pool.embedded.get(_key(config, pool)):
        return known.values
    if config.selection.embed_model or config.selection.embedding != "gradient":
        return None
    return RowCache(config.cache_folder() / _KIND, pool.fingerprint(), len(pool.examples)).peek()


def gradient_proxy(batch: PackedBatch, scores: Scores) -> torch.Tensor:
    proxies = scores.log_probs.expm1()[:, None] * scores.hidden.float()
    return F.normalize(batch.row_means(proxies), dim=1, eps=1e-30)


def _key(config: Config, pool: Pool) -> str:
    rows, settings = xxhash.xxh3_128_hexdigest(pool.examples.rows.tobytes()), config.selection
    return f"{rows} {settings.embedding} {settings.embed_model}"


def _embed(config: Config, pool: Pool) -> Embedded:
    if config.selection.embedding == "tokens":
        key = pool.examples.content_hash

        def compute(first: int) -> Iterable[np.ndarray]:
            return token_counts(pool.examples, first) if pool.workers.is_main else ()

        return Embedded(compute_cached(config, pool, "token_counts", key, compute), key)
    if name := config.selection.embed_model:
        with rename_key_in_errors("model.name", "selection.embed_model"):
            return _by_another_model(config_for_model(config, name), pool)
    return Embedded(cached_embeddings(config, pool), pool.fingerprint())


def _by_another_model(config: Config, pool: Pool) -> Embedded:
    examples, requirements = pool.tokenise_for(config)
    if lost := len(pool.examples) - len(examples):
        log.warning(
            f"{config.model.name} has no room for the response of {lost:,} rows. Each gets the "
            "embedding of a random other row, and so the same chance to be kept."
        )
        stand_ins = np.random.default_rng(0).integers(len(examples), size=len(pool.examples))
        stand_ins[np.isin(pool.examples.rows, examples.rows)] = np.arange(len(examples))
        examples = examples.take(stand_ins)
    with pool.with_another_model(config, requirements) as loaded:
        own = replace(loaded, examples=examples)
        return Embedded(cached_embeddings(config, own), own.fingerprint())
