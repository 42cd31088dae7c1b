"""The raw rows of a job's sources, before any is interpreted."""

import itertools
from collections import Counter
from collections.abc import Iterator
from typing import TypeVar

from cluster_ds.config import DataConfig
from cluster_ds.data.cache_entries import describe_sources
from cluster_ds.data.rows.raw_row import RawRow, ReadContext
from cluster_ds.data.rows.schemas import SchemaReader
from cluster_ds.data.sources.find import DataSource, find_sources
from cluster_ds.data.sources.splits import Split

T = TypeVar("T")


class SourceRows:
    """The raw rows of `data.path`, or of `data.eval_path` if `held_out`.

    With `unanswered`, a prompt needs no answer, and its tokens then end where one would start. The
    value says what a row of plain text is: a "prompt" or a "document".
    """

    def __init__(
        self,
        config: DataConfig,
        held_out: bool = False,
        is_target: bool = False,
        unanswered: str | None = None,
    ) -> None:
        self.config, self.unanswered = config, unanswered
        self.split = Split(config.eval_split if held_out else config.split, held_out, is_target)
        self.max_rows = None if held_out else config.max_rows
        self.max_rows_per_path = None if held_out else config.max_rows_per_path
        self.sources = find_sources(
            config.eval_path if held_out else config.path, self.split, config
        )

    def records(self) -> Iterator[RawRow]:
        limit = RowLimit(self)
        for source in limit.sources(self.sources):
            yield from limit.take(source, self.open(source, [])[0])

    @property
    def name(self) -> str:
        return describe_sources([source.name for source in self.sources])

    def open(
        self, source: DataSource, notices: list[str], needs_responses: bool = True
    ) -> tuple[Iterator[RawRow], SchemaReader]:
        """Returns the source's raw rows, and the reader that interprets their columns."""
        schemas = SchemaReader(self.config.columns, notices, needs_responses)
        context = ReadContext(schemas.recognises, self.split.choose, self.config.encoding, notices)
        return source.read(context), schemas


class RowLimit:
    """Keeps one reading of the sources to `data.max_rows` and `data.max_rows_per_path`."""

    def __init__(self, rows: SourceRows) -> None:
        self._in_all, self._per_path = rows.max_rows, rows.max_rows_per_path
        self._taken: Counter[int] = Counter()  # by the index of the path

    def sources(self, sources: list[DataSource]) -> Iterator[DataSource]:
        """Yields each once the one before it has been read, until `data.max_rows` is reached."""
        return itertools.takewhile(lambda _: self._taken.total() != self._in_all, sources)

    def take(self, source: DataSource, rows: Iterator[T]) -> Iterator[T]:
        left = []
        if self._in_all:
            left.append(self._in_all - self._taken.total())
        if self._per_path:
            left.append(self._per_path - self._taken[source.entry])
        return self._counted(source, itertools.islice(rows, min(left))) if left else rows

    def _counted(self, source: DataSource, rows: Iterator[T]) -> Iterator[T]:
        for row in rows:
            self._taken[source.entry] += 1
            yield row
