"""Chooses the fastest settings that fit into memory, or the smallest change that would."""

import bisect
import itertools
import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from cluster_ds.config import AUTO, Config, flatten, with_overrides
from cluster_ds.memory.hardware import Hardware
from cluster_ds.memory.model_size import ModelSize
from cluster_ds.memory.peak import JobSize, estimate_peak
from cluster_ds.models.location import locate
from cluster_ds.models.supported_settings import split_obstacle, unusable

__all__ = ["Hardware", "MemoryEstimate", "choose_fit", "format_gb"]

# The error that an estimate may have. `auto` leaves this share of the memory free where it can.
TOLERANCE = 0.15
# Below this many tokens a pass no longer keeps a device busy, so `auto` shards more instead.
_EFFICIENT_TOKENS = 2048
_FEWER_TOKENS = (1024, 512, 256)
# Only a GPU gains from more. Under ZeRO-2 and 3 they also save a round of communication.
_MORE_TOKENS = (32768, 24576, 16384, 12288, 8192, 6144, 4096)
# What each choice adds to a step's time. These only rank the choices. Recomputing is one more
# forward pass, and a pass has the fixed cost of some tokens. The stages' costs are assumed.
_RECOMPUTING_COST, _PASS_TOKENS, _STAGE_COSTS = 0.4, 256, (0, 0, 0.05, 0.15)
_MOST_WORKERS = 1024


@dataclass(frozen=True)
class MemoryEstimate:
    """The settings to run with, and their memory. If nothing fits, they are the nearest."""

    stage: int
    micro_batch_tokens: int
    fits: bool
    is_close: bool  # the estimate is within its tolerance of the limit, on either side
    bytes_by_part: dict[str, int]  # on each worker, at the job's peak
    total_bytes: int
    advice: str = ""  # the smallest change that would fit, if this does not
    host_bytes_by_part: dict[str, int] = field(default_factory=dict)  # on rank 0's node, with GPUs
    share: float = 0.0  # of the device's memory or the host's, whichever is fuller
    gradient_checkpointing: bool | float = False
    sequence_parallel: int = 1
    tile_mlp: bool = False

    @property
    def settings(self) -> dict[str, Any]:
        """The value of each key that `auto` stands for."""
        names = ("micro_batch_tokens", "gradient_checkpointing", "sequence_parallel", "tile_mlp")
        return {"zero.stage": self.stage} | {f"train.{name}": getattr(self, name) for name in names}

    def overrides(self, keys: Collection[str] | None = None) -> str:
        """Returns the settings, or those of `keys`, as the user would type them."""
        return _typed({k: v for k, v in self.settings.items() if keys is None or k in keys})

    @property
    def notable_keys(self) -> list[str]:
        """The stage, the micro-batch, and whichever other settings are in use."""
        usual = flatten(Config())
        keys = list(self.settings)
        return keys[:2] + [key for key in keys[2:] if self.settings[key] != usual[key]]


def choose_fit(
    config: Config,
    hardware: Hardware,
    longest_row: int,
    *,
    lengths: np.ndarray | None = None,
    trains: bool = True,
    shared_prefix: int = 0,
) -> MemoryEstimate:
    """Returns what `auto` comes to, and whether the job fits. Numbers in `config` are kept.

    It loads no weights, and `model.dtype` must be resolved. `lengths` are the
    tokens of each row; without them, every row is taken to be the longest. Unless `trains`, the job
    only selects. `shared_prefix` is the most tokens that two of the longest sequences share.
    """
    work = JobSize(longest_row, longest_row, None, trains)
    if lengths is not None:
        work = JobSize(longest_row, int(lengths.max()), int(lengths.sum()), trains, shared_prefix)
    planner = _Planner(ModelSize.read(config.model), work, bool(locate(config.model.name).adapter))
    size = config.train.sequence_parallel
    if trains and size != AUTO and (cause := planner.split_obstacle(size, hardware)):
        raise unusable("train.sequence_parallel", size, cause)
    fit = planner.fastest(config, hardware)
    return fit if fit.fits else replace(fit, advice=planner.advice(config, hardware))


def format_gb(n_bytes: float) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:,.0f} MB"


class _Change(NamedTuple):
    overrides: str  # as the user would type them
    host_bytes: int  # 0 unless the change is to offload


