"""The memory model."""

from dataclasses import dataclass

from cluster_ds.config import Config
from cluster_ds.memory.hardware import Hardware
from cluster_ds.memory.model_size import ModelSize


@dataclass(frozen=True)
class Workload:
    longest_row: int
    step_tokens: int
    pool_tokens: int | None = None
    trains: bool = True


@dataclass(frozen=True)
class Peak:
    device: dict[str, int]
    host: dict[str, int]


def estimate_peak(config: Config, size: ModelSize, hardware: Hardware, work: Workload) -> Peak:
    b, stage, n = 4 if config.model.dtype == "float32" else 2, config.zero.stage, hardware.workers
    tuned = size.parameters // (1 if config.peft.method == "none" else 200)
    tokens = max(config.train.micro_batch_tokens, work.longest_row)
    layers = 3 if config.train.gradient_checkpointing else size.layers
    parts = {
        "weights": b * size.parameters // (n if stage == 3 else 1),
        "gradients": b * tuned // (n if stage >= 2 else 1),
        "optimiser state": 16 * tuned // (n if stage else 1),
        "activations": tokens * layers * size.width * 20 * b,
    }
    return Peak(parts, {})
