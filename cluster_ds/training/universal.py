"""Resuming ZeRO 1 to 3 on another number of workers, through DeepSpeed's universal checkpoints."""

import io
from argparse import Namespace
from contextlib import redirect_stderr
from pathlib import Path

import torch
from deepspeed.checkpoint import ds_to_universal

from cluster_ds.training.engine_state import TAG, reading, save_tensors


def convert(checkpoint: Path, target: Path, has_moments: bool) -> None:
    """Fills `target`, a new folder, with the same state as one file for each parameter."""
    target.mkdir()
    if not has_moments:
        checkpoint = _with_zero_moments(checkpoint, target / "source")
    with (
        reading(checkpoint) as source,
        reading(target) as output,
        redirect_stderr(io.StringIO()),  # its progress bars
    ):
        ds_to_universal.main(
            Namespace(
                input_folder=str(source / TAG),
                output_folder=str(output / TAG),
                # More would fork a process that has CUDA and a process group running.
                num_extract_workers=1,
                num_merge_workers=1,
                keep_temp_folder=False,
                strict=True,
                inject_missing_state=True,
            )
        )


def _with_zero_moments(checkpoint: Path, copy: Path) -> Path:
    """The converter knows only Adam, so plain SGD's shards are dressed as Adam's."""
    (copy / TAG).mkdir(parents=True)
    with reading(checkpoint):
        for file in (checkpoint / TAG).iterdir():
            shard = torch.load(file, "cpu", mmap=True)
            if zero := shard.get("optimizer_state_dict"):
                inner = zero.get("base_optimizer_state") or zero["optimizer_state_dict"]
                groups = zero.get("single_partition_of_fp32_groups") or zero["fp32_flat_groups"]
                for index, weights in enumerate(groups):
                    nothing = torch.zeros(1).expand(len(weights))
                    inner["state"][index] = {"exp_avg": nothing, "exp_avg_sq": nothing}
            save_tensors(shard, copy / TAG / file.name)
    return copy
