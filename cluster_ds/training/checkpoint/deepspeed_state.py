"""Saves and loads DeepSpeed's part of a checkpoint: weights, optimiser, schedule and loss scale.

Under ZeRO 1 to 3, a checkpoint has one shard per worker. To resume on another number of workers,
`convert_to_universal` first rewrites it in DeepSpeed's universal format.
"""

import io
import os
import pickle
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from pathlib import Path
from typing import Any

import torch
from deepspeed.checkpoint import ds_to_universal
from deepspeed.runtime.fp16.loss_scaler import DynamicLossScaler, LossScaler
from deepspeed.runtime.zero.config import ZeroStageEnum
from deepspeed.utils.tensor_fragment import fragment_address

from cluster_ds.errors import UserError
from cluster_ds.training.checkpoint.store import FINAL_WEIGHTS
from cluster_ds.training.checkpoint.weights_file import open_weights

TAG = "deepspeed"
_SAFE_GLOBALS: list[Any] = [DynamicLossScaler, LossScaler, ZeroStageEnum, fragment_address, set]


def save_engine(engine: Any, folder: Path) -> None:
    """Saves the engine's state. Every worker must call this, and writes its own shard."""
    engine.checkpoint_engine.save = save_tensors
    frozen = any(not parameter.requires_grad for parameter in engine.module.parameters())
    engine.save_checkpoint(str(folder), TAG, exclude_frozen_parameters=frozen)
    if engine.global_rank == 0:
        # DeepSpeed adds its conversion scripts, but a checkpoint should hold no code.
        for script in folder.glob("*.py"):
            script.unlink()


def load_engine(engine: Any, folder: Path, with_optimizer: bool = True) -> None:
    groups = engine.basic_optimizer.param_groups
    decays = [group["weight_decay"] for group in groups]
    with safe_checkpoint_path(folder) as path:
        # The load is not strict, because the checkpoint has no frozen weights.
        loaded, _ = engine.load_checkpoint(
            str(path), TAG, load_module_strict=False, load_optimizer_states=with_optimizer
        )
    assert loaded
    # A universal ZeRO-3 checkpoint gives every parameter group the first group's settings, and one
    # shared step tensor, which each group would then increment. Undo both.
    for state in engine.basic_optimizer.state.values():
        if torch.is_tensor(state.get("step")):
            state["step"] = state["step"].clone()
    rates = engine.lr_scheduler.get_last_lr()
    for group, decay, rate in zip(engine.basic_optimizer.param_groups, decays, rates, strict=True):
        group.update(weight_decay=decay, lr=rate)


def read_weights(folder: Path, stage: int) -> dict[str, torch.Tensor]:
    """Returns the trained weights, unsharded, without building an engine."""
    from deepspeed.utils.zero_to_fp32 import get_fp32_state_dict_from_zero_checkpoint

    if (folder / FINAL_WEIGHTS).exists():
        file = open_weights(folder / FINAL_WEIGHTS)
        return {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    with safe_checkpoint_path(folder) as path:
        if stage:
            return get_fp32_state_dict_from_zero_checkpoint(str(path), TAG, True)
        return torch.load(path / TAG / "mp_rank_00_model_states.pt", "cpu", mmap=True)["module"]


def save_tensors(state_dict: object, path: str | Path) -> None:
    """Calls `torch.save` on an open file, because with a path it does not report a full disk."""
    with Path(path).open("wb") as file:
        torch.save(state_dict, file)
        file.flush()
        os.fsync(file.fileno())


@contextmanager
def safe_checkpoint_path(folder: Path) -> Iterator[Path]:
    """Yields an alias of `folder` for DeepSpeed, and stops pickles from running code in the block.

    DeepSpeed puts paths into globs and regular expressions, where a `[` or `+` would break them.
    The alias contains no such characters.
    """
    descriptor, variable = os.open(folder, os.O_RDONLY), "TORCH_FORCE_WEIGHTS_ONLY_LOAD"
    previous = os.environ.get(variable)
    os.environ[variable] = "1"
    try:
        with torch.serialization.safe_globals(_SAFE_GLOBALS):
            yield Path(f"/proc/self/fd/{descriptor}")
    except pickle.UnpicklingError:
        raise UserError(
            f"{folder} is damaged, or holds objects that a checkpoint has no use for. "
            "Delete it to use an earlier one."
        ) from None
    finally:
        if previous is None:
            del os.environ[variable]
        else:
            os.environ[variable] = previous
        os.close(descriptor)


def convert_to_universal(checkpoint: Path, target: Path, has_moments: bool) -> None:
    """Fills `target`, a new folder, with the same state as one file for each parameter."""
    target.mkdir()
    if not has_moments:
        checkpoint = _with_zero_moments(checkpoint, target / "source")
    with (
        safe_checkpoint_path(checkpoint) as source,
        safe_checkpoint_path(target) as output,
        redirect_stderr(io.StringIO()),  # hides the converter's progress bars
    ):
        ds_to_universal.main(
            Namespace(
                input_folder=str(source / TAG),
                output_folder=str(output / TAG),
                # More workers would fork this process, which has CUDA and a process group running.
                num_extract_workers=1,
                num_merge_workers=1,
                keep_temp_folder=False,
                strict=True,
                inject_missing_state=True,
            )
        )


def _with_zero_moments(checkpoint: Path, copy: Path) -> Path:
    """Copies an SGD checkpoint and adds zero moments, because the converter supports only Adam."""
    (copy / TAG).mkdir(parents=True)
    with safe_checkpoint_path(checkpoint):
        for file in (checkpoint / TAG).iterdir():
            shard = torch.load(file, "cpu", mmap=True)
            if zero := shard.get("optimizer_state_dict"):
                inner = zero.get("base_optimizer_state") or zero["optimizer_state_dict"]
                groups = zero.get("single_partition_of_fp32_groups") or zero["fp32_flat_groups"]
                for index, weights in enumerate(groups):
                    zeros = torch.zeros(1).expand(len(weights))
                    inner["state"][index] = {"exp_avg": zeros, "exp_avg_sq": zeros}
            save_tensors(shard, copy / TAG / file.name)
    return copy
