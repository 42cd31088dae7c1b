"""Writes a run's model, with any adapter merged, its tokenizer and its card to a new folder."""

import shutil
from contextlib import suppress
from pathlib import Path

from cluster_ds.config import ExportConfig
from cluster_ds.console import quiet_libraries, start_log
from cluster_ds.distributed.failure_messages import disk_is_full
from cluster_ds.errors import UserError, first_line, rename_key_in_errors
from cluster_ds.files import atomic_write
from cluster_ds.run_dir.find_weights import SavedWeights


def export(settings: ExportConfig) -> None:
    start_log(is_main=True)
    source = SavedWeights.find(settings.run, settings.checkpoint, "export")
    name = f"export-{source.checkpoint.path.name}" if source.checkpoint else "export"
    target = Path(settings.output_dir or source.folder.path / name).expanduser().resolve()
    if target.exists() and (target.is_file() or any(target.iterdir())):
        raise UserError(f"{target} is not empty. Choose another output_dir.")
    with quiet_libraries(settings.verbose):
        try:
            with (
                atomic_write(target) as tmp,
                rename_key_in_errors("model.trust_remote_code", "trust_remote_code"),
            ):
                _write(source, settings, tmp)
        except Exception as error:
            if not (isinstance(error, OSError) or disk_is_full(error)):
                raise
            reason = disk_is_full(error) or first_line(error)
            raise UserError(
                f"{target} cannot be written: {reason}. Choose another output_dir."
            ) from None
    print(f"Exported to {target}")


def _write(source: SavedWeights, settings: ExportConfig, folder: Path) -> None:
    from cluster_ds.export.model_card import model_card
    from cluster_ds.models.lora import merge_adapter
    from cluster_ds.models.saving import write_plain_model
    from cluster_ds.run_dir.load_weights import WeightsLoader
    from cluster_ds.selection.plan_files import load_plan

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
