"""Every analysis of one plan, for CluSTER's picks beside random rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from cluster_ds.analysis import gradient_stats
from cluster_ds.analysis.cluster_stats import centroid_preservation, cluster_meaning
from cluster_ds.analysis.gradient_samples import Samples
from cluster_ds.config import Config
from cluster_ds.selection.clustering import pick_priority
from cluster_ds.selection.kmeans.bounded import Clustering
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool
from cluster_ds.selection.ranking import first_of_each

PICKS = {"peripheral": "peripheral", "random": "random_in_cluster", "core": "core"}


def analyze_plan(
    config: Config,
    plan: Plan,
    clustering: Clustering,
    embeddings: np.ndarray,
    pool: Pool,
    rows: int,
) -> dict[str, Any]:
    """`pool` has the model to take gradients of, and `rows` is the size of each sample."""
    plans = _plans(config, plan, clustering)
    clustered, n_rows, count = plans["peripheral"], len(plan.rows), int(plan.kept.sum())
    k, generator = clustered.k, np.random.default_rng([config.seed, 7])

    samples = Samples(rows, config.seed)
    subsets = {name: samples.of_kept(own) for name, own in plans.items()}
    members = [np.flatnonzero(clustered.clusters == cluster) for cluster in range(k)]
    every = samples.of_groups(members, clustered.sizes / n_rows)
    shuffled = samples.of_groups([np.arange(n_rows)], np.ones(1))
    products, sketch = samples.products(pool)

    # The uniform sample is one of each cluster too, which makes those larger for nothing.
    clusters, drawn = clustered.clusters[samples.indices], shuffled[0].sample
    every = [
        stratum._replace(sample=np.union1d(stratum.sample, drawn[clusters[drawn] == cluster]))
        for cluster, stratum in enumerate(every)
    ]
    known = np.concatenate([stratum.sample for stratum in every])
    batched = {**subsets, "random": shuffled}
    room = min(len(own) * len(stratum.sample) for own in batched.values() for stratum in own)
    workers = min(k, room)
    batch = max(1, min(config.train.global_batch, room) // k) * k if room >= k else 0

    def over_batches(statistic: Any, *arguments: int) -> dict[str, float | None]:
        return {
            name: statistic(products, gradient_stats.batches(own, batch, generator), *arguments)
            if batch
            else None
            for name, own in batched.items()
        }

    errors: dict[str, Any] = {
        name: gradient_stats.gradient_error(products, own, every) for name, own in subsets.items()
    }
    unweighted = [stratum._replace(share=1 / k) for stratum in subsets["peripheral"]]
    errors["peripheral_unweighted"] = gradient_stats.gradient_error(products, unweighted, every)
    errors["random"] = {"error": gradient_stats.random_error(products, every, count)}
    return {
        **{"gradients": len(products), "sketch": None if sketch.is_exact else sketch.size},
        **{"k": k, "batch": batch, "run": next(name for name in plans if plans[name] is plan)},
        "gradient_error": errors,
        "diversity": over_batches(gradient_stats.diversity),
        "variance": gradient_stats.variance_split(products, every, batch or k),
        "redundancy": over_batches(gradient_stats.redundancy, workers),
        "proxy_validity": gradient_stats.proxy_validity(
            products[np.ix_(known, known)], clusters[known], generator
        ),
        "centroid_preservation": {
            name: centroid_preservation(embeddings, plans[name]) for name in PICKS.values()
        },
        "cluster_meaning": cluster_meaning(clustered, pool.data.origins, generator),
    }


def _plans(config: Config, plan: Plan, clustering: Clustering) -> dict[str, Plan]:
    """CluSTER's three picks at the run's size, and the run's own plan if it is none of them."""
    clusters, distances = clustering
    sizes, plans = np.bincount(clusters), {}
    each = max(1, round(int(plan.kept.sum()) / len(sizes)))
    weights = sizes * len(sizes) / len(clusters)
    for pick, name in PICKS.items():
        selected = first_of_each(clusters, pick_priority(pick, distances, config.seed), each)
        plans[name] = replace(
            plan, clusters=clusters, distances=distances, selected=selected, weights=weights
        )
    is_clusters = plan.method == "cluster" and config.selection.weighting and plan.candidates.all()
    return plans | {(is_clusters and PICKS.get(config.selection.pick)) or "this_run": plan}
