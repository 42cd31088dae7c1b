"""A run's rows, with all that its folder says of them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from cluster_ds.config import DataConfig, with_overrides
from cluster_ds.console import only_errors_logged
from cluster_ds.data.row_contents import ReadRow, read_rows
from cluster_ds.data.row_records import RowRecords, times_trained
from cluster_ds.data.source_rows import SourceRows
from cluster_ds.data.sources.paths import missing_path_problems
from cluster_ds.errors import UserError
from cluster_ds.run_dir.plan_rows import read_plan_rows
from cluster_ds.run_dir.run import Run

_COLUMNS = ["row", "cluster", "distance", "selected", "weight", "tokens", "rank", "score"]
_COLUMNS += ["dropped", "copy_of"]


@dataclass(frozen=True)
class RunRows:
    run: Run
    data: DataConfig  # the run's, with any path that the user gave in place of its own
    records: RowRecords
    plan: dict[str, np.ndarray]  # the columns of rows.parquet

    @classmethod
    def open(cls, folder: str | Path, shared: dict[str, Any] | None = None) -> "RunRows":
        run = Run.open(Path(folder).expanduser())
        if not (plan := read_plan_rows(run.folder, _COLUMNS)):
            raise UserError(
                f"{run.path} holds no whole plan. Give a run that has selected its rows."
            )
        data = with_overrides(run.config, shared or {}).data
        if (records := RowRecords.read(run.path, data)) is None:
            raise UserError(
                f"{run.path} does not list its rows, and they are not at {data.path} any more. "
                "Restore them there, or run this from where the job was started."
            )
        return cls(run, data, records, plan)

    @cached_property
    def times(self) -> np.ndarray:
        """How often each row was trained on."""
        return times_trained(self.run.path, len(self.records))

    @cached_property
    def is_kept(self) -> np.ndarray:
        """Whether each row was trained on or, in a run that only selected, is kept."""
        return self.times > 0 if self.run.summary.steps else self.by_row("selected", False)

    def by_row(self, column: str, blank: Any) -> np.ndarray:
        """Returns a column of the plan for every row, with `blank` outside the pool."""
        values = np.full(len(self.records), blank, self.plan[column].dtype)
        values[self.plan["row"]] = self.plan[column]
        return values

    def read(self) -> Iterator[tuple[int | None, ReadRow]]:
        """Yields the rows that `data.path` holds now, each with its number in the run, if any.

        The file may have changed since. Rows that are still in their place need no search.
        """
        for problem in missing_path_problems("data.path", self.data.path):
            raise UserError(f"{problem} If it has moved, give data.path again.")
        contents, is_found = self.records.contents, np.zeros(len(self.records), bool)
        order = np.argsort(contents, kind="stable")
        ordered = contents[order]
        with only_errors_logged():  # the job has said what is odd about them
            for number, row in enumerate(read_rows(SourceRows(self.data))):
                content, own = np.uint64(row.content), None
                if number < len(contents) and contents[number] == content and not is_found[number]:
                    own = number
                else:
                    equal = order[
                        ordered.searchsorted(content) : ordered.searchsorted(content, "right")
                    ]
                    own = next((int(each) for each in equal if not is_found[each]), None)
                if own is not None:
                    is_found[own] = True
                yield own, row
