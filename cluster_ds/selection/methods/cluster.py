"""CluSTER: clusters the rows, keeps equally many of each cluster, and weights it by its size."""

from functools import partial

import numpy as np

from cluster_ds.config import Config, SelectionConfig
from cluster_ds.data.examples import Examples
from cluster_ds.selection.budget import count_within_tokens
from cluster_ds.selection.clustering import cluster_pool, kept_per_cluster
from cluster_ds.selection.embeddings import embed, points_of
from cluster_ds.selection.kmeans.bounded import Clustering
from cluster_ds.selection.methods.picks import plan_by_pick, with_resampling
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool
from cluster_ds.selection.ranking import Ranking, ranks_within


def select_cluster(config: Config, pool: Pool) -> Plan:
    settings, examples = config.selection, pool.examples

    def decide(clustering: Clustering) -> Plan:
        return plan_by_pick(
            config,
            examples,
            clustering,
            lambda: points_of(config, pool, embed(config, pool)),
            lambda ranking: plan_from_clusters(clustering, ranking, examples, settings),
        )

    floor = 1
    while True:
        clustering = cluster_pool(config, pool, floor)
        with pool.clock("cluster"):
            plan = pool.workers.on_main(partial(decide, clustering))
        # If the kept rows are short, the smallest cluster can run out before a token budget is
        # spent. In that case, raise the minimum cluster size and cluster again.
        spent, smallest = int(examples.lengths[plan.selected].sum()), int(plan.sizes.min())
        floor = min(smallest * (settings.budget_tokens or 0) // spent, len(examples) // plan.k)
        if plan.kept.max() < smallest or floor <= smallest:
            return plan


def plan_from_clusters(
    clustering: Clustering, ranking: Ranking, examples: Examples, settings: SelectionConfig
) -> Plan:
    """Keeps each cluster's top-ranked rows. Cluster c of size N_c gets the weight K·N_c/N."""
    clusters, distances = clustering
    sizes, ranks = np.bincount(clusters), ranks_within(clusters, ranking.priority)
    n_rows, k = len(clusters), len(sizes)
    if tokens := settings.budget_tokens:
        per_cluster = count_within_tokens(
            tokens, examples.lengths, lambda count: ranks < count, sizes.min()
        )
    else:
        per_cluster = kept_per_cluster(settings, sizes)
    weights = sizes * k / n_rows if settings.weighting else np.ones(k)
    plan = Plan("cluster", examples.rows, clusters, distances, ranks < per_cluster, weights)
    return with_resampling(plan, ranks, examples, settings)
