"""`cluster-ds report`, and the report that every run and sweep ends with."""

import os
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from cluster_ds.config.fields import format_value
from cluster_ds.console import log, printable
from cluster_ds.errors import UserError, first_line
from cluster_ds.files import atomic_write, atomic_write_unlocked
from cluster_ds.reporting.comparability import comparability_warnings
from cluster_ds.reporting.costs import format_duration
from cluster_ds.reporting.report_html.figures import colour
from cluster_ds.reporting.report_html.run_page import run_page
from cluster_ds.reporting.report_html.sweep_page import (
    CSV_START,
    choice_text,
    sweep_csv,
    sweep_page,
)
from cluster_ds.run_dir.folder import RunFolder
from cluster_ds.run_dir.json_files import COMPARISON, read_run_json
from cluster_ds.run_dir.run import Run

_PLOTLY = "plotly.min.js"
_HTML_START = '<!doctype html>\n<html lang="en" data-made-by="cluster_ds">'


def report(folders: Sequence[Path]) -> None:
    if comparison := read_run_json(folders[0], COMPARISON):
        if len(folders) > 1:
            raise UserError(
                f"The report would replace the page of the comparison in {folders[0]}. Name "
                "another folder first."
            )
        write_page(folders[0] / "report.html", "arms", comparison)
        print(f"Report: {printable(str(folders[0] / 'report.html'))}")
        return
    runs = {run.path.resolve(): run for path in folders for run in Run.all_in(path)}
    is_sweep = list(runs) != [folders[0].resolve()]
    for warning in comparability_warnings(list(runs.values()), folders[0]):
        log.warning(warning)
    if not is_sweep:
        write_page(page := folders[0] / "report.html", "run", run_page(runs[folders[0].resolve()]))
    else:
        page = write_report(list(runs.values()), folders[0], is_sweep)
        print(printable(choice_text(list(runs.values()))), end="")
    print(f"Report: {printable(str(page))}")


def try_report(runs: Sequence[Run], folder: Path, is_sweep: bool = False) -> Path | None:
    """Writes the report and returns its path, or logs a warning and returns None.

    Commands call this after their main work, which a failed report must not spoil.
    """
    try:
        return write_report(runs, folder, is_sweep) if runs else None
    except UserError as error:
        log.warning(f"There is no new report: {error}")
    except Exception as error:
        log.warning(f"There is no new report: {type(error).__name__}: {first_line(error)}")
    return None


def write_report(runs: Sequence[Run], folder: Path, is_sweep: bool) -> Path:
    """Writes the page in `folder` and returns its path. A sweep also gets report.csv."""
    page = folder / "report.html"
    if not is_sweep:
        write_page(page, "run", run_page(runs[0]) | {"plotly_file": _shared_plotly(runs[0])})
        return page
    if RunFolder(folder).summary.exists():  # report.html is that run's own
        page = folder / "compared.html"
    write_page(page, "sweep", sweep_page(runs, folder))
    _write(folder / "report.csv", sweep_csv(runs, folder), CSV_START)
    return page


def _shared_plotly(run: Run) -> str | None:
    """Returns the path from a job's page to the one copy of Plotly that its sweep holds."""
    sweep = run.sweep_folder
    if sweep is None or not (sweep / _PLOTLY).exists():
        return None
    return os.path.relpath(sweep / _PLOTLY, run.path.absolute())


def write_shared_plotly(sweep: Path) -> None:
    """Without this file, each job's page holds the library itself."""
    with suppress(OSError):
        if not (sweep / _PLOTLY).exists():
            with atomic_write_unlocked(sweep / _PLOTLY) as tmp:
                tmp.write_text(_plotly(), encoding="utf-8")


def write_page(path: Path, template: str, values: dict[str, Any]) -> None:
    _write(path, _templates().get_template(f"{template}.html").render(values), _HTML_START)


def _write(path: Path, text: str, signature: str) -> None:
    """Writes `text`, but replaces a file only if it starts with `signature`, as reports do."""
    assert text.startswith(signature)
    try:
        if path.exists():
            with path.open("rb") as file:
                if file.read(len(signature)) != signature.encode():
                    raise UserError(f"{path} is not as cluster_ds wrote it. Move it away.")
        with atomic_write(path) as tmp:
            tmp.write_bytes(text.encode(errors="replace"))
    except OSError as error:
        raise UserError(f"{path} cannot be written: {error.strerror}.") from None


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).with_name("templates")),
        autoescape=True,
        undefined=jinja2.StrictUndefined,  # or a renamed field would vanish from the page unseen
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"ensure_ascii": False, "separators": (",", ":")}
    environment.filters |= {"duration": format_duration, "number": _number, "typed": format_value}
    environment.globals |= {"plotly_js": _plotly(), "plotly_file": None, "colour": colour}
    return environment


def _plotly() -> str:
    return files("plotly").joinpath("package_data", _PLOTLY).read_text(encoding="utf-8")


def _number(value: Any, spec: str = ",") -> str:
    return format(value, spec) if isinstance(value, int | float) else "-"
