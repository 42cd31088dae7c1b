"""Computes one embedding per row: the paper's gradient proxy, token counts or hidden states."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
import xxhash

from cluster_ds.config import Config
from cluster_ds.console import log
from cluster_ds.data.examples import Examples, token_places
from cluster_ds.data.prompt_tokens import TemplateTokens, prompt_lengths
from cluster_ds.data.templates.template import Template
from cluster_ds.errors import UserError
from cluster_ds.models.loading import hash_weights
from cluster_ds.models.packed.batch import PackedBatch
from cluster_ds.models.packed.model import Scores
from cluster_ds.selection.cache import cached_by_row, cached_forward_pass, pass_key
from cluster_ds.selection.kmeans.points import Points
from cluster_ds.selection.loading import another_model, config_for_model, tokenise_for
from cluster_ds.selection.ngrams import Embeddings, TokenCounts, blocks_of, token_counts
from cluster_ds.selection.pool import Pool
from cluster_ds.selection.row_cache import RowCache

_KIND = "embeddings"
# Token counts take 4 kB a row. Those of a larger pool are computed again at each of their few uses,
# unless k-means is to pass over them many times.
_MOST_STORED_COUNTS = 2**18


class Embedded(NamedTuple):
    values: Embeddings | None  # on rank 0, and None on other ranks; an array is memory-mapped
    key: str  # a hash of everything that the values depend on


def embed(config: Config, pool: Pool) -> Embedded:
    """Embeds the pool as `selection.embedding` and the keys beside it specify.

    Every worker must call this.
    """
    if (key := _memo_key(config, pool)) not in pool.embedded:
        with pool.clock("embed"):
            pool.embedded[key] = _embed(config, pool)
    return pool.embedded[key]


def points_of(config: Config, pool: Pool, embedded: Embedded) -> Points:
    """Wraps the embeddings for k-means and herding. Only rank 0 may call this."""
    assert embedded.values is not None
    return Points.of(embedded.values, pool.workers.device, config.selection.standardize)


def gradient_embeddings(config: Config, pool: Pool) -> np.ndarray | None:
    """Computes or loads the gradient proxies of the pool's model, ignoring `config.selection`."""
    return cached_forward_pass(config, pool, gradient_proxy, _KIND, "Embedding")


def embeddings_if_cached(config: Config, pool: Pool) -> Embeddings | None:
    """Returns `embed`'s values if they are available without computing, and otherwise None."""
    if known := pool.embedded.get(_memo_key(config, pool)):
        return known.values
    if config.selection.embed_model or config.selection.embedding != "gradient":
        return None
    key = pass_key(config, pool, config.selection.embed_layers)
    return RowCache(config.cache_folder() / _KIND, key, len(pool.examples)).peek()


def gradient_proxy(batch: PackedBatch, scores: Scores) -> torch.Tensor:
    """Returns [rows, width]: the mean of (p − 1)·h over each row's response, at unit length.

    For each response token, p is its predicted probability and h is the final hidden state that
    predicts it.
    """
    proxies = scores.log_probs.expm1()[:, None] * scores.hidden.float()
    return F.normalize(batch.row_means(proxies), dim=1, eps=1e-30)


def hidden_states(config: Config, pool: Pool, with_answers: bool = True) -> np.ndarray | None:
    """Returns the rows' mean hidden states on rank 0, without those of their system messages."""
    template = TemplateTokens(Template(config.data, pool.tokenizer.backend), pool.tokenizer)
    # The forward pass returns the states that predict trained tokens, so this mask picks them.
    rows, trained = pool.examples, np.zeros(len(pool.examples.trained), dtype=bool)
    lengths = rows.lengths.copy()
    for block in blocks_of(len(rows)):
        if not with_answers:
            lengths[block] = prompt_lengths(rows.take(block)).clip(2)
        own = template.without_system(rows.take(block))
        trained[token_places(own.starts + 1, own.lengths - 1)[1]] = True
    trained[rows.cuts] = False
    pool = replace(pool, examples=replace(rows, trained=trained, lengths=lengths))
    layers = _layers_to_run(config, pool) or len(pool.model.layers)  # this skips the head
    return cached_forward_pass(config, pool, _weighted_mean, "hidden_states", "Embedding", layers)


