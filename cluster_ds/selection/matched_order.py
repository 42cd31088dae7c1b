"""`train.order=matched`: every step's rows resemble their epoch's, and not only by chance."""

from dataclasses import replace

import numpy as np
import torch

from cluster_ds.config import Config
from cluster_ds.selection.embeddings import embed, points_of
from cluster_ds.selection.plan import Epochs, Plan
from cluster_ds.selection.pool import Pool
from cluster_ds.selection.ranking import Ranking, rank_by_herding


def apply_matched_order(config: Config, pool: Pool, plan: Plan) -> Plan:
    """Herds each epoch's rows of each cluster. Rows that are never drawn need no embedding."""
    parts = _parts(plan)
    drawn = np.concatenate([part for queue in parts for part in queue])
    groups = np.repeat(np.arange(sum(map(len, parts))), [len(p) for q in parts for p in q])
    is_clustered = not np.isnan(plan.distances[drawn]).any()
    known = np.flatnonzero(plan.candidates) if is_clustered else np.sort(drawn)
    embedded = embed(config, pool.take(known))

    def decide() -> Plan:
        points = points_of(config, pool, embedded).take(torch.from_numpy(known.searchsorted(drawn)))
        ranking = Ranking.by(np.zeros(len(plan.rows)))
        ranking.priority[drawn], ranking.blocks[drawn] = rank_by_herding(
            points, groups, config.seed
        )
        return order_by_ranking(plan, ranking)

    with pool.clock("cluster"):
        return pool.workers.on_main(decide)


def order_by_ranking(plan: Plan, ranking: Ranking) -> Plan:
    """The same rows in each epoch, trained by the ranking."""
    queues = [np.concatenate(list(map(ranking.sort, parts))) for parts in _parts(plan)]
    return replace(plan.with_queues(queues), ordered=True)


def _parts(plan: Plan) -> list[list[np.ndarray]]:
    """Each cluster's queue, cut where the epochs end on their first way along it."""
    queues = [plan.queue(cluster) for cluster in range(plan.k)]
    counts, longest = Epochs(plan).counts(), max(map(len, queues))
    ends = [next(counts)]
    while ends[-1] < longest:
        ends.append(ends[-1] + next(counts))
    return [np.split(queue, [end for end in ends if end < len(queue)]) for queue in queues]
