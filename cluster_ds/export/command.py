"""Writes a run's model, with any adapter merged, its tokenizer and its card to a new folder."""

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
        from cluster_ds.export.transformers_folder import write_transformers_folder

        try:
            with (
                atomic_write(target) as tmp,
                rename_key_in_errors("model.trust_remote_code", "trust_remote_code"),
            ):
                write_transformers_folder(source, settings, tmp)
        except Exception as error:
            if not (isinstance(error, OSError) or disk_is_full(error)):
                raise
            reason = disk_is_full(error) or first_line(error)
            raise UserError(
                f"{target} cannot be written: {reason}. Choose another output_dir."
            ) from None
    print(f"Exported to {target}")
