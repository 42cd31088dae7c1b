"""Keeps the rows that resemble a target, some for each of its parts, and no others."""

from dataclasses import replace
from typing import Any

import numpy as np

from cluster_ds.config import Config, with_overrides
from cluster_ds.errors import UserError
from cluster_ds.random_streams import TIES
from cluster_ds.selection.budget import turns_within_budget
from cluster_ds.selection.embeddings import embed, points_of
from cluster_ds.selection.methods.picks import with_resampling
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool
from cluster_ds.selection.ranking import rank_by_herding, ranks_within
from cluster_ds.selection.target.copies import find_copies
from cluster_ds.selection.target.parts import find_parts
from cluster_ds.selection.target.relevance import Matches, match_pool
from cluster_ds.selection.target.rows import TargetRows
from cluster_ds.selection.target.vectors import hidden_vectors, token_vectors


def select_target(config: Config, pool: Pool) -> Plan:
    settings, examples, on_main = config.selection, pool.examples, pool.workers.on_main
    with pool.clock("score"):
        target = TargetRows.read(config, pool)
    vectors = None
    if settings.embedding == "hidden":
        with pool.clock("embed"):
            vectors = hidden_vectors(config, pool, target.examples, target.with_answers)

    def match() -> tuple[np.ndarray, Matches, np.ndarray]:
        described = vectors or token_vectors(
            examples, target.examples, target.template, target.with_answers
        )
        parts = find_parts(described.target, target.labels)
        matches = match_pool(described, len(examples), parts, target.prompts)
        wanted = np.flatnonzero(matches.is_relevant | (not settings.stop_short))
        if not len(wanted):
            raise _nothing_relevant(config, matches)
        rows = target.template.without_system(examples.take(wanted))
        hashes = pool.data.pool_hashes[pool.data.pool.rows.searchsorted(rows.rows)]
        is_copy = find_copies(rows, hashes, config.seed)
        return parts, matches, wanted[~is_copy]

    with pool.clock("score"):
        parts, matches, candidates = on_main(match)
    herded = _herd(config, pool, matches, candidates[matches.is_sure[candidates]])

    def decide() -> Plan:
        served, clusters = np.unique(matches.part[candidates], return_inverse=True)
        ties = np.random.default_rng([config.seed, TIES]).random(len(candidates))
        order = np.lexsort((ties, -matches.similarity[candidates], herded[candidates]))
        ranks = ranks_within(clusters, np.argsort(order))
        own = examples.take(candidates)
        # Shares by the roots of the parts' sizes serve a small part well, yet do not let a few
        # odd rows take half of the budget.
        sizes = np.bincount(parts)[served]
        turns = (ranks * np.sqrt(sizes.max() / sizes)[clusters]).astype(np.int64)
        selected = turns < turns_within_budget(settings, turns, own.lengths, len(examples))
        distances, weights = np.full(len(own), np.nan), np.ones(len(served))
        plan = Plan("target", own.rows, clusters, distances, selected, weights, interleaved=True)
        plan = replace(plan, paced=settings.resample and len(served) > 1)
        plan = with_resampling(plan, ranks, own, settings).spread_over(examples.rows)
        described = [
            target.describe(parts == part) | _outcome(part, served.tolist(), matches, plan)
            for part in range(parts.max() + 1)
        ]
        return replace(plan, details={"score": matches.similarity}, target_parts=described)

    return on_main(decide)


def _herd(config: Config, pool: Pool, matches: Matches, sure: np.ndarray) -> np.ndarray:
    """Returns priorities that put the `sure` rows first, in an order that keeps their variety.

    The most similar rows alone would be a skewed part of their task.
    """
    priority = np.full(len(pool.examples), np.inf)
    if len(sure):
        cheap = {"selection.embedding": "tokens", "selection.embed_layers": None}
        embedded = embed(with_overrides(config, cheap), pool.take(sure))

        def rank() -> np.ndarray:
            points = points_of(config, pool, embedded)
            return rank_by_herding(points, matches.part[sure], config.seed).priority

        with pool.clock("cluster"):
            priority[sure] = pool.workers.on_main(rank)
    return priority


def _outcome(part: int, served: list[int], matches: Matches, plan: Plan) -> dict[str, Any]:
    """Returns what the pool has for a part, as docs/outputs.md describes it."""
    cluster = served.index(part) if part in served else None
    is_relevant = matches.is_relevant & (matches.part == part)
    if cluster is None:
        stopped = "shared" if matches.matched[part] else "no_match"
    else:
        stopped = "budget" if plan.kept[cluster] < plan.sizes[cluster] else "exhausted"
    return {
        "cluster": cluster,
        "relevant": int(is_relevant.sum()),
        "copies": int((is_relevant & ~plan.candidates).sum()),
        "stopped": stopped,
        "similarity": float(matches.levels.typical[part]),
        "is_loose": bool(matches.is_loose[part]),
    }


def _nothing_relevant(config: Config, matches: Matches) -> UserError:
    settings, part = config.selection, np.argmax(matches.best / matches.levels.typical)
    other = "" if settings.embedding == "hidden" else ", try selection.embedding=hidden"
    return UserError(
        f"No row of data.path resembles selection.target_path={settings.target_path}: the nearest "
        f"has a similarity of {matches.best[part]:.2g}, where the target's own rows have "
        f"{matches.levels.typical[part]:.2g}. Add data of that kind, or word the target as the "
        f"data is worded{other}. With a budget, selection.stop_short=false takes the nearest rows "
        "all the same."
    )
