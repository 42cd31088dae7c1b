"""The checks that depend on the job's model: its kernels, its memory and the size of its files."""

from collections.abc import Iterator
from pathlib import Path

import torch

from cluster_ds.config import Config
from cluster_ds.data.loading import Data
from cluster_ds.data.prefixes import longest_shared
from cluster_ds.data.shard_encoder import longest_allowed
from cluster_ds.doctor.findings import Finding
from cluster_ds.memory.fit import Hardware, choose_fit, format_gb
from cluster_ds.memory.model_size import ModelSize
from cluster_ds.models.context_length import context_length_of
from cluster_ds.models.hub import load_hf_config
from cluster_ds.models.packed.architectures import TESTED_ARCHITECTURES
from cluster_ds.models.packed.attention import attention_kernel
from cluster_ds.models.packed.liger import uses_liger
from cluster_ds.models.qlora import import_bitsandbytes
from cluster_ds.models.quantised import require_tunable


def describe_model(config: Config) -> Finding:
    """Raises if the model cannot be read or tuned. A folder's path is not shown."""
    hf_config = load_hf_config(config.model)
    require_tunable(config, hf_config)
    size, kind = ModelSize.read(config.model), hf_config.model_type
    folder = Path(config.model.name).expanduser()
    name = f"the folder {folder.resolve().name}" if folder.exists() else config.model.name
    text = (
        f"{name}: {kind}, {size.parameters:,} parameters, peft={config.peft.method}, "
        f"optimizer={config.optimizer.name}"
    )
    return Finding("ok", "model", text)


def check_kernels(config: Config, device: torch.device) -> Iterator[Finding]:
    hf_config = load_hf_config(config.model)
    kernel = attention_kernel(device, getattr(torch, config.model.dtype), hf_config)
    packs = "Rows are packed"
    if hf_config.model_type not in TESTED_ARCHITECTURES:
        packs += " if a check at start-up allows it"
    liger = "Liger is ready" if uses_liger(device) else "Liger is not used"
    text = f"{packs}. Attention: {kernel}. {liger}."
    if device.type == "cuda" and "SDPA" in kernel:
        fix = "Use bfloat16 on Ampere or later, and flash-attn for dropout and soft caps."
        yield Finding(
            "note", "kernels", f"{text}\nSDPA makes a call for each row, which is slower.", fix
        )
    else:
        yield Finding("ok", "kernels", text)
    if config.peft.method == "qlora" and not import_bitsandbytes():
        fix = "pip install '.[qlora]' in the checkout."
        yield Finding("FAIL", "kernels", "peft=qlora needs bitsandbytes.", fix)


def check_memory(config: Config, hardware: Hardware, data: Data | None) -> Iterator[Finding]:
    """Without `data`, every row is taken to be as long as it may be."""
    if data:
        longest, lengths, shared = data.longest_row, data.pool.lengths, longest_shared(data.pool)
    else:
        context_length = context_length_of(load_hf_config(config.model))
        longest, lengths, shared = longest_allowed(config.data, context_length), None, 0
    fit = choose_fit(config, hardware, longest, lengths=lengths, shared_prefix=shared)
    rows = (
        f"Every row is taken to have {longest:,} tokens. Set data.max_length if yours are shorter."
        if lengths is None
        else f"The longest sequence of the data has {longest:,} tokens."
    )
    parts = {name: size for name, size in fit.bytes_by_part.items() if size}
    lines = [
        fit.overrides()
        if fit.fits
        else f"The job does not fit. At stage {fit.stage}, which comes nearest:",
        f"{format_gb(fit.total_bytes)} of {format_gb(hardware.device_bytes)} on each of "
        f"{hardware.workers} × {hardware.kind}, in {config.model.dtype}",
        *(f"{format_gb(size):>10}  {name}" for name, size in parts.items()),
    ]
    if host := sum(fit.host_bytes_by_part.values()):
        limit = f" of {format_gb(hardware.host_bytes)}" if hardware.host_bytes else ""
        lines.append(f"{format_gb(host)}{limit} in the host memory of rank 0's node")
    text = "\n".join([*lines, rows])
    if not fit.fits:
        yield Finding("FAIL", "memory", text, fit.advice)
    elif fit.is_close:
        yield Finding(
            "note", "memory", f"{text}\nThat is within the estimate's error of the limit."
        )
    else:
        yield Finding("ok", "memory", text)


def bytes_written(config: Config) -> int:
    """Returns the most that the run's folder holds: the model, and checkpoints at their largest."""
    size, train = ModelSize.read(config.model), config.train
    trained = size.tuned_parameters(config.peft)
    width = getattr(torch, config.model.dtype).itemsize
    state = config.optimizer.traits.state_bytes(trained, size.tuned_embeddings(config.peft), 4)
    checkpoint = trained * (width + 4) + int(state)  # the 4 bytes are the float32 master weight
    checkpoints = train.keep_checkpoints + 1 if train.saves_checkpoints else 1  # a signal saves one
    best_steps = checkpoints + 1 if train.keeps_best else 0
    # The weights are written after the last step, and then again as the model.
    return checkpoints * checkpoint + (2 + best_steps) * trained * width
