"""Writes the model, its tokenizer and its card into a new folder."""

import shutil
from contextlib import suppress
from pathlib import Path

from cluster_ds.config import ExportConfig
from cluster_ds.console import quiet_libraries, start_log
from cluster_ds.errors import UserError, first_line
from cluster_ds.export.source import Source
from cluster_ds.files import staged
from cluster_ds.supervision.causes import disk_is_full


def export(settings: ExportConfig) -> None:
    start_log(speaks=True)
    source = Source.find(settings)
    target = Path(settings.output_dir or source.default_target).expanduser().resolve()
    if target.exists() and (target.is_file() or any(target.iterdir())):
        raise UserError(f"{target} is not empty. Choose another output_dir.")
    with quiet_libraries(settings.verbose):
        try:
            with staged(target) as draft:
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
    from transformers import AutoTokenizer

    from cluster_ds.export.card import model_card
    from cluster_ds.export.weights import tuned_model
    from cluster_ds.selection.plan_files import load_plan

    saved = source.checkpoint.path / "tokenizer" if source.checkpoint else source.folder.model
    if source.checkpoint is None and source.config.peft.method == "none":
        shutil.copytree(saved, folder)
    else:
        tuned_model(source, settings.base, settings.trust_remote_code).save_pretrained(folder)
        trust = settings.trust_remote_code
        AutoTokenizer.from_pretrained(saved, trust_remote_code=trust).save_pretrained(folder)
    plan = None
    with suppress(UserError):  # a checkpoint may have been copied without its run
        plan = load_plan(source.folder.selection)
    (folder / "README.md").write_text(model_card(source, plan), encoding="utf-8")
