"""Writes the model, its tokenizer and its card into a new folder."""

import shutil
from contextlib import suppress
from pathlib import Path

from cluster_ds.config import ExportConfig
from cluster_ds.console import quiet_libraries, start_log
from cluster_ds.errors import UserError, first_line, renaming
from cluster_ds.files import staged
from cluster_ds.results.source import Source
from cluster_ds.supervision.causes import disk_is_full


def export(settings: ExportConfig) -> None:
    start_log(speaks=True)
    source = Source.find(settings.run, settings.checkpoint, "export")
    name = f"export-{source.checkpoint.path.name}" if source.checkpoint else "export"
    target = Path(settings.output_dir or source.folder.path / name).expanduser().resolve()
    if target.exists() and (target.is_file() or any(target.iterdir())):
        raise UserError(f"{target} is not empty. Choose another output_dir.")
    with quiet_libraries(settings.verbose):
        try:
            with staged(target) as draft, renaming("model.trust_remote_code", "trust_remote_code"):
                _write(source, settings, draft)
        except Exception as error:
            if not (isinstance(error, OSError) or disk_is_full(error)):
                raise
            reason = disk_is_full(error) or first_line(error)
            raise UserError(
                f"{target} cannot be written: {reason}. Choose another output_dir."
            ) from None
    print(f"Exported to {target}")


def _write(source: Source, settings: ExportConfig, folder: Path) -> None:
    from cluster_ds.export.card import model_card
    from cluster_ds.export.merging import merged
    from cluster_ds.results.weights import Weights
    from cluster_ds.selection.plan_files import load_plan

    if source.is_whole_model:
        shutil.copytree(source.folder.model, folder)
    else:
        config = source.config_here(settings.base)
        config.model.trust_remote_code = settings.trust_remote_code
        weights = Weights(source, config)
        # A QLoRA adapter was trained on these values. Merged into 4 bits, it would be rounded away.
        merged(weights.tuned(dequantised=True)).save_pretrained(folder)
        weights.tokenizer().backend.save_pretrained(folder)
    plan = None
    with suppress(UserError):  # a checkpoint may have been copied without its run
        plan = load_plan(source.folder.selection)
    (folder / "README.md").write_text(model_card(source, plan), encoding="utf-8")
