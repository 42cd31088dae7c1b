"""S2L (Yang et al. 2024): samples evenly from clusters of a small model's loss trajectories."""

import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cluster_ds.config import Config
from cluster_ds.console import log
from cluster_ds.data.examples import Examples
from cluster_ds.models.loading import DataRequirements, hash_weights
from cluster_ds.models.lora import add_adapter
from cluster_ds.models.packed.inference import row_losses
from cluster_ds.selection.budget import ApplyBudget
from cluster_ds.selection.cache import compute_cached, model_key
from cluster_ds.selection.kmeans.bounded import plain_kmeans
from cluster_ds.selection.loading import another_model, config_for_model, tokenise_for
from cluster_ds.selection.methods.warm_up import warm_up_cache_key, warm_up_config
from cluster_ds.selection.non_finite import map_finite
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool
from cluster_ds.selection.ranking import ranks_within


def select_s2l(config: Config, pool: Pool, apply_budget: ApplyBudget) -> Plan:
    settings, rows = config.selection.s2l, pool.examples.rows
    with pool.clock("score"):
        proxy, examples, requirements = _prepare_proxy(config, pool)
        with another_model(proxy, pool, requirements) as other:
            weights_hash = hash_weights(other.model, pool.workers)
            other = replace(other, examples=examples, weights_hash=weights_hash)
            trajectories = _trajectories(proxy, other)

    def decide() -> Plan:
        assert trajectories is not None
        k = settings.clusters or min(100, max(1, len(examples) // 10))
        device = pool.workers.device
        found = plain_kmeans(trajectories, k, config.seed, device, settings.iterations)
        log.info(f"S2L found {found.max() + 1} clusters of {trajectories.shape[1]} losses a row.")
        clusters = np.full(len(rows), found.max() + 1)  # for rows that the proxy cannot read
        clusters[np.isin(rows, examples.rows)] = found
        priority = np.random.default_rng(config.seed).random(len(rows))
        ranks, sizes = ranks_within(clusters, priority), np.bincount(clusters)
        kept = apply_budget(lambda count: ranks < quotas(sizes, count)[clusters])
        return Plan.unclustered("s2l", rows, kept, trajectory_cluster=clusters)

    with pool.clock("score"):
        return pool.workers.on_main(decide)


def quotas(sizes: np.ndarray, count: int) -> np.ndarray:
    """Splits `count` evenly over the clusters. What a small one cannot fill goes to larger ones."""
    taken = np.zeros_like(sizes)
    for done, cluster in enumerate(np.argsort(sizes, kind="stable")):
        taken[cluster] = min(sizes[cluster], (count - taken.sum()) // (len(sizes) - done))
    return taken


def _prepare_proxy(config: Config, pool: Pool) -> tuple[Config, Examples, DataRequirements]:
    """Returns the proxy model's training config, and the pool tokenised for that model."""
    settings, name = config.selection.s2l, config.selection.proxy_model
    if name:
        proxy = config_for_model(config, "selection.proxy_model", name)
    else:
        proxy = copy.deepcopy(config)
        log.warning(
            "Without selection.proxy_model, S2L trains a copy of the model itself on all rows, "
            "which costs more than it can save. Name a smaller model."
        )
    proxy.optimizer.lr = settings.lr or config.optimizer.lr
    examples, requirements = tokenise_for(proxy, pool)
    if lost := len(pool.examples) - len(examples):
        log.warning(f"The proxy cannot read {lost:,} rows, which become a cluster of their own.")
    warm = warm_up_config(proxy, len(examples), settings.epochs, settings.checkpoints)
    return warm, examples, requirements


def _trajectories(config: Config, pool: Pool) -> np.ndarray | None:
    """Returns [rows, checkpoints] on rank 0: each row's loss at even intervals up to the end."""
    wanted = config.selection.s2l.checkpoints

    def compute(first_row: int) -> Iterator[np.ndarray]:
        columns: list[np.ndarray] = []
        add_adapter(pool.model, config)
        with pool.clock("warm_up"), pool.warm_up(config, pool.examples) as trainer:
            total = trainer.total_steps
            due = {-(-total * part // wanted) for part in range(1, wanted + 1)}
            for step in trainer.steps("Training the proxy"):
                if step.step in due:
                    with pool.clock("score"):
                        label = f"Losses after step {step.step:,}"
                        columns += map_finite(
                            config,
                            trainer.runner,
                            row_losses,
                            pool.examples,
                            label,
                            after_step=step.step,
                        )
        if columns:
            yield np.concatenate(columns).reshape(len(due), -1).T

    key = model_key(config, pool, "s2l", wanted, warm_up_cache_key(config))
    return compute_cached(config, pool, "trajectories", key, compute)
