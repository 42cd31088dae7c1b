"""Ranks the rows within their clusters by `selection.pick`, for CluSTER and for `balanced`."""

from collections.abc import Callable

import numpy as np

from cluster_ds.config import Config, SelectionConfig
from cluster_ds.data.examples import Examples
from cluster_ds.selection.clustering import pick_priority
from cluster_ds.selection.kmeans.bounded import Clustering
from cluster_ds.selection.kmeans.points import Points
from cluster_ds.selection.matched_order import order_by_ranking
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.ranking import Ranking, break_ties, members_of, rank_by_herding


def with_resampling(
    plan: Plan, ranks: np.ndarray, examples: Examples, settings: SelectionConfig
) -> Plan:
    """Under `selection.resample`, lets each epoch go on down the clusters' `ranks`."""
    if not settings.resample:
        return plan
    queues = members_of(plan.clusters, ranks)
    return plan.resampled(queues, settings.budget_tokens, examples.lengths)


def plan_by_pick(
    config: Config,
    examples: Examples,
    clustering: Clustering,
    points: Callable[[], Points],
    keep_best: Callable[[Ranking], Plan],
) -> Plan:
    """Returns the plan that `keep_best` makes of the ranking. Only herding asks for `points`."""
    pick = config.selection.pick
    if pick != "matched":
        priority = pick_priority(pick, clustering.distances, config.seed)
        return keep_best(Ranking.by(break_ties(priority, examples, config.seed)))
    ranking = rank_by_herding(points(), clustering.clusters, config.seed)
    plan = keep_best(ranking)
    return order_by_ranking(plan, ranking) if config.train.order == "matched" else plan
