"""LESS (Xia et al. 2024): keeps the rows whose Adam update points along a target's gradient."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
import xxhash
from torch.nn.utils import parameters_to_vector

from cluster_ds.config import Config, OptimizerConfig, PeftConfig, ZeroConfig
from cluster_ds.console import log, progress
from cluster_ds.data.examples import Examples
from cluster_ds.models.gradients import row_gradients, trainable
from cluster_ds.models.loading import Demands
from cluster_ds.models.lora import add_lora, attention_layers
from cluster_ds.models.packing import split_by_tokens
from cluster_ds.models.runner import gather_rows
from cluster_ds.selection.budget import Keep
from cluster_ds.selection.passes import cached
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool
from cluster_ds.selection.projection import Projection
from cluster_ds.selection.targets import Target, choose_target
from cluster_ds.selection.warm_up import outcome_settings, warm_up_config

_LEAST_WARM_UP_ROWS, _LEAST_STEPS_PER_EPOCH = 16, 4
# Gradients wait to be projected together, since drawing the matrix costs the same for any number.
_WAITING_ROWS, _WAITING_ENTRIES = 256, {"cpu": 2**26, "cuda": 2**32}


def select_less(config: Config, pool: Pool, keep: Keep) -> Plan:
    with pool.clock("score"):
        target = choose_target(config, pool)
        candidates = pool.take(~target.set_aside)
        influence = _Less(config, candidates, target).scores()

    def decide() -> Plan:
        assert influence is not None
        scores = np.full(len(pool.examples), np.nan)
        scores[~target.set_aside] = influence[:, 0]
        order, available = np.argsort(-scores, kind="stable"), len(candidates.examples)
        if len(kept := keep(lambda count: order[:count])) > available:
            log.warning(f"Only {available:,} rows are left beside the target, and all are kept.")
            kept = kept[:available]
        rows = pool.examples.rows
        return Plan.unclustered("less", rows, kept, score=scores, target=target.set_aside)

    return pool.workers.on_main(decide)


@dataclass(frozen=True)
class _Snapshot:
    """The adapter and its optimiser after an epoch, as one row of the cache."""

    values: np.ndarray  # the epoch's mean learning rate; then the weights, m and v, end to end

    @property
    def mean_lr(self) -> float:
        return float(self.values[0])

    def tensors(self, device: torch.device) -> tuple[torch.Tensor, ...]:
        return torch.from_numpy(self.values[1:]).to(device).chunk(3)


class _Less:
    def __init__(self, config: Config, pool: Pool, target: Target) -> None:
        assert pool.data and pool.tokenizer
        settings, n_rows = config.selection.less, len(pool.examples)
        self._pool, self._target = pool, target
        demands = Demands.of(pool.data, pool.tokenizer)
        self._demands = replace(
            demands,
            longest_row=max(demands.longest_row, int(target.examples.lengths.max())),
            largest_token=max(demands.largest_token, int(target.examples.input_ids.max())),
        )

        # The authors' rank of 128 and 8,192 dimensions go with a width of 4,096.
        width = pool.model.width
        rank = settings.rank or min(128, max(8, width // 32))
        dimensions = settings.dimensions or min(8192, max(1024, 2 * width))
        self._projection = Projection(dimensions, config.seed)
        size = max(round(settings.warmup_share * n_rows), _LEAST_WARM_UP_ROWS)
        drawn = np.sort(np.random.default_rng([config.seed, 4]).permutation(n_rows)[:size])
        self._warm_up_rows = pool.examples.take(drawn)

        least_steps = _LEAST_STEPS_PER_EPOCH * settings.epochs
        warm = self._warm = warm_up_config(config, len(drawn), settings.epochs, least_steps)
        warm.optimizer, warm.schedule.name = OptimizerConfig(lr=settings.lr), "linear"
        warm.zero = ZeroConfig(stage=1)  # whole weights, and Adam's state within reach
        warm.peft = PeftConfig(
            method="qlora" if config.peft.method == "qlora" else "lora",
            r=rank,
            alpha=settings.alpha or 4.0 * rank,
            dropout=settings.dropout,
            target_modules=attention_layers(pool.model),
        )

    def scores(self) -> np.ndarray | None:
        """[rows, 1]"""
        pool, warm, target = self._pool, self._warm, self._target
        warm_up_key = pool.fingerprint(self._warm_up_rows.digest, outcome_settings(warm))
        aim = [target.examples.digest, target.tasks.tolist(), self._projection]
        aim.append(pool.workers.device.type)

        def compute(first: int) -> Iterator[np.ndarray]:
            with pool.clock("warm_up"):
                stored = cached(
                    warm, pool, "adapters", warm_up_key, self._warm_up, warm.train.epochs, False
                )
            by_task = list(self._by_task(stored, aim))
            if by_task:
                yield np.sum(by_task, axis=0, dtype=np.float64).max(1, keepdims=True)

        key = pool.fingerprint("less", warm_up_key, aim)
        return cached(warm, pool, "scores", key, compute)

    def _warm_up(self, first: int) -> Iterator[np.ndarray]:
        warm, rows = self._warm, self._warm_up_rows
        log.info(f"LESS warms an adapter of rank {warm.peft.r} up on {len(rows):,} rows.")
        with self._pool.with_another_model(warm, self._demands) as pool:
            pool.model.grew_vocabulary = False  # or the embeddings would be tuned too
            with pool.warm_up(warm, rows) as trainer:
                rates = []
                for step in trainer.steps("LESS's warm-up"):
                    rates.append(step.lr)
                    if len(rates) == trainer.steps_per_epoch:
                        weights = trainable(pool.model)
                        m, v = zip(*map(trainer.adam_moments, weights), strict=True)
                        parts = [parameters_to_vector(p).detach().float() for p in (weights, m, v)]
                        if pool.workers.is_main:
                            mean_lr = torch.tensor([np.mean(rates)], dtype=torch.float32)
                            yield torch.cat([mean_lr, *(p.cpu() for p in parts)]).numpy()[None]
                        rates.clear()

    def _by_task(self, snapshots: np.ndarray | None, aim: list[object]) -> Iterator[np.ndarray]:
        """For each epoch, [rows, tasks]: the mean cosine with the task's rows, times the rate."""
        config = copy.deepcopy(self._warm)
        config.zero.stage, epochs = 0, config.train.epochs or 1
        with self._pool.with_another_model(config, self._demands) as pool:
            pool.model.grew_vocabulary = False
            add_lora(pool.model, config.peft, config.seed)
            for epoch in range(epochs):
                snapshot = pool.workers.on_main(partial(_snapshot_of, snapshots, epoch))
                # Keyed by the adapter itself, which a second warm-up might not repeat to the bit.
                key = self._pool.fingerprint(xxhash.xxh3_128_hexdigest(snapshot.values.data), aim)
                label = f"Gradients at checkpoint {epoch + 1} of {epochs}"
                compute = partial(self._cosines, pool, snapshot, label)
                if (cosines := cached(config, pool, "cosines", key, compute)) is not None:
                    yield snapshot.mean_lr * cosines.astype(np.float64)

    def _cosines(
        self, pool: Pool, snapshot: _Snapshot, label: str, first: int
    ) -> Iterator[np.ndarray]:
        target, device = self._target, pool.workers.device
        weights, m, v = snapshot.tensors(device)
        parameters = trainable(pool.model)
        values = weights.split([p.numel() for p in parameters])
        for parameter, value in zip(parameters, values, strict=True):
            parameter.data.copy_(value.view_as(parameter))

        def adam(g: torch.Tensor) -> torch.Tensor:
            return (0.9 * m + 0.1 * g) / (0.999 * v + 0.001 * g.square() + 1e-8).sqrt()

        blocks = list(self._features(pool, target.examples, lambda g: g, "The target", 0))

        def task_means() -> np.ndarray:
            sums = np.zeros((target.tasks.max() + 1, self._projection.dimensions))
            np.add.at(sums, target.tasks, np.concatenate(blocks))
            return sums / np.bincount(target.tasks)[:, None]

        means = task_means() if pool.workers.is_main else None
        for block in self._features(pool, pool.examples, adam, label, first):
            assert means is not None
            yield block @ means.T

    def _features(
        self,
        pool: Pool,
        examples: Examples,
        direction: Callable[[torch.Tensor], torch.Tensor],
        label: str,
        first: int,
    ) -> Iterator[np.ndarray]:
        """Blocks of projected directions of length 1, on the first worker."""
        model, workers = pool.model, pool.workers
        device, size = workers.device, sum(p.numel() for p in trainable(model))
        capacity = min(max(1, _WAITING_ENTRIES[device.type] // size), _WAITING_ROWS, len(examples))
        dtype = torch.bfloat16 if device.type == "cuda" else torch.float32
        waiting = torch.empty(capacity, size, dtype=dtype, device=device)
        with progress(label, len(examples), "rows", done=first) as bar:
            for start in range(first, len(examples), capacity * workers.count):
                block = examples.take(slice(start, start + capacity * workers.count))
                shares = split_by_tokens(np.arange(len(block)), block.lengths, workers.count)
                own, results = shares[workers.rank], []
                for part in range(math.ceil(len(own) / capacity)):
                    indices = own[part * capacity : (part + 1) * capacity]
                    for slot, index in enumerate(indices):
                        gradient = torch.cat(list(row_gradients(model, block[index], device)))
                        waiting[slot] = direction(gradient)
                        bar.update(min(workers.count, start + len(block) - bar.n))
                    projected = F.normalize(self._projection(waiting[: len(indices)]), eps=1e-30)
                    results.append((indices, projected.cpu().numpy()))
                bar.update(start + len(block) - bar.n)
                yield from gather_rows(results, workers)


def _snapshot_of(snapshots: np.ndarray | None, epoch: int) -> _Snapshot:
    assert snapshots is not None
    return _Snapshot(np.array(snapshots[epoch]))
