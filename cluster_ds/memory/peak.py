"""The memory model: what a worker holds at the fullest moment of a job.

The terms follow what DeepSpeed allocates. benchmarks/memory.py compares them with measured peaks.
"""

import math
from dataclasses import dataclass
from functools import cached_property

from cluster_ds.config import AUTO, Config
from cluster_ds.config.schema import LARGEST_AUTO_BATCH
from cluster_ds.data.examples import room_after
from cluster_ds.distributed.zero import deepspeed_config
from cluster_ds.memory.activations import Activations
from cluster_ds.memory.hardware import Hardware
from cluster_ds.memory.model_size import ModelSize

Parts = dict[str, float]  # bytes, by the name that the user sees

_FLOAT32 = 4
_SCALE_BYTES = 4 / 64  # 64 quantised weights share a float32 scale
_ZERO3_GROUP = 10**9  # ZeRO-3 updates this many weights at a time
_ZERO3_REUSED = 5 * 10**8  # it keeps the forward pass's last weights whole for the backward pass
_ZERO0_BUCKET = 5 * 10**8
# For cuBLAS, NCCL, kernels that load late, and the gaps between torch's blocks.
_GPU_OVERHEAD = 1.5e9
# glibc cannot reuse every block that it keeps, and so loses this share of the short-lived parts.
_CPU_OVERHEAD = 0.5


@dataclass(frozen=True)
class JobSize:
    longest_row: int  # the longest sequence, in tokens
    row_tokens: int  # the most tokens of a row, over all of its sequences
    pool_tokens: int | None = None  # None if the data is not known
    trains: bool = True
    shared_prefix: int = 0  # the most tokens that two of the longest sequences share


@dataclass(frozen=True)
class Peak:
    device: dict[str, int]  # on a GPU the fullest worker's bytes, and on a CPU the workers' mean
    host: dict[str, int]  # on all of rank 0's node, beside GPUs


def estimate_peak(config: Config, size: ModelSize, hardware: Hardware, work: JobSize) -> Peak:
    """No key that bears on memory may be `auto`."""
    job = _Job(config, size, hardware, work)
    moments = [job.embedding()]
    if work.trains:
        moments += [job.forward(), job.backward(), job.update(), job.held_out()]
    saved = {"the model being saved": job.saved_bytes if work.trains else 0}
    if hardware.kind == "cpu":
        shared = {name: n_bytes / hardware.node_workers for name, n_bytes in saved.items()}
        if work.trains:
            moments.append(job.between_steps() | shared)
        return Peak(_rounded(max(map(job.with_cpu_overhead, moments), key=_total)), {})
    loading, offloaded = (
        {name: n_bytes * hardware.node_workers for name, n_bytes in parts.items()}
        for parts in (job.loading_on_host(), job.offloaded())
    )
    device = max(moments, key=_total) | {"overhead": _GPU_OVERHEAD}
    return Peak(_rounded(device), _rounded(max(loading, offloaded | saved, key=_total)))


def _total(parts: Parts) -> float:
    return sum(parts.values())


def _rounded(parts: Parts) -> dict[str, int]:
    return {name: round(n_bytes) for name, n_bytes in parts.items() if n_bytes}


