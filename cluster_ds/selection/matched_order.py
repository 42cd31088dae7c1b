"""`train.order=matched`: orders the rows so that each step's mean embedding is near its epoch's."""

from dataclasses import replace

import numpy as np
import torch

from cluster_ds.config import Config
from cluster_ds.selection.embeddings import embed, points_of
from cluster_ds.selection.plan import Epochs, Plan
from cluster_ds.selection.pool import Pool
from cluster_ds.selection.ranking import Ranking, rank_by_herding


def apply_matched_order(config: Config, pool: Pool, plan: Plan) -> Plan:
    """Returns the plan with each epoch's rows of each cluster ordered by herding.

    Rows that training never draws need no embedding.
    """
    parts = _split_by_epoch(plan)
    drawn = np.concatenate([part for queue in parts for part in queue])
    groups = np.repeat(np.arange(sum(map(len, parts))), [len(p) for q in parts for p in q])
    is_clustered = not np.isnan(plan.distances[drawn]).any()
    # Clustering has already embedded all candidates, so asking for the same rows reuses them.
    needed = np.flatnonzero(plan.candidates) if is_clustered else np.sort(drawn)
    embedded = embed(config, pool.take(needed))

    def decide() -> Plan:
        points = points_of(config, pool, embedded).take(
            torch.from_numpy(needed.searchsorted(drawn))
        )
        ranking = Ranking.by(np.zeros(len(plan.rows)))
        ranking.priority[drawn], ranking.blocks[drawn] = rank_by_herding(
            points, groups, config.seed
        )
        return order_by_ranking(plan, ranking)

    with pool.clock("cluster"):
        return pool.workers.on_main(decide)


def order_by_ranking(plan: Plan, ranking: Ranking) -> Plan:
    """Returns a plan with the same rows in each epoch, trained in the order of `ranking`."""
    queues = [np.concatenate(list(map(ranking.sort, parts))) for parts in _split_by_epoch(plan)]
    return replace(plan.with_queues(queues), ordered=True)


def _split_by_epoch(plan: Plan) -> list[list[np.ndarray]]:
    """Splits each cluster's queue into one part per epoch, until the queue is used up once."""
    queues = [plan.queue(cluster) for cluster in range(plan.k)]
    epochs, lengths = Epochs(plan), list(map(len, queues))
    advances = map(epochs.advances, epochs.counts())
    ends = [next(advances)]
    while (ends[-1] < lengths).any():
        ends.append(ends[-1] + next(advances))
    by_queue = zip(queues, np.transpose(ends), strict=True)
    return [np.split(queue, own[own < len(queue)]) for queue, own in by_queue]
