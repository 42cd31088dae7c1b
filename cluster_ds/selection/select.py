"""Runs a selection method. Every method is a function from a config and a `Pool` to a `Plan`."""

from dataclasses import replace
from pkgutil import resolve_name

import numpy as np

from cluster_ds.config import Config
from cluster_ds.console import log
from cluster_ds.selection.budget import ApplyBudget, count_within_tokens, rows_per_group
from cluster_ds.selection.candidates import draw_candidates
from cluster_ds.selection.clustering import cluster_pool, kept_per_cluster
from cluster_ds.selection.matched_order import apply_matched_order
from cluster_ds.selection.plan import NONE, Plan
from cluster_ds.selection.pool import Pool


def select_plan(config: Config, pool: Pool) -> Plan:
    """Runs the configured method. Every worker must call this, and each gets the same plan."""
    method, elapsed = config.selection.traits, pool.clock.elapsed_with_cached
    run_method = resolve_name(method.function)
    start = elapsed()
    pool = replace(pool, copies={})
    method_config, candidates = draw_candidates(config, pool)
    if method.ranks_rows:
        paused = elapsed()
        apply_budget = _budget_fn(method_config, candidates)
        start += elapsed() - paused  # clustering only to find CluSTER's row count is not charged
        plan = run_method(method_config, candidates, apply_budget)
    else:
        plan = run_method(method_config, candidates)
    if candidates is not pool:
        plan = plan.spread_over(pool.examples.rows)
    if pool.dropped:
        reasons = np.fromiter(map(pool.dropped.get, plan.rows), object, len(plan.rows))
        plan = replace(plan, details={**plan.details, "dropped": reasons})
    if pool.copies:
        originals = np.full(len(plan.rows), NONE)
        originals[plan.rows.searchsorted(list(pool.copies))] = list(pool.copies.values())
        plan = replace(plan, details={**plan.details, "copy_of": originals})
    return replace(apply_train_order(config, pool, plan), seconds=elapsed() - start)


def apply_train_order(config: Config, pool: Pool, plan: Plan) -> Plan:
    """Returns the plan in the order that `train.order` asks for, unless it is already ordered."""
    if plan.ordered or config.train.order != "matched":
        return plan
    return apply_matched_order(config, pool, plan)


def _budget_fn(config: Config, pool: Pool) -> ApplyBudget:
    """Returns the `ApplyBudget` for a token budget, a row budget, or else CluSTER's row count."""
    settings, lengths = config.selection, pool.examples.lengths
    if tokens := settings.budget_tokens:
        return lambda top_n: top_n(count_within_tokens(tokens, lengths, top_n, len(lengths)))
    if settings.budget is not None:
        count = rows_per_group(settings.budget, len(lengths), groups=1)
    else:
        log.info("Clustering to keep as many rows as CluSTER would; selection.budget skips this.")
        sizes = np.bincount(cluster_pool(config, pool).clusters)
        count = len(sizes) * kept_per_cluster(settings, sizes)
        # Forget the embeddings, so that their cost is counted if matched ordering needs them.
        pool.embedded.clear()
    return lambda top_n: top_n(count)
