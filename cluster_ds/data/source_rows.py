"""The raw rows of a job's sources, before any is interpreted."""

import itertools
from collections.abc import Iterator

from cluster_ds.config import DataConfig
from cluster_ds.data.cache_entries import describe_sources
from cluster_ds.data.rows.raw_row import RawRow, ReadContext
from cluster_ds.data.rows.schemas import SchemaReader
from cluster_ds.data.sources.find import DataSource, find_sources
from cluster_ds.data.sources.splits import Split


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
        self.sources = find_sources(
            config.eval_path if held_out else config.path, self.split, config
        )

    def records(self) -> Iterator[RawRow]:
        every = (record for source in self.sources for record in self.open(source, [])[0])
        return itertools.islice(every, self.max_rows)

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
