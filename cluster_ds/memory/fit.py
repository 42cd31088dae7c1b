"""Chooses the fastest ZeRO stage and micro-batch that fit, or the smallest change that would."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from cluster_ds.config import AUTO, Config, with_overrides
from cluster_ds.memory.hardware import Hardware
from cluster_ds.memory.model_size import ModelSize
from cluster_ds.memory.peak import JobSize, estimate_peak
from cluster_ds.models.location import locate

__all__ = ["Hardware", "MemoryEstimate", "choose_fit", "format_gb"]

# The error that an estimate may have. `auto` leaves this share of the memory free where it can.
TOLERANCE = 0.15
# Below this many tokens a pass no longer keeps a device busy, so `auto` shards more instead.
_EFFICIENT_TOKENS = 2048
_FEWER_TOKENS = (1024, 512, 256)
# Only a GPU gains from more. Under ZeRO-2 and 3 they also save a round of communication.
_MORE_TOKENS = (32768, 16384, 8192, 4096)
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


def choose_fit(
    config: Config,
    hardware: Hardware,
    longest_row: int,
    *,
    lengths: np.ndarray | None = None,
    trains: bool = True,
) -> MemoryEstimate:
    """Returns what `auto` comes to, and whether the job fits. Numbers in `config` are kept.

    It loads no weights, and `model.dtype` must be resolved. `lengths` are the
    tokens of each row; without them, every row is taken to be the longest. Unless `trains`, the job
    only selects.
    """
    work = JobSize(longest_row, longest_row, None, trains)
    if lengths is not None:
        work = JobSize(longest_row, int(lengths.max()), int(lengths.sum()), trains)
    planner = _Planner(ModelSize.read(config.model), work, bool(locate(config.model.name).adapter))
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
        """Returns the first setting that leaves room to spare, or else the one that needs least."""
        requested = config.train.micro_batch_tokens
        stages = self._stages(config) if config.zero.stage == AUTO else [config.zero.stage]
        budgets = [_EFFICIENT_TOKENS, *_FEWER_TOKENS] if requested == AUTO else [requested]
        tried = []
        for tokens, stage in itertools.product(budgets, stages):
            tried.append(fit := self._estimate(config, hardware, stage, tokens))
            if _has_room(fit):
                grows = requested == AUTO and tokens == budgets[0] and hardware.kind == "cuda"
                larger = (self._estimate(config, hardware, stage, n) for n in _MORE_TOKENS)
                return next(filter(_has_room, larger), fit) if grows else fit
        return min(tried, key=lambda fit: (not fit.fits, round(fit.share, 2)))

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
                if "train.micro_batch_tokens" in change:  # with `auto`, a resumed run keeps its own
                    change["train.micro_batch_tokens"] = fit.micro_batch_tokens
                typed = (f"{k.removesuffix('.method')}={str(v).lower()}" for k, v in change.items())
                offloaded = sum(fit.host_bytes_by_part.values()) if "zero.offload" in change else 0
                return _Change(" ".join(typed), offloaded)
        return None

    def _changes(self, config: Config, hardware: Hardware) -> Iterator[dict[str, Any]]:
        """Yields sets of overrides. All that keep the update come before any that change it."""
        exact: dict[str, Any] = {}
        if config.train.micro_batch_tokens != AUTO:
            exact["train.micro_batch_tokens"] = AUTO
        if config.zero.stage != AUTO:
            exact["zero.stage"] = AUTO
        if self.work.trains and not config.train.gradient_checkpointing:
            exact["train.gradient_checkpointing"] = True
        if hardware.kind == "cuda" and config.zero.offload == "none":
            exact["zero.offload"] = "cpu"
        subsets = [keys for n in range(5) for keys in itertools.combinations(exact, n)]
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
        # From stage 2 on, workers that call different experts would wait for each other.
        if self.size.has_expert_modules:
            highest = 1
        # Every stage above 0 keeps master weights, and so would round the update differently.
        rounds = config.model.dtype == "bfloat16" and not optimizer.master_weights
        if optimizer.traits.zero_conflict or (rounds and not offloads):
            highest = 0
        return list(range(1 if offloads else 0, highest + 1))

    def _estimate(
        self, config: Config, hardware: Hardware, stage: int, tokens: int
    ) -> MemoryEstimate:
        settings = replace(
            config,
            zero=replace(config.zero, stage=stage),
            train=replace(config.train, micro_batch_tokens=tokens),
        )
        peak = estimate_peak(settings, self.size, hardware, self.work)
        total = sum(peak.device.values())
        host_limit = math.inf if hardware.host_bytes is None else max(hardware.host_bytes, 1)
        share = max(total / max(hardware.device_bytes, 1), sum(peak.host.values()) / host_limit)
        is_close = abs(share - 1) <= TOLERANCE
        return MemoryEstimate(
            stage, tokens, share <= 1, is_close, peak.device, total, "", peak.host, share
        )


def _has_room(fit: MemoryEstimate) -> bool:
    return fit.fits and not fit.is_close
