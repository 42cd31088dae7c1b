"""IFD (Li et al. 2024): keeps the rows whose prompt helps least to predict their response.

A row's IFD, or instruction-following difficulty, is the loss of its response with the prompt
divided by the loss without it.
"""

from collections.abc import Iterator
from dataclasses import asdict, replace

import numpy as np
import torch

from cluster_ds.config import Config, DataConfig
from cluster_ds.console import log
from cluster_ds.data.examples import Example, Examples
from cluster_ds.data.templates.rendered import Rendered
from cluster_ds.data.templates.template import Template
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.errors import UserError
from cluster_ds.models.loading import DataRequirements, hash_parameters
from cluster_ds.models.lora import add_adapter
from cluster_ds.models.packed.batch import PackedBatch
from cluster_ds.models.packed.inference import row_losses
from cluster_ds.models.packed.model import Scores
from cluster_ds.selection.budget import ApplyBudget
from cluster_ds.selection.cache import cached_forward_pass, compute_cached, model_key
from cluster_ds.selection.kmeans.bounded import plain_kmeans
from cluster_ds.selection.loading import another_model
from cluster_ds.selection.methods.warm_up import warm_up_cache_key, warm_up_config
from cluster_ds.selection.ngrams import blocks_of
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool
from cluster_ds.selection.ranking import break_ties, first_of_each

_WARM_UP_STEPS = 8


def select_ifd(config: Config, pool: Pool, apply_budget: ApplyBudget) -> Plan:
    marker = marker_tokens(config.data, pool.tokenizer)
    has_prompt = np.array([row.trained.argmax() > len(marker) for row in pool.examples])
    if not has_prompt.any():
        raise UserError(
            "selection=ifd compares a response with and without its prompt, and these rows are "
            "plain text. Choose another method, or name a prompt column with data.columns.prompt."
        )
    if not has_prompt.all():
        log.warning(f"{(~has_prompt).sum():,} rows have no prompt, and so no IFD. They rank last.")

    with pool.clock("score"):
        ratios = _cached_ifd(config, pool.take(has_prompt), marker)

    def decide() -> Plan:
        assert ratios is not None
        scores = np.full(len(has_prompt), np.nan)
        scores[has_prompt] = ratios[:, 0]
        kept = keep_hardest(scores, pool.examples, config.seed, apply_budget)
        return Plan.unclustered("ifd", pool.examples.rows, kept, score=scores)

    return pool.workers.on_main(decide)


def keep_hardest(
    scores: np.ndarray, examples: Examples, seed: int, apply_budget: ApplyBudget
) -> np.ndarray:
    """Returns the rows to keep: the highest scores up to 1, then the lowest above 1, then NaNs."""
    order = np.argsort(break_ties(np.where(scores <= 1, -scores, scores), examples, seed))
    kept = apply_budget(lambda count: order[:count])
    if (n_valid := int((scores <= 1).sum())) < len(kept):
        log.warning(
            f"Only {n_valid:,} rows have an IFD of at most 1. The other {len(kept) - n_valid:,} "
            "that are kept are the lowest above 1, whose prompt makes their response less likely."
        )
    return kept


def marker_tokens(settings: DataConfig, tokenizer: Tokenizer) -> np.ndarray:
    """Returns the tokens that precede a response once its prompt is removed. Never empty."""
    template, backend = Template(settings, tokenizer.backend), tokenizer.backend
    text = template.response_marker
    # Append a word, because a trailing space in the marker belongs to the next word's token.
    rendered = Rendered(text + "a", [(len(text), len(text) + 1)])
    ((ids, trained),) = next(tokenizer.encode([rendered], len(text) + 2))
    start = backend.eos_token_id if backend.bos_token_id is None else backend.bos_token_id
    return ids[: trained.argmax()] if trained.any() else np.array([start], dtype=np.int32)


