"""Runs TRL's SFTTrainer with the same tokens, batch, optimiser, clipping, adapters and dropout."""

import importlib.util
import tempfile
from functools import lru_cache
from pathlib import Path
from typing import Any

import torch

from benchmarks.support import harness
from cluster_ds.config import Config
from cluster_ds.data.examples import Examples

SETTINGS = ("single", "grouped-4", "unpadded-2", "unpadded-4", "unpadded-all", "packing")
# These have so many packs in a step, and on a GPU Liger and FlashAttention.
SETTINGS += ("fused-1", "fused-2", "fused-3", "fused-4")
_VARLEN = "torch_varlen"


def describe(setting: str) -> str:
    kind, _, packs = setting.partition("-")
    if kind != "fused":
        return setting
    options = _fused_options(setting)
    liger = "Liger" if options["use_liger_kernel"] else "no Liger"
    return f"packs: {packs} a step, {liger}, {options['attention'] or 'default'} attention"


def _fused_options(setting: str) -> dict[str, Any]:
    """Without flash-attn, TRL would mask a whole pack, so it gets torch's build of that kernel."""
    if not setting.startswith("fused") or not torch.cuda.is_available():
        return {"use_liger_kernel": False, "attention": None}
    return {
        "use_liger_kernel": importlib.util.find_spec("liger_kernel") is not None,
        "attention": "flash_attention_2" if importlib.util.find_spec("flash_attn") else _VARLEN,
    }


def _varlen_attention(
    module: Any, query: Any, key: Any, value: Any, mask: None, **options: Any
) -> tuple[torch.Tensor, None]:
    from cluster_ds.models.packed.attention import packed_attention

    lengths = _row_lengths(options.pop("position_ids"))
    known = {name: options.get(name) for name in ("scaling", "sliding_window", "softcap")}
    return packed_attention(module, query, key, value, mask, row_lengths=lengths, **known)


@lru_cache(maxsize=1)  # every layer passes the same tensor, so the GPU is asked once in a pass
def _row_lengths(position_ids: torch.Tensor) -> tuple[int, ...]:
    positions = position_ids[0].cpu()
    starts = (positions == 0).nonzero()[:, 0]
    return tuple(starts.diff(append=torch.tensor([len(positions)])).tolist())


def train(
    config: Config, examples: Examples, setting: str, save_to: Path | None = None
) -> tuple[float, float]:
    """Returns the seconds after the first epoch, and those of all epochs."""
    import datasets
    from peft import LoraConfig
    from transformers import (
        AttentionInterface,
        AutoModelForCausalLM,
        AutoTokenizer,
        TrainerCallback,
    )
    from trl import SFTConfig, SFTTrainer

    class Epochs(TrainerCallback):
        def on_epoch_end(self, *_: Any, **__: Any) -> None:
            ends.append(harness.now())

    ends: list[float] = []
    datasets.disable_progress_bars()
    AttentionInterface.register(_VARLEN, _varlen_attention)
    fused = _fused_options(setting)
    sequences = (sequence for row in examples for sequence in row.sequences)
    rows = [{"input_ids": s.input_ids.tolist(), "labels": s.labels.tolist()} for s in sequences]
    lora = LoraConfig(r=config.peft.r, lora_alpha=config.peft.alpha, target_modules="all-linear")
    with tempfile.TemporaryDirectory() as folder:
        arguments = SFTConfig(
            output_dir=folder,
            num_train_epochs=config.train.epochs,
            learning_rate=config.optimizer.lr,
            seed=config.seed,
            optim="adamw_torch_fused",
            bf16=config.model.dtype == "bfloat16",
            use_cpu=harness.device().type == "cpu",
            gradient_checkpointing=config.train.gradient_checkpointing,
            save_strategy="no",
            report_to="none",
            disable_tqdm=True,
            use_liger_kernel=fused["use_liger_kernel"],
            **_arguments(setting, config.train.global_batch, examples),
        )
        # With bf16=True, TRL autocasts float32 weights; cluster_ds keeps float32 master weights.
        # Neither needs them for the frozen weights under an adapter.
        dtype = config.model.dtype if config.peft.method == "lora" else "float32"
        # On a GPU, transformers would fetch kernels from the hub, in place of Liger's.
        trainer = SFTTrainer(
            AutoModelForCausalLM.from_pretrained(
                config.model.name,
                dtype=dtype,
                attn_implementation=fused["attention"],
                use_kernels=False,
            ),
            arguments,
            train_dataset=datasets.Dataset.from_list(rows),
            processing_class=AutoTokenizer.from_pretrained(config.model.name),
            peft_config=lora if config.peft.method == "lora" else None,
            callbacks=[Epochs()],
        )
        seconds = trainer.train().metrics["train_runtime"]
        if save_to:
            trainer.save_model(str(save_to))
    return ends[-1] - ends[0], seconds


def _arguments(setting: str, batch: int, examples: Examples) -> dict[str, Any]:
    kind, _, count = setting.partition("-")
    if kind in ("packing", "fused"):  # the packs hold about one batch, so the step counts match
        packs = int(count or 4)
        pack = max(int(examples.lengths.max()), round(examples.lengths.mean() * batch / packs))
        sizes = {"per_device_train_batch_size": 1, "gradient_accumulation_steps": packs}
        return {"packing": True, "max_length": pack, **sizes}
    rows = batch if count == "all" else int(count or 1)
    sizes = {"per_device_train_batch_size": rows, "gradient_accumulation_steps": batch // rows}
    grouping = "group_by_length" if kind == "grouped" else "random"
    batching = {"train_sampling_strategy": grouping, "padding_free": kind == "unpadded"}
    return {**sizes, **batching, "max_length": None}
