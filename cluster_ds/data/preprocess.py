"""Finds the token cache's entries for some sources, and builds those that are missing."""

import itertools
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

from cluster_ds.config import Config
from cluster_ds.console import log, progress
from cluster_ds.data.cache_entries import TOKENS, EntryInUse, describe_sources
from cluster_ds.data.read_report import ReadReport
from cluster_ds.data.rows_left import RowsEstimate
from cluster_ds.data.shard_encoder import ShardEncoder
from cluster_ds.data.shards import Shard, read_shards
from cluster_ds.data.source_rows import SourceRows
from cluster_ds.data.sources.find import DataSource
from cluster_ds.data.token_cache import StoredEntry
from cluster_ds.data.token_draft import TokenDraft
from cluster_ds.data.token_keys import EntryKeys, group_sources
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.distributed.node_pools import Map
from cluster_ds.distributed.process_pool import ProcessDied
from cluster_ds.errors import UserError
from cluster_ds.files import cache_errors_as_user_errors, file_lock, lasting_tmp_path_for


class _ChangedWhileRead(Exception):
    """The tokens may be those of other content than the entry's key stands for."""


class _PathIsDivided(Exception):
    """A split column ties a path's sources together, and they are in different entries."""


@dataclass
class _Part:
    """The sources of one entry."""

    sources: list[DataSource]
    folder: Path
    stored: StoredEntry | None
    # While the entry is built: the shards that have been read, and whether they are all.
    shards: int = 0
    is_read: bool = False
    draft: TokenDraft = field(init=False)

    @property
    def is_written(self) -> bool:
        return self.is_read and self.draft.shards == self.shards

    @property
    def names(self) -> list[str]:
        return [source.name for source in self.sources]


