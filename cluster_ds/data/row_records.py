"""selection/all_rows.parquet: every row that a run read, with its content's hash and its state.

The plan has only the pool, and knows a row only by its number, which changes when the data does.
"""

import itertools
import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import yaml

from cluster_ds.config import Config, DataConfig, from_dict
from cluster_ds.console import log, only_errors_logged
from cluster_ds.data.read_report import ReadReport
from cluster_ds.data.row_contents import read_rows
from cluster_ds.data.source_rows import SourceRows
from cluster_ds.errors import NewerFormat, UserError, require_known_version
from cluster_ds.files import atomic_write
from cluster_ds.run_summary import RunSummary

FORMAT_VERSION = 1
FILE = "selection/all_rows.parquet"
# A row is unused if `data.weights` leaves it out. Only runs of earlier releases have unknown ones.
POOL, HELD_OUT, SKIPPED, UNUSED, UNKNOWN = STATES = (
    "pool",
    "held_out",
    "skipped",
    "unused",
    "unknown",
)


@dataclass(frozen=True)
class RowRecords:
    """Each array has an entry for every row of the run's `data.path`, in order."""

    table: pa.Table  # source, source_row, category, content, state, reason

    @classmethod
    def of(
        cls, report: ReadReport, contents: np.ndarray, states: np.ndarray, categories: pa.Array
    ) -> "RowRecords":
        """`states` are indices into `STATES`."""
        read = np.array([source["read"] for source in report.sources])
        names = pa.array([source["name"] for source in report.sources]).dictionary_encode()
        reasons = np.full(len(contents), -1, np.int32)
        for code, rows in enumerate(report.skipped_rows.values()):
            reasons[rows] = code
        texts = pa.array(list(report.skipped_rows), pa.string())
        columns = {
            "source": names.take(np.arange(len(read)).repeat(read)),
            "source_row": np.arange(len(contents)) - (read.cumsum() - read).repeat(read),
            "category": categories,
            "content": contents,
            "state": pa.DictionaryArray.from_arrays(states.astype(np.int8), pa.array(STATES)),
            "reason": pa.DictionaryArray.from_arrays(pa.array(reasons, mask=reasons < 0), texts),
        }
        return cls(pa.table(columns))

    @classmethod
    def read(cls, run: Path, *elsewhere: DataConfig) -> "RowRecords | None":
        """An earlier release's run has no file. Its rows are read again, if they are still there.

        `elsewhere` are other settings under which those rows may be found.
        """
        try:
            with (run / FILE).open("rb") as file:
                table = pq.read_table(file, page_checksum_verification=True)
            version = int(table.schema.metadata[b"format_version"])
            require_known_version(version, FORMAT_VERSION, run / FILE)
            return cls(table.drop_columns("row"))
        except NewerFormat:
            raise
        except (OSError, ValueError, KeyError, TypeError, pa.ArrowException):
            pass
        for settings in (*elsewhere, *filter(None, [_settings_of(run, "data")])):
            with suppress(UserError, OSError, KeyError, ValueError), only_errors_logged():
                if records := cls._read_again(run, settings):
                    return records
        return None

    @classmethod
    def _read_again(cls, run: Path, settings: DataConfig) -> "RowRecords | None":
        """Rows that were appended since do no harm."""
        origin = json.loads((run / "selection/plan.json").read_bytes())["origin"]["data"]
        report, found = ReadReport(template=""), []
        for row in itertools.islice(read_rows(SourceRows(settings)), origin["rows"]):
            report.extend_digest([row.line])
            state = UNKNOWN if row.parsed.content and not row.parsed.is_bad else SKIPPED
            found.append(
                (row.source, row.source_row, row.parsed.category or None, row.content, state)
            )
        summary = RunSummary.read(run)
        if report.digest != origin["digest"] or summary is None:
            return None
        sources, numbers, categories, contents, listed = zip(*found, strict=True)
        states = np.array(listed, object)
        with (run / "selection/rows.parquet").open("rb") as file:
            states[pq.read_table(file, columns=["row"])["row"].to_numpy()] = POOL
        if not summary.data.get("eval") and (states == UNKNOWN).sum() == summary.data["held_out"]:
            states[states == UNKNOWN] = HELD_OUT
        columns: dict[str, Any] = {"source": sources, "source_row": numbers}
        columns |= {"category": pa.array(categories, pa.string())}
        columns |= {"content": pa.array(contents, pa.uint64()), "state": states}
        return cls(pa.table({**columns, "reason": pa.nulls(len(found), pa.string())}))

    def write(self, run: Path) -> None:
        table = self.table.add_column(0, "row", pa.array(np.arange(len(self))))
        table = table.replace_schema_metadata({"format_version": str(FORMAT_VERSION)})
        with atomic_write(run / FILE) as tmp, tmp.open("wb") as file:
            pq.write_table(table, file, write_page_checksum=True)

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, row: int) -> dict[str, Any]:
        return self.table.slice(row, 1).to_pylist()[0]

    @cached_property
    def contents(self) -> np.ndarray:
        return self.table["content"].to_numpy()

    def are(self, state: str) -> np.ndarray:
        """Returns a bool mask."""
        return np.asarray(pc.equal(self.table["state"], state))


def trained_steps(run: Path) -> Iterator[tuple[int, list[int]]]:
    """Yields each step that a run took, with its rows. It stops at a line that a kill cut."""
    with suppress(OSError, ValueError, KeyError), (run / "metrics.jsonl").open("rb") as file:
        for step in map(json.loads, file):
            yield step["step"], step["rows"]


def times_trained(run: Path, n_rows: int = 0) -> np.ndarray:
    """Returns how often the run trained on each row, for at least the first `n_rows`."""
    rows = itertools.chain.from_iterable(rows for _, rows in trained_steps(run))
    return np.bincount(np.fromiter(rows, np.int64), minlength=n_rows)


def trained_before(config: Config) -> np.ndarray:
    """Returns the contents that the run in `model.name` trained on, and the runs before that."""
    contents, name, seen = [np.empty(0, np.uint64)], config.model.name, set()
    while (run := _run_of(name)) and run not in seen:
        seen.add(run)
        if records := RowRecords.read(run, config.data):
            contents.append(records.contents[times_trained(run, len(records))[: len(records)] > 0])
        else:
            log.warning(
                f"The run in {run} does not list its rows, and its data has changed. So it may "
                "have trained on some of the held-out rows. Give newer ones as data.eval_path."
            )
        name = model.name if (model := _settings_of(run, "model")) else ""
    return np.concatenate(contents)


def _run_of(name: str) -> Path | None:
    """Returns the run that `name` is, or whose model/ or export/ it is."""
    with suppress(OSError, RuntimeError):
        if name and (folder := Path(name).expanduser()).is_dir():
            for path in folder.resolve(), folder.resolve().parent:
                if (summary := RunSummary.read(path)) and summary.steps:
                    return path
    return None


def _settings_of(run: Path, section: str) -> Any:
    with suppress(OSError, yaml.YAMLError, TypeError):
        return getattr(
            from_dict(Config, yaml.safe_load((run / "config.yaml").read_bytes())), section
        )
    return None
