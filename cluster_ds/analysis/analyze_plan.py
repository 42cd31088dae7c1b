"""Runs every analysis of one plan, comparing CluSTER's picks with random rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from cluster_ds.analysis import gradient_stats
from cluster_ds.analysis.cluster_stats import centroid_preservation, cluster_meaning
from cluster_ds.analysis.gradient_samples import Samples
from cluster_ds.config import Config
from cluster_ds.random_streams import ANALYSIS
from cluster_ds.selection.clustering import pick_priority
from cluster_ds.selection.kmeans.bounded import Clustering
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool
from cluster_ds.selection.ranking import first_of_each

# Maps each value of `selection.pick` to its name in analysis.json.
PICKS = {"peripheral": "peripheral", "random": "random_in_cluster", "core": "core"}


def analyze_plan(
    config: Config,
    plan: Plan,
    clustering: Clustering,
    embeddings: np.ndarray,
    pool: Pool,
    rows: int,
) -> dict[str, Any]:
    """Returns the results for analysis.json.

    The gradients are those of `pool.model`, and `rows` is the size of each sample.
    """
    plans = _plans(config, plan, clustering)
    clustered, n_rows, n_kept = plans["peripheral"], len(plan.rows), int(plan.kept.sum())
    k, generator = clustered.k, np.random.default_rng([config.seed, ANALYSIS])

    samples = Samples(rows, config.seed)
    subsets = {name: samples.of_kept(variant) for name, variant in plans.items()}
    members = [np.flatnonzero(clustered.clusters == cluster) for cluster in range(k)]
    pool_strata = samples.of_groups(members, clustered.sizes / n_rows)
    uniform = samples.of_groups([np.arange(n_rows)], np.ones(1))
    gram, sketch = samples.gram_matrix(pool)

    # The uniform sample's rows are also random rows of their clusters, and their gradients are
    # already computed, so they enlarge each cluster's sample at no cost.
    clusters, drawn = clustered.clusters[samples.indices], uniform[0].sample
    pool_strata = [
        stratum._replace(sample=np.union1d(stratum.sample, drawn[clusters[drawn] == cluster]))
        for cluster, stratum in enumerate(pool_strata)
    ]
    sampled = np.concatenate([stratum.sample for stratum in pool_strata])
    batched = {**subsets, "random": uniform}
    max_batch = min(
        len(strata) * len(stratum.sample) for strata in batched.values() for stratum in strata
    )
    workers = min(k, max_batch)
    batch = max(1, min(config.train.global_batch, max_batch) // k) * k if max_batch >= k else 0

    def over_batches(statistic: Any, *arguments: int) -> dict[str, float | None]:
        return {
            name: statistic(gram, gradient_stats.batches(strata, batch, generator), *arguments)
            if batch
            else None
            for name, strata in batched.items()
        }

    errors: dict[str, Any] = {
        name: gradient_stats.gradient_error(gram, strata, pool_strata)
        for name, strata in subsets.items()
    }
    unweighted = [stratum._replace(share=1 / k) for stratum in subsets["peripheral"]]
    errors["peripheral_unweighted"] = gradient_stats.gradient_error(gram, unweighted, pool_strata)
    errors["random"] = {"error": gradient_stats.random_error(gram, pool_strata, n_kept)}
    return {
        "gradients": len(gram),
        "sketch": None if sketch.is_exact else sketch.size,
        "k": k,
        "batch": batch,
        "run": next(name for name in plans if plans[name] is plan),
        "gradient_error": errors,
        "diversity": over_batches(gradient_stats.diversity),
        "variance": gradient_stats.variance_split(gram, pool_strata, batch or k),
        "redundancy": over_batches(gradient_stats.redundancy, workers),
        "proxy_validity": gradient_stats.proxy_validity(
            gram[np.ix_(sampled, sampled)], clusters[sampled], generator
        ),
        "centroid_preservation": {
            name: centroid_preservation(embeddings, plans[name]) for name in PICKS.values()
        },
        "cluster_meaning": cluster_meaning(clustered, pool.data.origins, generator),
    }


def _plans(config: Config, plan: Plan, clustering: Clustering) -> dict[str, Plan]:
    """Returns a plan for each of CluSTER's three picks, with about as many rows as the run kept.

    The run's plan replaces the pick that it used. If it used none, it is added as "this_run".
    """
    clusters, distances = clustering
    sizes, plans = np.bincount(clusters), {}
    per_cluster = max(1, round(int(plan.kept.sum()) / len(sizes)))
    weights = sizes * len(sizes) / len(clusters)
    clustered: dict[str, Any] = {"clusters": clusters, "distances": distances, "weights": weights}
    for pick, name in PICKS.items():
        selected = first_of_each(clusters, pick_priority(pick, distances, config.seed), per_cluster)
        plans[name] = replace(plan, selected=selected, interleaved=False, **clustered)
    is_cluster_plan = plan.method == "cluster" and config.selection.weighting
    if is_cluster_plan and plan.candidates.all() and config.selection.pick in PICKS:
        return plans | {PICKS[config.selection.pick]: plan}
    return plans | {"this_run": plan}