@dataclass(frozen=True)
class _Job:
    """Each public method returns what one worker holds at one moment."""

    config: Config
    size: ModelSize
    hardware: Hardware
    work: JobSize

    def embedding(self) -> Parts:
        tokens = self._tokens(self.work.pool_tokens or math.inf)
        return {
            "weights": self._on_device(self._weights(adapter=0), from_stage=3),
            "activations": self._activations.without_gradients(tokens),
            "buffers": self._gathered() + self._arriving(),
        }

    def between_steps(self) -> Parts:
        # ZeRO-3 keeps its share of the gradients, and the other stages free them.
        kept = self._bytes * self._share if self._stage == 3 else 0
        return {
            "weights": self._on_device(self._weights(self._adapter), from_stage=3),
            "gradients": self._on_device(kept),
            "optimiser state": self._on_device(self._state()),
            "buffers": self._buckets() if self._stage == 3 else 0,
        }

    def forward(self) -> Parts:
        """The start of a micro-batch, when ZeRO-3 gathers the most weights at once."""
        parts = self.between_steps()
        return parts | {"buffers": parts["buffers"] + self._gathered() + self._arriving()}

    def held_out(self) -> Parts:
        """Scoring between steps, in which no sequence is split over workers."""
        tokens = self._tokens(self.work.pool_tokens or math.inf)
        activations = self._activations.without_gradients(tokens, self.config.train.tile_mlp)
        return self.forward() | {"activations": activations}

    def backward(self) -> Parts:
        """A later micro-batch, which runs while the gradients of the earlier ones are held."""
        train = self.config.train
        count = max(1, self.hardware.workers // train.sequence_parallel)
        rows = LARGEST_AUTO_BATCH if train.global_batch == AUTO else train.global_batch
        if train.placement == "balanced":  # which may be out by a row
            rows = min(rows, math.ceil(rows / count) + 1)
        tokens = self._tokens(rows * self.work.row_tokens, train.sequence_parallel)
        whole = self._bytes * self._tuned
        held = whole if self._stage < 2 else self._on_device(self._bytes * self._share)
        head = 0
        if self.size.tunes_head(self.config.peft):
            head = self.size.vocabulary * self.size.width * self._bytes
        moving = max(self._buckets() if self._stage >= 2 else 0, self._arriving())
        return self.between_steps() | {
            "gradients": held + head,
            "activations": self._activations.with_gradients(tokens),
            "buffers": self._gathered() + moving,
        }

    def update(self) -> Parts:
        """The end of a step, when the gradients are reduced and the optimiser reads them."""
        # DeepSpeed's own estimator leaves out stage 3's flat and float32 copies of the gradients.
        whole, share = self._bytes * self._tuned, self._bytes * self._share
        widened = _FLOAT32 * self._share if self._bytes < _FLOAT32 and self._has_master else 0
        buffers = 0.0
        if self._stage == 0:
            gradients = whole + widened
            # They are reduced through a flat copy, which is freed before they are widened.
            # Without master weights, DeepSpeed sends a float32 copy of that.
            sent = self._bytes + _FLOAT32 * (self._bytes < _FLOAT32 and not self._has_master)
            flat = sent * min(self._tuned, _ZERO0_BUCKET) * (self.hardware.workers > 1)
            buffers = max(0, flat - widened)
            # Adafactor, and bitsandbytes on a CPU, expand one tensor's state at a time.
            state, peft = self.config.optimizer.traits.state, self.config.peft
            expands = state == "other" or (state == "8bit" and self.hardware.kind == "cpu")
            if expands and (self.size.tunes_head(peft) or self.size.tuned_embeddings(peft)):
                buffers = max(buffers, 3 * _FLOAT32 * self.size.largest_tensor)
        elif self._stage == 3:
            group = min(self._share, _ZERO3_GROUP)
            gradients = self._on_device(share + group * (self._bytes + widened / self._share))
            buffers = self._buckets()
        else:
            gradients = self._on_device(2 * share + widened)
            # ZeRO-2 holds a micro-batch's share beside the sum of the earlier ones.
            reduced = whole if self._stage == 1 else self._on_device(2 * share)
            if reduced + self._buckets() > gradients:
                gradients, buffers = reduced, self._buckets()
        return self.between_steps() | {"gradients": gradients, "buffers": buffers}

    def with_cpu_overhead(self, parts: Parts) -> Parts:
        """Offloading frees nothing on a CPU, but still makes its buffers."""
        short_lived = sum(parts.get(name, 0) for name in ("gradients", "activations", "buffers"))
        parts = parts | {"overhead": _CPU_OVERHEAD * short_lived}
        if self.config.zero.offload == "cpu" and "gradients" in parts:
            parts["gradients"] += (_FLOAT32 + self._bytes * (self._stage < 3)) * self._share
        return parts

    def loading_on_host(self) -> Parts:
        """Weights are mapped from their files, unless they must be converted to another dtype."""
        # Mapped pages are not counted, because the kernel can drop them.
        converts = self.size.stored_dtype not in (None, self.config.model.dtype)
        converts |= self.size.is_quantised and not self.size.stored_bits
        is_whole = self._stage < 3 and self.config.peft.method != "qlora"
        return {"weights being converted": self._weights(adapter=0) * (converts and is_whole)}

    def offloaded(self) -> Parts:
        """Returns what one worker keeps in its host's memory."""
        if not self._offloads:
            return {}
        parts = {"weights": self._weights(self._adapter) * ("offload_param" in self._zero)}
        if self.work.trains and "offload_optimizer" in self._zero:
            # Beside the float32 gradients lies a buffer in the model's dtype.
            parts["gradients"] = (_FLOAT32 + self._bytes) * self._share
            parts["optimiser state"] = self._state()
        return parts

    @property
    def saved_bytes(self) -> float:
        """Rank 0 copies all the tuned weights to its host."""
        return self._bytes * self._tuned

    @property
    def _stage(self) -> int:
        return self.config.zero.stage

    @property
    def _bytes(self) -> int:
        return _FLOAT32 if self.config.model.dtype == "float32" else 2

    @property
    def _offloads(self) -> bool:
        return self.config.zero.offload == "cpu" and self.hardware.kind == "cuda"

    @cached_property
    def _activations(self) -> Activations:
        return Activations(
            self.config, self.size, self.hardware.kind, self._bytes, self.work.longest_row
        )

    @cached_property
    def _adapter(self) -> int:
        return self.size.adapter_parameters(self.config.peft)

    @cached_property
    def _tuned(self) -> int:
        return self.size.tuned_parameters(self.config.peft)

    @property
    def _share(self) -> float:
        """The number of weights that this worker updates."""
        return self._tuned / (self.hardware.workers if self._stage else 1)

    @property
    def _has_master(self) -> bool:
        """ZeRO-1 and 2 update a float32 copy even of float32 weights."""
        dtype, wanted = self.config.model.dtype, self.config.optimizer.master_weights
        return self._stage > 0 or dtype == "float16" or (dtype == "bfloat16" and wanted)

    def _on_device(self, n_bytes: float, from_stage: int = 1) -> float:
        kind = "offload_param" if from_stage == 3 else "offload_optimizer"
        is_offloaded = self._offloads and self._stage >= from_stage and kind in self._zero
        return 0 if is_offloaded else n_bytes

    def _tokens(self, available: float, workers: int = 1) -> int:
        """Returns the most tokens of a pass on each of the `workers` that share it."""
        train, longest = self.config.train, self.work.longest_row
        shared = self.work.shared_prefix if train.share_prefixes else 0
        room = room_after(longest, shared, workers * train.micro_batch_tokens)
        return math.ceil(max(min(room, available), longest) / workers)

    def _weights(self, adapter: int) -> float:
        size = self.size
        bits = size.stored_bits or (4 if self.config.peft.method == "qlora" else None)
        linear = size.tower_matrices + sum(m.size for m in size.matrices if m.is_linear)
        saving = linear * (self._bytes - bits / 8 - _SCALE_BYTES) if bits else 0
        whole = self._bytes * (size.parameters + adapter) - saving
        return whole / (self.hardware.workers if self._stage == 3 else 1)

    def _state(self) -> float:
        embeddings = self.size.tuned_embeddings(self.config.peft) * self._share / self._tuned
        width = _FLOAT32 if self._has_master else self._bytes
        moments = self.config.optimizer.traits.state_bytes(self._share, embeddings, width)
        if not self._has_master:
            return moments
        in_place = (
            self._stage == 3 and self._bytes == _FLOAT32 and self.config.zero.offload == "none"
        )
        return moments if in_place else moments + self._share * _FLOAT32

    @cached_property
    def _zero(self) -> dict[str, int]:
        return deepspeed_config(self.config)["zero_optimization"]

    def _buckets(self) -> float:
        """The gradients on their way to other workers. On a CPU, only touched pages count."""
        bucket = self._zero["reduce_bucket_size"]
        allocated = bucket * (2 if self._stage == 2 and self._zero.get("overlap_comm") else 1)
        if self.hardware.kind == "cuda":
            return self._bytes * (allocated + bucket)  # with the copy that is sent
        sent = min(bucket, self._tuned) / self.hardware.workers * (self._stage == 2)
        return self._bytes * (min(allocated, self._tuned) + sent)

    def _gathered(self) -> float:
        """The whole weights that ZeRO-3 holds for the layers that run now or soon."""
        if self._stage < 3:
            return 0
        live = max(self._zero["stage3_max_live_parameters"], _ZERO3_REUSED * self.work.trains)
        return self._bytes * min(live + self.size.largest_tensor, self.size.parameters)

    def _arriving(self) -> float:
        """On a CPU, the weights that are being gathered pass through a buffer of gloo's."""
        if self._stage < 3 or self.hardware.kind == "cuda":
            return 0
        fetched = max(self._zero["stage3_prefetch_bucket_size"], self.size.largest_tensor)
        return self._bytes * min(fetched, self.size.parameters)
