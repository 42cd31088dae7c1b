"""LESS (Xia et al. 2024): keeps the rows whose Adam update points along a target's gradient.

It trains a LoRA adapter on a few rows and saves a snapshot after each epoch. At each snapshot it
compares every row's update with the target's gradients, after a random projection of both.
"""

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
from cluster_ds.models.loading import DataRequirements
from cluster_ds.models.lora import add_lora, attention_layers
from cluster_ds.models.packed.inference import gather_rows
from cluster_ds.models.packed.workload import split_by_tokens
from cluster_ds.models.row_gradients import row_gradients, trainable_parameters
from cluster_ds.random_streams import LESS_PROJECTION, LESS_WARM_UP
from cluster_ds.selection.budget import ApplyBudget
from cluster_ds.selection.cache import compute_cached, model_key
from cluster_ds.selection.loading import another_model
from cluster_ds.selection.methods.less_targets import Target, choose_target
from cluster_ds.selection.methods.warm_up import warm_up_cache_key, warm_up_config
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.pool import Pool
from cluster_ds.selection.ranking import break_ties

_MIN_WARM_UP_ROWS, _MIN_STEPS_PER_EPOCH = 16, 4
# Gradients are buffered and projected together, since every projection regenerates the matrix.
_BUFFER_ROWS, _BUFFER_ENTRIES = 256, {"cpu": 2**26, "cuda": 2**32}
_BLOCK_ENTRIES = {"cpu": 2**21, "cuda": 2**27}  # in one block of the projection matrix


def select_less(config: Config, pool: Pool, apply_budget: ApplyBudget) -> Plan:
    with pool.clock("score"):
        target = choose_target(config, pool)
        candidates = pool.take(~target.set_aside)
        influence = _InfluenceScorer(config, candidates, target).scores()

    def decide() -> Plan:
        assert influence is not None
        scores = np.full(len(pool.examples), np.nan)
        scores[~target.set_aside] = influence[:, 0]
        order = np.argsort(break_ties(-scores, pool.examples, config.seed))
        available = len(candidates.examples)
        if len(kept := apply_budget(lambda count: order[:count])) > available:
            log.warning(f"Only {available:,} rows are left beside the target, and all are kept.")
            kept = kept[:available]
        rows = pool.examples.rows
        return Plan.unclustered("less", rows, kept, score=scores, target=target.set_aside)

    return pool.workers.on_main(decide)