class Preprocessor:
    """Prepares the entries of `rows`. They cannot be pruned for as long as `in_use` lives."""

    def __init__(
        self, config: Config, tokenizer: Tokenizer, encoder: ShardEncoder, rows: SourceRows
    ) -> None:
        self._config, self._tokenizer, self._encoder, self._rows = config, tokenizer, encoder, rows
        self._cache = config.cache_folder() / TOKENS
        self._whole_paths: set[int] = set()
        self.in_use: dict[Path, EntryInUse] = {}

    def prepare(self, encode_all: Map) -> tuple[list[StoredEntry], ReadReport]:
        """Returns the entries and their joint report. `encode_all` maps the encoder over shards."""
        for _ in range(2):
            keys = EntryKeys(self._cache, self._rows, self._encoder, self._tokenizer)
            with suppress(_ChangedWhileRead):
                return self._open_or_build(keys, encode_all)
        raise UserError(
            f"{self._rows.name} keeps changing while it is read. Wait until it is done, or give a "
            "copy."
        )

    def _open_or_build(
        self, keys: EntryKeys, encode_all: Map
    ) -> tuple[list[StoredEntry], ReadReport]:
        sources, earlier = self._rows.sources, keys.folder_of_format_3
        if earlier.exists() and (stored := self._open(sources, earlier).stored):
            return [stored], stored.report
        for path, own in itertools.groupby(sources, lambda source: source.entry):
            folder = keys.folder(own_sources := list(own))
            if own_sources[1:] and (folder.exists() or lasting_tmp_path_for(folder).exists()):
                self._whole_paths.add(path)
        while True:
            groups = group_sources(self._rows, self._whole_paths)
            parts = [self._open(group, keys.folder(group)) for group in groups]
            with suppress(_PathIsDivided):
                self._build_missing(parts, keys, encode_all)
                entries = [self._checked(part) for part in parts]
                return entries, self._joint_report(entries)

    def _open(self, sources: list[DataSource], folder: Path) -> _Part:
        names = describe_sources([source.name for source in sources])
        if folder not in self.in_use:
            self.in_use[folder] = EntryInUse(folder, f"{names}, for {self._config.model.name}")
        return _Part(sources, folder, StoredEntry.read(folder))

    def _build_missing(self, parts: list[_Part], keys: EntryKeys, encode_all: Map) -> None:
        missing = {part.folder: part for part in parts if part.stored is None}
        with ExitStack() as locks, cache_errors_as_user_errors(self._cache):
            for folder in sorted(missing):  # in one order, or two jobs could wait for each other
                lock = file_lock(folder.with_suffix(".lock"), "tokenising the same rows")
                locks.enter_context(lock)
                if StoredEntry.read(folder):  # another job has just built it
                    del missing[folder]
                elif folder.exists():
                    log.warning(f"{folder} is damaged, and is rebuilt.")
            if missing:
                self._build(list(missing.values()), keys, encode_all)
        for part in parts:
            part.stored = part.stored or StoredEntry.read(part.folder)

    def _build(self, parts: list[_Part], keys: EntryKeys, encode_all: Map) -> None:
        date, empty = keys.date_of_format_2() or datetime.now(), self._encoder.empty_report
        for part in parts:
            part.draft = TokenDraft(part.folder, part.names, empty(), date)
        if done := sum(part.draft.report.counts.read for part in parts):
            log.info(f"Tokenising goes on after the {done:,} rows that an earlier job finished.")
        estimate = RowsEstimate([s for part in parts for s in part.sources], self._rows.max_rows)
        unfinished = deque(parts)

        def finish_written() -> None:
            while unfinished and unfinished[0].is_written:
                self._finish(unfinished.popleft(), keys)

        results = encode_all(self._new_shards(parts, estimate))
        try:
            with closing(results), progress("Tokenising", None, "rows", 2, done) as bar:
                for result in results:
                    finish_written()
                    unfinished[0].draft.append(result)
                    read = result.report.counts.read
                    bar.total = estimate.total and max(estimate.total, bar.n + read)
                    bar.update(read)
                bar.total = bar.n
        except ProcessDied:
            raise
        except (UserError, _PathIsDivided):
            finish_written()
            unfinished[0].draft.discard()  # no job could go on with it
            raise
        finish_written()

    def _new_shards(self, parts: list[_Part], estimate: RowsEstimate) -> Iterator[Shard]:
        """Yields the shards that the drafts lack. The earlier ones are read again, but no more."""
        for source in self._rows.sources:
            if source.column:
                source.column.start_over()
        for part in parts:
            finished = part.draft.shards
            for shard in read_shards(self._rows, part.sources, part.draft.date):
                source = part.sources[shard.source]
                estimate.add(source, len(shard.columns))
                if source.column and source.column.is_used:
                    self._require_whole_path(source, part)
                part.shards += 1
                if part.shards > finished:
                    yield shard
            part.is_read = True

    def _finish(self, part: _Part, keys: EntryKeys) -> None:
        if keys.has_changed(part.sources):
            name = describe_sources(part.names)
            log.warning(f"{name} changed while it was read, so those tokens are dropped.")
            part.draft.discard()
            raise _ChangedWhileRead
        for source in part.sources:
            if source.column and source.column.is_used:
                part.draft.report.split_by_column.append(source.name)
            if source.column and source.column.is_missing:
                part.draft.report.unsplit.append(source.name)
        part.draft.finish()

    def _require_whole_path(self, source: DataSource, part: _Part) -> None:
        assert source.column
        if sum(other.entry == source.entry for other in part.sources) < len(source.column.reads):
            self._whole_paths.add(source.entry)
            raise _PathIsDivided

    def _checked(self, part: _Part) -> StoredEntry:
        """Repeats the checks that depend on the other sources, which may be new."""
        assert part.stored
        for source in part.sources:
            if source.name in part.stored.report.split_by_column:
                self._require_whole_path(source, part)
            if source.column and source.name in part.stored.report.unsplit:
                source.column.on_missing([])
        return part.stored

    def _joint_report(self, entries: list[StoredEntry]) -> ReadReport:
        rows, report = self._rows, self._encoder.empty_report()
        report.digest = entries[0].report.digest
        if not rows.split.held_out:  # once for a job is enough
            report.notices += self._doubts_about_settings()
        for entry in entries:
            report.add(entry.report)
        for entry in entries[1:]:
            report.extend_digest(entry.content_lines())
        found = zip(rows.sources, report.sources, strict=False)
        report.sources = [{"name": s.name, "entry": s.entry, **counts} for s, counts in found]
        if len(rows.sources) == 1 and not report.counts.read:
            raise UserError(f"{rows.name} has no rows. Check that it is the right file.")
        read_by_path: Counter[int] = Counter()
        for each in report.sources:
            if not each["read"] and read_by_path[each["entry"]] != rows.max_rows_per_path:
                report.notices.append(f"{each['name']} has no rows.")
            read_by_path[each["entry"]] += each["read"]
        for source in rows.sources[len(report.sources) :]:
            report.notices.append(f"data.max_rows={rows.max_rows} is reached before {source.name}.")
        report.notices += report.describe_findings()
        return report

    def _doubts_about_settings(self) -> Iterator[str]:
        trains_empty_reasoning = self._rows.config.train_empty_reasoning
        if not (trains_empty_reasoning or self._encoder.template.trains_empty_reasoning):
            yield (
                "data.train_empty_reasoning=false has no effect. It counts under a chat template "
                "that begins an answer with an empty thinking block, as Qwen3's does."
            )
        if self._tokenizer.backend.split_special_tokens:
            yield (
                "The tokenizer has split_special_tokens=true, so stop tokens are trained as "
                "ordinary text, and the model will not learn to stop. Set it to false in the "
                "model's tokenizer_config.json."
            )