@dataclass(frozen=True)
class _Planner:
    size: ModelSize
    work: JobSize
    starts_from_adapter: bool

    def fastest(self, config: Config, hardware: Hardware) -> MemoryEstimate:
        """Returns the fastest setting that leaves room to spare, or else the one that needs least.

        Sequences are split, and then MLPs tiled, only if nothing else leaves room.
        """
        train = config.train
        stages = self._stages(config) if config.zero.stage == AUTO else [config.zero.stage]
        budgets = _or_if_auto(train.micro_batch_tokens, [_EFFICIENT_TOKENS, *_FEWER_TOKENS])
        tried = []
        for tiles, size in itertools.product(self._tilings(config), self._splits(config, hardware)):
            layout = {"tile_mlp": tiles, "sequence_parallel": size}
            fits = [
                self._recomputing_least(config, hardware, stage, micro_batch_tokens=n, **layout)
                for n, stage in itertools.product(budgets, stages)
            ]
            if roomy := list(filter(_has_room, fits)):
                return self._grown(config, hardware, min(roomy, key=_cost))
            tried += fits
        return min(tried, key=lambda fit: (not fit.fits, round(fit.share, 2)))

    def split_obstacle(self, size: int, hardware: Hardware) -> str | None:
        return split_obstacle(self.size.settings, size, hardware.workers)

    def _splits(self, config: Config, hardware: Hardware) -> list[int]:
        """Returns the sizes to try for a group that shares its sequences."""
        most = hardware.workers if self.work.trains and self.size.is_known else 1
        most = min(most, math.ceil(self.work.longest_row / _EFFICIENT_TOKENS))
        sizes = [n for n in range(2, most + 1) if not self.split_obstacle(n, hardware)]
        return _or_if_auto(config.train.sequence_parallel, [1, *sizes])

    def _tilings(self, config: Config) -> list[bool]:
        is_long = self.work.trains and self.work.longest_row > _EFFICIENT_TOKENS
        drops = config.peft.method != "none" and config.peft.dropout
        may_tile = is_long and self.size.is_known and self.size.tiles_mlps and not drops
        return _or_if_auto(config.train.tile_mlp, [False, True] if may_tile else [False])

    def _recomputing_least(
        self, config: Config, hardware: Hardware, stage: int, **train: Any
    ) -> MemoryEstimate:
        """Recomputes the fewest layers that leave room. If none do, it takes what needs least."""
        layers = self.size.layers
        # Rounding down keeps each share short to write, and its number of layers the same.
        shares: list[bool | float] = [False]
        if self.work.trains and self.size.checkpoints_layers:
            shares += [*(1000 * n // layers / 1000 for n in range(1, layers)), True]
        shares = _or_if_auto(config.train.gradient_checkpointing, shares)

        def estimate(share: bool | float) -> MemoryEstimate:
            return self._estimate(config, hardware, stage, gradient_checkpointing=share, **train)

        least = estimate(shares[-1])

        def suffices(share: bool | float) -> bool:
            fit = estimate(share)
            return _has_room(fit) or fit.share <= least.share

        return estimate(shares[bisect.bisect_left(shares, True, key=suffices)])

    def _grown(self, config: Config, hardware: Hardware, fit: MemoryEstimate) -> MemoryEstimate:
        """On a GPU, gives the memory that is left to a larger micro-batch."""
        grows = config.train.micro_batch_tokens == AUTO and hardware.kind == "cuda"
        if not grows or fit.micro_batch_tokens < _EFFICIENT_TOKENS:
            return fit
        chosen = with_overrides(config, fit.settings)
        larger = (
            self._estimate(chosen, hardware, fit.stage, micro_batch_tokens=n) for n in _MORE_TOKENS
        )
        return next(filter(_has_room, larger), fit)

    def advice(self, config: Config, hardware: Hardware) -> str:
        """Names the smallest change on these workers, and the fewest workers that need none."""
        options = []
        if change := self._smallest_change(config, hardware):
            options.append(f"with {change.overrides}")
        nodes = " on more nodes" if hardware.kind == "cpu" else ""
        counts = (2**n for n in range(hardware.workers.bit_length(), _MOST_WORKERS.bit_length()))
        per_node = hardware.node_workers if hardware.kind == "cpu" else None
        larger = [replace(hardware, workers=n, workers_per_node=per_node) for n in counts]
        if enough := next((more for more in larger if self.fastest(config, more).fits), None):
            options.append(f"with workers={enough.workers}{nodes}")
        if not options:
            for more in larger:
                if change := self._smallest_change(config, more):
                    options.append(f"with {change.overrides} workers={more.workers}{nodes}")
                    break
        if not options:
            return "No setting would fit. Lower data.max_length, or choose a smaller model."
        advice = f"It would fit {', or '.join(options)}."
        if change and change.host_bytes:
            advice += f"\nOffloading takes {format_gb(change.host_bytes)} of each node's memory."
        return advice

    def _smallest_change(self, config: Config, hardware: Hardware) -> _Change | None:
        for change in self._changes(config, hardware):
            changed = with_overrides(config, change)
            stages = self._stages(changed)
            is_allowed = stages and changed.zero.stage in (AUTO, *stages)
            if is_allowed and (fit := self.fastest(changed, hardware)).fits:
                for key in change.keys() & {"train.micro_batch_tokens", "train.sequence_parallel"}:
                    change[key] = fit.settings[key]  # with `auto`, a resumed run keeps its own
                offloaded = sum(fit.host_bytes_by_part.values()) if "zero.offload" in change else 0
                return _Change(_typed(change), offloaded)
        return None

    def _changes(self, config: Config, hardware: Hardware) -> Iterator[dict[str, Any]]:
        """Yields sets of overrides. All that keep the update come before any that change it."""
        exact: dict[str, Any] = {}
        if config.train.micro_batch_tokens != AUTO:
            exact["train.micro_batch_tokens"] = AUTO
        if config.zero.stage != AUTO:
            exact["zero.stage"] = AUTO
        if self.work.trains and config.train.gradient_checkpointing not in (AUTO, True):
            exact["train.gradient_checkpointing"] = True
        unset = with_overrides(config, {"train.sequence_parallel": AUTO, "train.tile_mlp": AUTO})
        if config.train.sequence_parallel != AUTO and len(self._splits(unset, hardware)) > 1:
            exact["train.sequence_parallel"] = AUTO
        if config.train.tile_mlp is False and True in self._tilings(unset):
            exact["train.tile_mlp"] = True
        if hardware.kind == "cuda" and config.zero.offload == "none":
            exact["zero.offload"] = "cpu"
        subsets = [keys for n in range(len(exact) + 1) for keys in itertools.combinations(exact, n)]
        subsets.sort(key=lambda keys: "zero.offload" in keys)  # it costs the most time
        adapters = {"none": ["lora", "qlora"], "qlora": []}.get(config.peft.method, ["qlora"])
        for adapter in ({}, *({"peft.method": name} for name in adapters)):
            for keys in subsets:
                if change := adapter | {key: exact[key] for key in keys}:
                    yield change

    def _stages(self, config: Config) -> list[int]:
        """Returns the stages that can run the job and give the same update, fastest first."""
        optimizer, offloads = config.optimizer, config.zero.offload == "cpu"
        highest = 3
        # ZeRO-3 cannot shard quantised weights, nor load or merge every kind of saved adapter.
        if config.peft.method == "qlora" or self.size.is_quantised or self.starts_from_adapter:
            highest = 2
        if config.peft.method != "none" and config.peft.modules_to_save:
            highest = 2
        # From stage 2 on, workers that call different experts would wait for each other.
        if self.size.has_expert_modules:
            highest = 1
        # Every stage above 0 keeps master weights, and so would round the update differently.
        rounds = config.model.dtype == "bfloat16" and not optimizer.master_weights
        if optimizer.traits.zero_conflict or (rounds and not offloads):
            highest = 0
        return list(range(1 if offloads else 0, highest + 1))

    def _estimate(
        self, config: Config, hardware: Hardware, stage: int, **changes: Any
    ) -> MemoryEstimate:
        """`changes` are those of the `train` section."""
        train = replace(config.train, **changes)
        settings = replace(config, zero=replace(config.zero, stage=stage), train=train)
        peak = estimate_peak(settings, self.size, hardware, self.work)
        total = sum(peak.device.values())
        host_limit = math.inf if hardware.host_bytes is None else max(hardware.host_bytes, 1)
        share = max(total / max(hardware.device_bytes, 1), sum(peak.host.values()) / host_limit)
        is_close = abs(share - 1) <= TOLERANCE
        return MemoryEstimate(
            stage,
            train.micro_batch_tokens,
            fits=share <= 1,
            is_close=is_close,
            bytes_by_part=peak.device,
            total_bytes=total,
            host_bytes_by_part=peak.host,
            share=share,
            gradient_checkpointing=train.gradient_checkpointing,
            sequence_parallel=train.sequence_parallel,
            tile_mlp=train.tile_mlp,
        )


def _has_room(fit: MemoryEstimate) -> bool:
    return fit.fits and not fit.is_close


def _cost(fit: MemoryEstimate) -> float:
    work = 1 + _RECOMPUTING_COST * fit.gradient_checkpointing + _STAGE_COSTS[fit.stage]
    return work * (1 + _PASS_TOKENS / fit.micro_batch_tokens)


def _or_if_auto(value: Any, choices: list[Any]) -> list[Any]:
    return choices if value == AUTO else [value]


def _typed(settings: dict[str, Any]) -> str:
    return " ".join(f"{k.removesuffix('.method')}={str(v).lower()}" for k, v in settings.items())
