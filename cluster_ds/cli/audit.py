"""`cluster-ds audit`: lists the rows that may teach the wrong thing. No weights are loaded."""

import textwrap
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from cluster_ds.audit.findings import Audit
from cluster_ds.config import Config
from cluster_ds.config.choices import FINDING_KINDS
from cluster_ds.config.fields import as_list
from cluster_ds.console import format_table, log, printable, quiet_libraries
from cluster_ds.errors import UserError
from cluster_ds.run_dir.folder import create_default_folder

_COLUMNS_NAMED = 5


def audit(config: Config) -> None:
    with quiet_libraries(config.verbose) as stdout:
        from cluster_ds.audit import audit_file
        from cluster_ds.audit.cache import cached_audit
        from cluster_ds.audit.dropping import drop_reasons
        from cluster_ds.audit.wiped_out import log_wiped_out
        from cluster_ds.cli.inspect import read_for_viewing
        from cluster_ds.data.loading import describe_data
        from cluster_ds.reporting.report_html.audit_page import PageLines, verdict, write_audit_page

        folder = Path(config.output_dir or "runs").expanduser()
        for name in (audit_file.FINDINGS_FILE, audit_file.SUMMARY_FILE):
            _require_no_input(folder / name, config)
        data, tokenizer = read_for_viewing(config, log_warnings=True)
        for line in describe_data(data):
            log.info(line)
        try:
            if not config.output_dir:
                folder = create_default_folder()
            folder.mkdir(parents=True, exist_ok=True)
            audit_file.require_replaceable(folder)  # before the checks, which can take minutes
            result = cached_audit(config, data, tokenizer)
            result = replace(result, labels=[*_unread_labels(data.report.sources), *result.labels])
            reasons = drop_reasons(result, data, config.data)
            lines = audit_file.describe_findings(result, data, tokenizer, config.data)
            shown = PageLines()
            audit_file.write_audit_file(folder, result, map(shown.add, lines))
        except OSError as error:
            raise UserError(
                f"{folder} cannot be written: {error.strerror}. Choose another output_dir."
            ) from None
        log_wiped_out(result, reasons, data, tokenizer)
        page = write_audit_page(folder, result, shown, data, config.data, reasons)
        text = list(_table(result, audit_file.count_findings(result)))
        text += [*verdict(result, config.data, reasons), ""]
        text += [f"Findings: {folder / audit_file.FINDINGS_FILE}", f"Page: {page}"]
        if result.findings and not config.data.drops_rows:
            text.append("Read the worst rows on the page, and then set data.drop in your job.")
        stdout.writelines(f"{printable(line)}\n" for line in text)


def _require_no_input(file: Path, config: Config) -> None:
    """Raises if `file` is one of the job's inputs, or would be read as one once it is there."""
    from cluster_ds.data.sources.find import would_read

    inputs = {
        "data.path": config.data.path,
        "data.eval_path": config.data.eval_path,
        "selection.target_path": config.selection.target_path,
    }
    lists = {"data.drop_rows": config.data.drop_rows, "data.keep_rows": config.data.keep_rows}
    inputs |= {key: value for key, value in lists.items() if isinstance(value, str)}
    for key, paths in inputs.items():
        for given in as_list(paths):
            if would_read(given, file):
                raise UserError(
                    f"The audit would write {file}, where {key}={given} looks for its rows. "
                    "Set output_dir to a folder elsewhere."
                )


def _unread_labels(sources: list[dict[str, Any]]) -> Iterator[str]:
    """A file with the columns `text` and `label` is plain text, unless the user names them."""
    for source in sources:
        if source["unused"] and any(shape.startswith("plain text") for shape in source["shapes"]):
            columns = ", ".join(source["unused"][:_COLUMNS_NAMED])
            yield (
                f"{source['name']} is read as plain text, without {columns}. If such a column "
                "holds the answers, set data.columns.prompt and data.columns.response."
            )
            return


def _table(result: Audit, counts: dict[str, dict[str, int]]) -> Iterator[str]:
    rows = [["", "found", "safe to drop"]]
    rows += [[kind, f"{n['findings']:,}", f"{n['safe']:,}"] for kind, n in counts.items()]
    yield f"\n{format_table(rows)}\n"
    for kind, name in FINDING_KINDS.items():
        note = f"{name.capitalize()}: {result.notes[kind]}"
        yield textwrap.fill(note, 100, subsequent_indent="  ")
    for text in (*result.labels, *(f"Warning: {warning}" for warning in result.warnings)):
        yield f"\n{text}"
    yield ""
