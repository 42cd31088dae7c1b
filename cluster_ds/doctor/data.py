"""Checks the job's rows, as far as they can be read quickly: what is skipped, and what is cut."""

import glob
from collections.abc import Iterator
from pathlib import Path

from cluster_ds.config import Config, with_overrides
from cluster_ds.config.fields import as_list
from cluster_ds.console import only_errors_logged
from cluster_ds.data.loading import (
    Data,
    data_warnings,
    read_data,
    skipped_rows_problem,
    warn_if_above_context,
)
from cluster_ds.data.tokenising import tokenise
from cluster_ds.distributed.workers import Workers
from cluster_ds.doctor.findings import SEE_INSPECT, Finding
from cluster_ds.models.context_length import context_length_of
from cluster_ds.models.hub import load_hf_config, load_tokenizer

_QUICKLY_READ_BYTES = 10**7
_SAMPLED_ROWS = 100


class DataCheck:
    def __init__(self, config: Config) -> None:
        self._config = config
        self.data: Data | None = None  # set once all the rows have been read

    def findings(self) -> Iterator[Finding]:
        config, settings = self._config, self._config.data
        warn_if_above_context(settings, context_length_of(load_hf_config(config.model)))
        if settings.path is None:
            return
        paths = [*as_list(settings.path), *as_list(settings.eval_path or [])]
        sizes = list(map(_local_bytes, paths))
        folder = Path(config.model.name).expanduser()
        if (folder / "config.json").exists() and not any(folder.glob("*token*")):
            yield Finding("note", "data", "It was not read, since the model has no tokenizer.")
        elif not all(sizes):
            text = "It was not read, since a path gives no local file with content."
            yield Finding("note", "data", text, SEE_INSPECT)
        elif sum(sizes) > _QUICKLY_READ_BYTES:
            yield self._check_first_rows()
        else:
            yield from self._check_all_rows()

    def _check_all_rows(self) -> Iterator[Finding]:
        config = self._config
        with only_errors_logged():  # a warning may quote a row, which a bug report must not hold
            data = read_data(config, load_tokenizer(config.model), Workers())
        if problem := skipped_rows_problem(data, config.data.max_skipped):
            yield Finding("FAIL", "data", problem)
        else:
            self.data = data
            counts = [f"{key}: {report.counts}." for key, report in data.reports.items()]
            yield Finding("ok", "data", "\n".join([*counts, *data.cuts(serious=False)]))
        for warning in data_warnings(data):
            yield Finding("note", "data", warning)
        if count := sum(len(report.notices) for report in data.reports.values()):
            yield Finding("note", "data", f"Warnings from reading it: {count:,}.", SEE_INSPECT)

    def _check_first_rows(self) -> Finding:
        rows = min(self._config.data.max_rows or _SAMPLED_ROWS, _SAMPLED_ROWS)
        config = with_overrides(self._config, {"data.max_rows": rows})
        tokenizer = load_tokenizer(config.model)
        report = tokenise(config, tokenizer, Workers()).report
        lines = [f"It is large, so only its start was checked: {report.counts}."]
        if report.truncation.rows_cut:
            lines.append(report.truncation.describe("that start", tokenizer.context_length))
        return Finding("note", "data", "\n".join(lines), SEE_INSPECT)


def _local_bytes(given: str) -> int:
    """Returns the size of a file, or of the files in a folder or a pattern. A hub id has none."""
    path = Path(given).expanduser()
    found = [path] if path.exists() else map(Path, glob.glob(str(path), recursive=True))  # noqa: PTH207
    files = (file for each in found for file in (each, *each.rglob("*")) if file.is_file())
    return sum(file.stat().st_size for file in files)
