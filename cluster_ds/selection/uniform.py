"""An equal random draw from each of CluSTER's clusters, without weights."""

import numpy as np

from cluster_ds.config import Config
from cluster_ds.console import log
from cluster_ds.selection.cluster import cluster_pool, first_of_each, priority_of, share_of_each
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool


def select_uniform(config: Config, pool: Pool) -> Plan:
    """A cluster that is smaller than its share is kept whole, and the sampler repeats its rows."""
    clusters, distances = cluster_pool(config, pool)
    sizes = np.bincount(clusters)
    is_full = config.selection.budget == 1
    share = int(sizes.max()) if is_full else share_of_each(config.selection, sizes)
    if repeats := int((share - sizes).clip(0).sum()):
        log.info(
            f"An epoch takes {share:,} rows from each cluster, so it has {share * len(sizes):,}, "
            f"of which {repeats:,} are repeats from the smaller clusters."
        )
    priority = priority_of("random", distances, config.seed)
    selected = first_of_each(clusters, priority, share)
    return Plan("uniform", pool.examples.rows, clusters, distances, selected, np.ones(len(sizes)))