def _weighted_mean(batch: PackedBatch, scores: Scores) -> torch.Tensor:
    """Returns [rows, width]. As in RDS+, a row's i-th state weighs i, since it has seen more."""
    row_index, counts = batch.row_index, torch.bincount(batch.row_index)
    positions = torch.ones_like(row_index).cumsum(0) - (counts.cumsum(0) - counts)[row_index]
    weights = positions / (counts * (counts + 1) / 2)[row_index]
    states = batch.by_response(scores.hidden).float() * weights[:, None]
    return states.new_zeros(batch.n_rows, states.size(1)).index_add_(0, row_index, states)


def _memo_key(config: Config, pool: Pool) -> str:
    rows, settings = xxhash.xxh3_128_hexdigest(pool.examples.rows.tobytes()), config.selection
    return f"{rows} {settings.embedding} {settings.embed_model} {settings.embed_layers}"


def _embed(config: Config, pool: Pool) -> Embedded:
    if config.selection.embedding == "tokens":
        return _embed_tokens(config, pool)
    if name := config.selection.embed_model:
        return _embed_with_another_model(
            config_for_model(config, "selection.embed_model", name), pool
        )
    return _embed_with_model(config, pool)


def _embed_tokens(config: Config, pool: Pool) -> Embedded:
    examples, is_main = pool.examples, pool.workers.is_main
    settings, key = config.selection, examples.content_hash
    is_iterated = settings.traits.uses_clusters and settings.cluster_count(pool.workers.count) > 1
    if len(examples) > _MOST_STORED_COUNTS and not is_iterated:
        if is_main:
            pool.embedded_rows.append(examples.rows)
        return Embedded(TokenCounts(examples) if is_main else None, key)

    def compute(rows: Examples, first_row: int) -> Iterable[np.ndarray]:
        return token_counts(rows, first_row) if is_main else ()

    return Embedded(cached_by_row(config, pool, "token_counts", key, "tokens", compute), key)


def _layers_to_run(config: Config, pool: Pool) -> int | None:
    layers, depth = config.selection.embed_layers, len(pool.model.layers)
    if layers and layers > depth:
        raise UserError(
            f"selection.embed_layers={layers}, but {config.model.name} has {depth} layers. Lower "
            "it, or leave it out."
        )
    return layers


def _embed_with_model(config: Config, pool: Pool) -> Embedded:
    layers = _layers_to_run(config, pool)
    if config.selection.embedding == "hidden":
        key = pool.fingerprint("hidden", pass_key(config, pool, layers))
        return Embedded(hidden_states(config, pool), key)
    values = cached_forward_pass(config, pool, gradient_proxy, _KIND, "Embedding", layers)
    return Embedded(values, pass_key(config, pool, layers))


def _embed_with_another_model(config: Config, pool: Pool) -> Embedded:
    examples, requirements = tokenise_for(config, pool)
    if lost := len(pool.examples) - len(examples):
        log.warning(
            f"{config.model.name} has no room for the response of {lost:,} rows. Each gets the "
            "embedding of a random other row, and so the same chance to be kept."
        )
        indices = np.random.default_rng(0).integers(len(examples), size=len(pool.examples))
        indices[np.isin(pool.examples.rows, examples.rows)] = np.arange(len(examples))
        examples = examples.take(indices)
    with another_model(config, pool, requirements) as other:
        weights_hash = hash_weights(other.model, pool.workers)
        return _embed_with_model(
            config, replace(other, examples=examples, weights_hash=weights_hash)
        )
