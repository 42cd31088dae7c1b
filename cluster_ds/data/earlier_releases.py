"""Finds the settings that give a run of an earlier release the rows that it was trained on.

Those releases passed over choices, verdicts, a split column, a data set's card, and a subset of
local data.
"""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from cluster_ds.config import DataConfig
from cluster_ds.console import only_errors_logged
from cluster_ds.data.source_rows import SourceRows
from cluster_ds.data.sources.paths import as_list
from cluster_ds.data.sources.splits import ALL
from cluster_ds.errors import UserError


def as_earlier_release_read(settings: DataConfig, n_rows: int) -> DataConfig:
    """Returns the first settings that give `n_rows` rows. The caller must check their content."""
    columns = replace(settings.columns, choices="none", verdict="none")
    candidates = [settings := replace(settings, columns=columns)]
    if paths := as_list(settings.path):
        # A pattern takes a folder's files whatever its card lists.
        files = [f"{path}/**/*" if Path(path).expanduser().is_dir() else path for path in paths]
        candidates.append(replace(settings, subset=None, revision=None))
        candidates.append(replace(settings, subset=None, revision=None, path=files))
    for split in settings.split, ALL:
        for candidate in candidates:
            with suppress(UserError), only_errors_logged():
                rows = SourceRows(replace(candidate, split=split))
                if sum(1 for _ in rows.records()) == n_rows:
                    return rows.config
    return settings