@dataclass(frozen=True)
class Projection:
    """A random ±1 projection. Its matrix is generated a block at a time and never stored.

    The matrix depends only on the seed and the device type, so every worker has the same one. The
    repr of this class is part of LESS's cache keys.
    """

    dimensions: int
    seed: int

    def __call__(self, vectors: torch.Tensor) -> torch.Tensor:
        """Projects [rows, parameters] to float32 [rows, dimensions]."""
        device = vectors.device
        generator = torch.Generator(device)
        seed = np.random.SeedSequence([self.seed, LESS_PROJECTION])
        generator.manual_seed(int(seed.generate_state(1)[0]))
        # A table maps 16 random bits to 16 signs, which is many times faster than a draw per entry.
        bits = torch.arange(2**16, device=device)[:, None] >> torch.arange(16, device=device) & 1
        signs = (2 * bits - 1).to(vectors.dtype)
        words = -(-self.dimensions // 64)
        height = max(1, _BLOCK_ENTRIES[device.type] // (64 * words))

        result = torch.zeros(len(vectors), self.dimensions, device=device)
        for part in vectors.split(height, dim=1):
            draws = torch.empty(part.size(1) * words, dtype=torch.int64, device=device)
            patterns = draws.random_(-(2**63), None, generator=generator).view(torch.int16)
            block = signs.index_select(0, patterns.int() + 2**15).view(part.size(1), -1)
            result += part @ block[:, : self.dimensions]
        return result


@dataclass(frozen=True)
class _Snapshot:
    """The adapter and its Adam state after one warm-up epoch, stored as one row of the cache."""

    values: np.ndarray  # the epoch's mean learning rate, then the flattened weights, m and v

    @property
    def mean_lr(self) -> float:
        return float(self.values[0])

    def tensors(self, device: torch.device) -> tuple[torch.Tensor, ...]:
        return torch.from_numpy(self.values[1:]).to(device).chunk(3)


class _InfluenceScorer:
    def __init__(self, config: Config, pool: Pool, target: Target) -> None:
        settings, n_rows = config.selection.less, len(pool.examples)
        self._pool, self._target = pool, target
        requirements = DataRequirements.of(pool.data, pool.tokenizer)
        self._requirements = replace(
            requirements,
            longest_row=max(requirements.longest_row, target.examples.longest_sequence),
            largest_token=max(requirements.largest_token, int(target.examples.input_ids.max())),
        )

        # The authors use rank 128 and 8,192 dimensions at width 4,096. The defaults scale those.
        width = pool.model.width
        rank = settings.rank or min(128, max(8, width // 32))
        dimensions = settings.dimensions or min(8192, max(1024, 2 * width))
        self._projection = Projection(dimensions, config.seed)
        size = max(round(settings.warmup_share * n_rows), _MIN_WARM_UP_ROWS)
        drawn = np.sort(
            np.random.default_rng([config.seed, LESS_WARM_UP]).permutation(n_rows)[:size]
        )
        self._warm_up_rows = pool.examples.take(drawn)

        min_steps = _MIN_STEPS_PER_EPOCH * settings.epochs
        warm = self._warm = warm_up_config(config, len(drawn), settings.epochs, min_steps)
        warm.optimizer = OptimizerConfig(lr=settings.lr)
        warm.schedule.name, warm.schedule.min_lr_ratio = "linear", 0.0
        # ZeRO-1 leaves the weights unsharded, and `adam_moments` needs ZeRO to be on.
        warm.zero = ZeroConfig(stage=1)
        warm.peft = PeftConfig(
            method="qlora" if config.peft.method == "qlora" else "lora",
            r=rank,
            alpha=settings.alpha or 4.0 * rank,
            dropout=settings.dropout,
            target_modules=attention_layers(pool.model),
        )

    def scores(self) -> np.ndarray | None:
        """Returns [rows, 1] on rank 0: the influence summed over epochs, for the best task."""
        pool, warm, target = self._pool, self._warm, self._target
        warm_up_key = model_key(
            warm, pool, self._warm_up_rows.content_hash, warm_up_cache_key(warm)
        )
        target_key = [target.examples.content_hash, target.tasks.tolist(), self._projection]
        target_key.append(pool.workers.device.type)

        def compute(first_row: int) -> Iterator[np.ndarray]:
            epochs = warm.selection.less.epochs
            with pool.clock("warm_up"):
                stored = compute_cached(
                    warm, pool, "adapters", warm_up_key, self._warm_up, epochs, False
                )
            per_epoch = list(self._influence_per_epoch(stored, target_key))
            if per_epoch:
                yield np.sum(per_epoch, axis=0, dtype=np.float64).max(1, keepdims=True)

        key = pool.fingerprint("less", warm_up_key, target_key)
        return compute_cached(warm, pool, "scores", key, compute)

    def _warm_up(self, first_row: int) -> Iterator[np.ndarray]:
        """Trains the adapter, and yields the values of a `_Snapshot` on rank 0 after each epoch."""
        warm, rows = self._warm, self._warm_up_rows
        log.info(f"LESS warms an adapter of rank {warm.peft.r} up on {len(rows):,} rows.")
        with another_model(warm, self._pool, self._requirements) as pool:
            add_lora(pool.model, warm.peft, warm.seed, train_embeddings=False)
            with pool.warm_up(warm, rows) as trainer:
                rates = []
                for step in trainer.steps("LESS's warm-up"):
                    rates.append(step.lr)
                    if len(rates) == trainer.steps_per_epoch:
                        weights = trainable_parameters(pool.model)
                        m, v = zip(*map(trainer.adam_moments, weights), strict=True)
                        parts = [parameters_to_vector(p).detach().float() for p in (weights, m, v)]
                        if pool.workers.is_main:
                            mean_lr = torch.tensor([np.mean(rates)], dtype=torch.float32)
                            yield torch.cat([mean_lr, *(p.cpu() for p in parts)]).numpy()[None]
                        rates.clear()

    def _influence_per_epoch(
        self, snapshots: np.ndarray | None, target_key: list[object]
    ) -> Iterator[np.ndarray]:
        """Yields [rows, tasks] for each epoch: `_cosines` times the epoch's mean learning rate."""
        config = copy.deepcopy(self._warm)
        config.zero.stage, epochs = 0, config.selection.less.epochs
        with another_model(config, self._pool, self._requirements) as pool:
            add_lora(pool.model, config.peft, config.seed, train_embeddings=False)
            for epoch in range(epochs):
                snapshot = pool.workers.on_main(partial(_snapshot_of, snapshots, epoch))
                # The key hashes the snapshot, since a second warm-up may not be bit-identical.
                snapshot_hash = xxhash.xxh3_128_hexdigest(snapshot.values.data)
                key = model_key(config, self._pool, snapshot_hash, target_key)
                label = f"Gradients at checkpoint {epoch + 1} of {epochs}"
                compute = partial(self._cosines, pool, snapshot, label)
                if (cosines := compute_cached(config, pool, "cosines", key, compute)) is not None:
                    yield snapshot.mean_lr * cosines.astype(np.float64)

    def _cosines(
        self, pool: Pool, snapshot: _Snapshot, label: str, first_row: int
    ) -> Iterator[np.ndarray]:
        """Yields [rows, tasks]: the mean cosine between a row's update and a task's gradients."""
        target, device = self._target, pool.workers.device
        weights, m, v = snapshot.tensors(device)
        parameters = trainable_parameters(pool.model)
        values = weights.split([p.numel() for p in parameters])
        for parameter, value in zip(parameters, values, strict=True):
            parameter.data.copy_(value.view_as(parameter))

        # As LESS defines them, a row's feature is its Adam update, and a target's its gradient.
        def adam(g: torch.Tensor) -> torch.Tensor:
            return (0.9 * m + 0.1 * g) / (0.999 * v + 0.001 * g.square() + 1e-8).sqrt()

        blocks = list(self._features(pool, target.examples, lambda g: g, "The target", 0))

        def task_means() -> np.ndarray:
            sums = np.zeros((target.tasks.max() + 1, self._projection.dimensions))
            np.add.at(sums, target.tasks, np.concatenate(blocks))
            return sums / np.bincount(target.tasks)[:, None]

        means = task_means() if pool.workers.is_main else None
        for block in self._features(pool, pool.examples, adam, label, first_row):
            assert means is not None
            yield block @ means.T

    def _features(
        self,
        pool: Pool,
        examples: Examples,
        direction: Callable[[torch.Tensor], torch.Tensor],
        label: str,
        first_row: int,
    ) -> Iterator[np.ndarray]:
        """Yields blocks of each row's `direction(gradient)` on rank 0, projected and normalised."""
        model, workers = pool.model, pool.workers
        device, size = workers.device, sum(p.numel() for p in trainable_parameters(model))
        capacity = min(max(1, _BUFFER_ENTRIES[device.type] // size), _BUFFER_ROWS, len(examples))
        dtype = torch.bfloat16 if device.type == "cuda" else torch.float32
        buffer = torch.empty(capacity, size, dtype=dtype, device=device)
        with progress(label, len(examples), "rows", done=first_row) as bar:
            for start in range(first_row, len(examples), capacity * workers.count):
                block = examples.take(slice(start, start + capacity * workers.count))
                shares = split_by_tokens(np.arange(len(block)), block.lengths, workers.count)
                local_rows, results = shares[workers.rank], []
                for part in range(math.ceil(len(local_rows) / capacity)):
                    indices = local_rows[part * capacity : (part + 1) * capacity]
                    for slot, index in enumerate(indices):
                        gradient = torch.cat(list(row_gradients(model, block[index], device)))
                        buffer[slot] = direction(gradient)
                        bar.update(min(workers.count, start + len(block) - bar.n))
                    projected = F.normalize(self._projection(buffer[: len(indices)]), eps=1e-30)
                    results.append((indices, projected.cpu().numpy()))
                bar.update(start + len(block) - bar.n)
                yield from gather_rows(results, workers)


def _snapshot_of(snapshots: np.ndarray | None, epoch: int) -> _Snapshot:
    assert snapshots is not None
    return _Snapshot(np.array(snapshots[epoch]))
