"""`cluster-ds report`, and the report that every run and sweep ends with."""

from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2

from cluster_ds.config.fields import format_value
from cluster_ds.console import log, printable
from cluster_ds.errors import UserError, first_line
from cluster_ds.files import atomic_write
from cluster_ds.reporting.comparability import comparability_warnings
from cluster_ds.reporting.costs import format_duration
from cluster_ds.reporting.report_html.figures import colour
from cluster_ds.reporting.report_html.run_page import run_page
from cluster_ds.reporting.report_html.sweep_page import (
    CSV_START,
    DISPLACED_PAGE,
    sweep_csv,
    sweep_page,
)
from cluster_ds.run_dir.json_files import COMPARISON, read_run_json
from cluster_ds.run_dir.run import Run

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
    if is_sweep and (first := runs.get(folders[0].resolve())):
        write_page(first.path / DISPLACED_PAGE, "run", run_page(first))
        log.info(f"The first run's own page is now {first.path / DISPLACED_PAGE}.")
    print(f"Report: {printable(str(write_report(list(runs.values()), folders[0], is_sweep)))}")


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
    """Writes report.html in `folder` and returns its path. A sweep also gets report.csv."""
    name, values = ("sweep", sweep_page(runs, folder)) if is_sweep else ("run", run_page(runs[0]))
    write_page(folder / "report.html", name, values)
    if is_sweep:
        _write(folder / "report.csv", sweep_csv(runs, folder), CSV_START)
    return folder / "report.html"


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
    plotly = files("plotly").joinpath("package_data/plotly.min.js").read_text(encoding="utf-8")
    environment.globals |= {"plotly_js": plotly, "colour": colour}
    return environment


def _number(value: Any, spec: str = ",") -> str:
    return format(value, spec) if isinstance(value, int | float) else "-"
