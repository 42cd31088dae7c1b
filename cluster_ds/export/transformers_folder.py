"""Writes a run's weights as a folder that plain transformers loads, with a model card."""

import shutil
from contextlib import suppress
from pathlib import Path

from cluster_ds.config import ExportConfig
from cluster_ds.errors import UserError
from cluster_ds.export.model_card import model_card
from cluster_ds.models.lora import merge_adapter
from cluster_ds.models.saving import write_plain_model
from cluster_ds.run_dir.find_weights import SavedWeights
from cluster_ds.run_dir.load_weights import WeightsLoader
from cluster_ds.selection.plan_files import load_plan


def write_transformers_folder(source: SavedWeights, settings: ExportConfig, folder: Path) -> None:
    if source.is_plain_model:
        shutil.copytree(source.folder.model, folder)
    else:
        config = source.local_config(settings.base)
        config.model.trust_remote_code = settings.trust_remote_code
        weights = WeightsLoader(source, config)
        # A QLoRA adapter was trained against the dequantised weights, so merge it into those.
        # Merging it into 4-bit weights would round it away.
        merged = merge_adapter(weights.tuned(dequantised=True))
        write_plain_model(merged, weights.tokenizer(), folder)
    plan = None
    with suppress(UserError):  # a checkpoint may have been copied without its run
        plan = load_plan(source.folder.selection)
    (folder / "README.md").write_text(model_card(source, plan), encoding="utf-8")
