"""Evens out the rows kept of each group, as far as the groups' sizes allow, without weights."""

from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa
import torch

from cluster_ds.config import Config, SelectionConfig
from cluster_ds.console import log
from cluster_ds.data.examples import Examples
from cluster_ds.data.loading import Data
from cluster_ds.errors import UserError
from cluster_ds.selection.budget import turns_within_budget
from cluster_ds.selection.embeddings import embed, points_of
from cluster_ds.selection.groups.features import nearest_groups, sample_of
from cluster_ds.selection.groups.finding import groups_by_label, groups_by_text
from cluster_ds.selection.kmeans.bounded import Clustering
from cluster_ds.selection.methods.picks import plan_by_pick, with_resampling
from cluster_ds.selection.plan import NONE, Plan
from cluster_ds.selection.pool import Pool
from cluster_ds.selection.ranking import Ranking, ranks_within


def select_balanced(config: Config, pool: Pool) -> Plan:
    settings, examples = config.selection, pool.examples
    with pool.clock("cluster"):
        groups = pool.workers.on_main(lambda: _groups_of(pool, settings))
    embedded, k = embed(config, pool), int(groups.max()) + 1

    def decide() -> Plan:
        points = points_of(config, pool, embedded)
        labels = torch.from_numpy(groups).to(pool.workers.device)
        centres = points.sums(labels, k) / torch.bincount(labels)[:, None]
        clustering = Clustering(groups, points.distances(centres, labels).cpu().numpy())
        keep_best = partial(_plan_from_groups, clustering, examples, settings)
        return plan_by_pick(config, examples, clustering, lambda: points, keep_best)

    with pool.clock("cluster"):
        return pool.workers.on_main(decide)


def held_out_groups(plan: Plan, data: Data, settings: SelectionConfig) -> np.ndarray:
    """Returns the group of each held-out row, or `NONE` for a label that no candidate has."""
    candidates = np.flatnonzero(plan.candidates)
    if settings.balance_by == "text":
        # A group that the sample misses would shift the numbers of those after it.
        firsts = np.unique(plan.clusters[candidates], return_index=True)[1]
        known = candidates[np.union1d(sample_of(len(candidates)), firsts)]
        return nearest_groups(data.pool.take(known), plan.clusters[known], data.held_out)
    numbers = {name: n for n, name in enumerate(group_names(plan, data.origins, settings))}
    labels = data.held_out_origins[settings.balance_by].fill_null("").to_pylist()
    return np.array([numbers.get(label, NONE) for label in labels])


def group_names(plan: Plan, origins: pa.Table, settings: SelectionConfig) -> list[str]:
    """Returns each group's category or source. Groups that were found in the text have none."""
    if not plan.interleaved or settings.balance_by == "text":
        return []
    groups, firsts = np.unique(plan.clusters, return_index=True)
    return origins[settings.balance_by].take(firsts[groups != NONE]).fill_null("").to_pylist()


def _groups_of(pool: Pool, settings: SelectionConfig) -> np.ndarray:
    if (by := settings.balance_by) == "text":
        groups = groups_by_text(pool.examples, settings.k)
    else:
        labels = pool.data.origins[by].take(pool.data.pool.rows.searchsorted(pool.examples.rows))
        groups = groups_by_label(labels)
    k = int(groups.max()) + 1
    if k == 1 and by != "text":
        fix = "Name its column with data.columns.category" if by == "category" else "Add a file"
        raise UserError(
            f"selection.balance_by={by} finds no two rows that differ in it. {fix}, or leave the "
            "key out to have the groups found in the text."
        )
    if k < (settings.k or 0):
        log.warning(f"selection.k={settings.k} is more than the {k} groups that the rows allow.")
    elif k == 1:
        log.info("The rows are of one kind, so there is nothing to balance.")
    elif settings.size[0] == "r":
        log.warning(
            "Without a budget every group keeps all its rows, so nothing is balanced. Set "
            "selection.budget or selection.budget_tokens."
        )
    return groups


def _plan_from_groups(
    clustering: Clustering, examples: Examples, settings: SelectionConfig, ranking: Ranking
) -> Plan:
    groups, distances = clustering
    ranks, weights = ranks_within(groups, ranking.priority), np.ones(groups.max() + 1)
    # The groups take rows in turns. Under a `balance` below 1, the smaller ones skip some turns.
    sizes = np.bincount(groups)
    turns_per_row = (sizes.max() / sizes) ** (1 - settings.balance)
    turns = (ranks * turns_per_row[groups]).astype(np.int64)
    selected = turns < turns_within_budget(settings, turns, examples.lengths, len(turns))
    plan = Plan("balanced", examples.rows, groups, distances, selected, weights, interleaved=True)
    if settings.resample and turns_per_row.max() > 1:
        plan = replace(plan, paced=True)
    return with_resampling(plan, ranks, examples, settings)
