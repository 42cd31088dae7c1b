"""Writes a run's weights as a folder that plain transformers loads, with a model card."""

import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from cluster_ds.config import ExportConfig
from cluster_ds.console import log
from cluster_ds.errors import UserError, first_line
from cluster_ds.export.model_card import model_card
from cluster_ds.export.precision import convert_weights
from cluster_ds.models.base_checkpoint import DTYPES
from cluster_ds.models.hub import load_hf_config, with_keys
from cluster_ds.models.lora import merge_adapter
from cluster_ds.models.processor_files import read_processor_files
from cluster_ds.models.saving import write_plain_model, write_serving_files
from cluster_ds.models.transformers4 import complete_for_transformers4
from cluster_ds.run_dir.load_weights import WeightsLoader
from cluster_ds.run_dir.run import Run
from cluster_ds.selection.plan_files import load_plan


def weights_to_export(source: Run, settings: ExportConfig) -> WeightsLoader:
    config, trust = source.local_config(settings.base), settings.trust_remote_code
    config.model = with_keys(config.model, trust_remote_code=trust, trust_key="trust_remote_code")
    return WeightsLoader(source, config)


def write_transformers_folder(source: Run, settings: ExportConfig, folder: Path) -> None:
    """Creates `folder`, with the weights in `settings.dtype` or else in the base checkpoint's."""
    weights, precision = weights_to_export(source, settings), source.summary.base_precision
    if source.is_plain_model:
        _copy_contents(source.folder.model, folder)
        if not source.summary.has_stop_tokens:
            precision = _complete_earlier_release(weights, folder)
        complete_for_transformers4(folder)  # an earlier release may have saved the run
    else:
        # A QLoRA adapter was trained against the dequantised weights, so merge it into those.
        # Merging it into 4-bit weights would round it away.
        wanted = settings.dtype or (precision or {}).get("dtype")
        try:
            model = weights.tuned(dequantised=True, dtype=wanted)
        except NotImplementedError as error:  # earlier releases trained on AWQ and the like
            raise UserError(
                f"The adapter cannot be merged into its base ({first_line(error).rstrip('.')}). "
                f"Serve {source.folder.model} as an adapter on that base."
            ) from None
        merge_adapter(model)
        write_plain_model(model, weights.tokenizer(), folder)
        assert model.base_checkpoint
        precision = precision or model.base_checkpoint.precision
        del model
    precision = precision or {"dtype": None, "exceptions": {}}
    if dtype := settings.dtype or precision["dtype"]:
        # A checkpoint keeps some tensors in float32 because they need it, whatever the rest get.
        exceptions = precision["exceptions"].items()
        kept = {name: own for name, own in exceptions if own == "float32" or not settings.dtype}
        convert_weights(folder, dtype, kept)
        if not settings.dtype and dtype != "float32" and source.config.model.dtype == "float32":
            log.info(
                f"The weights are rounded to {dtype}, as the base model's are. dtype=float32 keeps "
                "them as they were trained."
            )
    plan = None
    with suppress(UserError):  # a checkpoint may have been copied without its run
        plan = load_plan(source.folder.selection)
    (folder / "README.md").write_text(model_card(source, plan), encoding="utf-8")


def _copy_contents(source: Path, target: Path) -> None:
    """Unlike `shutil.copytree`, this leaves the modes to the umask."""
    target.mkdir()
    for path in source.iterdir():
        (_copy_contents if path.is_dir() else shutil.copyfile)(path, target / path.name)


def _complete_earlier_release(weights: WeightsLoader, folder: Path) -> dict[str, Any] | None:
    """Adds the template and stop tokens that release 0.1 left out. Returns the base's precision."""
    try:
        write_serving_files(weights.tokenizer(), read_processor_files(str(folder)), folder)
    except UserError as error:
        log.warning(f"The export may lack the trained prompt and stop tokens, because {error}")
    try:
        dtype = str(load_hf_config(weights.config.model).dtype).removeprefix("torch.")
    except UserError:
        return None
    return {"dtype": dtype, "exceptions": {}} if dtype in DTYPES.values() else None