def sample_interquartile(
    clusters: np.ndarray, losses: np.ndarray, count: int, seed: int
) -> np.ndarray:
    """Draws up to `count` rows per cluster from between its 25th and 75th percentile of loss."""
    sizes = np.bincount(clusters)
    outer = np.where(sizes > 2, (sizes + 2) // 4, 0)
    is_outer = first_of_each(clusters, losses, outer) | first_of_each(clusters, -losses, outer)
    priority = np.random.default_rng(seed).random(len(losses)) + is_outer
    return np.flatnonzero(first_of_each(clusters, priority, np.minimum(count, sizes - 2 * outer)))


def _cached_ifd(config: Config, pool: Pool, marker: np.ndarray) -> np.ndarray | None:
    """Returns each row's IFD as [rows, 1] on rank 0, after the warm-up if there is one."""
    settings = config.selection.ifd
    depends_on: list[object] = [marker.tolist()]
    if settings.warmup:
        depends_on += [
            asdict(settings),
            warm_up_cache_key(_warm_up_config(config, len(pool.examples))),
        ]

    def compute(first_row: int) -> Iterator[np.ndarray | None]:
        if not settings.warmup:
            yield _compute_ifd(config, pool, marker)
            return
        rows = pool.examples.take(_warm_up_rows(config, pool))
        requirements = DataRequirements.of(pool.data, pool.tokenizer)
        with another_model(config, pool, requirements) as warmed:
            warm = _warm_up_config(config, len(rows))
            add_adapter(warmed.model, warm)
            with pool.clock("warm_up"), warmed.warm_up(warm, rows) as trainer:
                for _ in trainer.steps("IFD's warm-up"):
                    pass
            weights_hash = hash_parameters(warmed.model, pool.workers)
            yield _compute_ifd(config, replace(warmed, weights_hash=weights_hash), marker)

    key = model_key(config, pool, "ifd", *depends_on)
    return compute_cached(config, pool, "scores", key, compute)


def _compute_ifd(config: Config, pool: Pool, marker: np.ndarray) -> np.ndarray | None:
    """Returns each row's IFD as [rows, 1] on rank 0.

    For the loss without the prompt, each response of a conversation is scored separately and
    weighted by its number of tokens.
    """
    turns = Examples.of(
        Example(
            row.row,
            np.concatenate([marker, row.input_ids[span]]),
            np.arange(len(marker) + span.stop - span.start) >= len(marker),
        )
        for row in pool.examples
        for span in row.responses
    )
    with_prompt = cached_forward_pass(config, pool, row_losses, "losses", "Loss with the prompt")
    bare_pool = replace(pool, examples=turns)
    bare = cached_forward_pass(config, bare_pool, row_losses, "losses", "Loss without the prompt")
    if with_prompt is None or bare is None:
        return None
    tokens = turns.lengths - len(marker)
    owners = np.repeat(np.arange(len(pool.examples)), [len(row.responses) for row in pool.examples])
    bare_mean = np.bincount(owners, bare[:, 0] * tokens) / np.bincount(owners, tokens)
    return with_prompt / bare_mean.clip(1e-12)[:, None]


def _warm_up_config(config: Config, n_rows: int) -> Config:
    return warm_up_config(config, n_rows, epochs=1, min_steps=_WARM_UP_STEPS)


def _warm_up_rows(config: Config, pool: Pool) -> np.ndarray:
    """Picks a small, diverse set of rows of medium difficulty for the warm-up.

    As in the authors' code, the clusters and the difficulty come from the prompts alone.
    """
    settings = config.selection.ifd

    def prompt_of(row: Example) -> Example:
        end = row.trained.argmax()
        return Example(row.row, row.input_ids[:end], np.arange(end) > 0)

    prompts = Examples.of(map(prompt_of, pool.examples))
    prompt_pool = replace(pool, examples=prompts)
    measured = cached_forward_pass(
        config, prompt_pool, _loss_and_hidden_state, "prompt_states", "Reading prompts"
    )

    def without_losses(first_row: int) -> Iterator[np.ndarray]:
        if measured is not None:
            yield from (measured[rows, 1:] for rows in blocks_of(len(measured)))

    states = None if measured is None else measured[:, 1:]
    if pool.workers.device.type == "cuda":  # cuML streams only a matrix that has no gaps
        kind, key = "prompt_vectors", model_key(config, prompt_pool)
        states = compute_cached(config, pool, kind, key, without_losses, resumable=False)

    def draw() -> np.ndarray:
        assert measured is not None and states is not None
        k = settings.clusters or min(100, max(1, len(prompts) // 100))
        clusters = plain_kmeans(states, k, config.seed, pool.workers.device)
        by_loss = break_ties(measured[:, 0], pool.examples, config.seed)
        rows = sample_interquartile(clusters, by_loss, settings.rows_per_cluster, config.seed)
        log.info(f"IFD warms up on {len(rows):,} rows from {clusters.max() + 1} clusters.")
        return rows

    return pool.workers.on_main(draw)


def _loss_and_hidden_state(batch: PackedBatch, scores: Scores) -> torch.Tensor:
    return torch.cat([row_losses(batch, scores), batch.row_means(scores.hidden.float())], 1)
