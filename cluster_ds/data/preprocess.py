"""Reads sources, tokenises their rows into the token cache, and counts the rows it skips."""

import itertools
import json
from collections.abc import Iterator
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path

import xxhash

from cluster_ds.config import Config, DataConfig
from cluster_ds.console import log, progress
from cluster_ds.data import token_cache
from cluster_ds.data.examples import Example
from cluster_ds.data.rows.conversation import Conversation
from cluster_ds.data.rows.raw_row import RawRow, ReadContext, require_within_limits
from cluster_ds.data.rows.schemas import ParsedRow, SchemaReader
from cluster_ds.data.sources.find import DataSource, find_sources
from cluster_ds.data.sources.splits import Split
from cluster_ds.data.templates.rendered import Rendered, Unrenderable
from cluster_ds.data.templates.template import Template
from cluster_ds.data.token_cache import ReadReport, TokenCacheEntry
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.errors import UserError
from cluster_ds.files import cache_errors_as_user_errors, file_lock, remove_tmp_files

_DEFAULT_MAX_LENGTH = 2048
_BATCH_ROWS = 1000


class SourceRows:
    """The raw rows of `data.path`, or of `data.eval_path` if `held_out`."""

    def __init__(self, config: DataConfig, held_out: bool = False) -> None:
        self.config = config
        self.split = Split(config.eval_split if held_out else config.split, held_out)
        self.max_rows = None if held_out else config.max_rows
        self.sources = find_sources(
            config.eval_path if held_out else config.path, self.split, config
        )

    def records(self) -> Iterator[RawRow]:
        every = (record for source in self.sources for record in self.open(source, [])[0])
        return itertools.islice(every, self.max_rows)

    def open(self, source: DataSource, notices: list[str]) -> tuple[Iterator[RawRow], SchemaReader]:
        """Returns the source's raw rows, and the reader that interprets their columns."""
        schemas = SchemaReader(self.config.columns, notices)
        context = ReadContext(schemas.recognises, self.split.choose, self.config.encoding, notices)
        return source.read(context), schemas


class Preprocessor:
    """Builds token cache entries for one tokenizer, template and maximum length."""

    def __init__(self, config: Config, tokenizer: Tokenizer) -> None:
        self._cache = config.cache_folder() / "tokens"
        self._tokenizer = tokenizer
        self._template = Template(config.data.template, tokenizer.backend)
        requested, context_length = config.data.max_length, tokenizer.context_length
        if requested and context_length and requested > context_length:
            log.warning(
                f"data.max_length={requested} is above the model's context; using {context_length}."
            )
        self._max_length = min(filter(None, (requested or _DEFAULT_MAX_LENGTH, context_length)))

    def prepare(self, rows: SourceRows) -> Path:
        """Returns the folder of the cache entry for `rows`, building it if missing or damaged."""
        key_parts = [
            [(source.name, source.content_hash()) for source in rows.sources],
            [rows.split.name, rows.split.held_out, rows.max_rows, rows.config.encoding],
            asdict(rows.config.columns),
            [self._template.name, self._template.definition, self._max_length],
            [self._tokenizer.definition, version("transformers")],
        ]
        key = xxhash.xxh3_128_hexdigest(json.dumps(key_parts).encode())
        folder = self._cache / f"v{token_cache.FORMAT_VERSION}-{key}"
        if TokenCacheEntry.open(folder) is None:
            with (
                cache_errors_as_user_errors(self._cache),
                file_lock(folder.with_suffix(".lock"), "tokenising the same rows"),
            ):
                if TokenCacheEntry.open(folder) is None:  # another job may have just built it
                    self._build(rows, folder)
        return folder

    def _build(self, rows: SourceRows, folder: Path) -> None:
        if folder.exists():
            log.warning(f"{folder} is damaged, and is rebuilt.")
        remove_tmp_files(self._cache, folder.name)
        report = ReadReport(self._template.name, self._template.prompt, self._template.text)
        with (
            token_cache.write_entry(folder, report) as writer,
            progress("Tokenising", None, "rows", 2) as bar,
        ):
            for source in rows.sources:
                for count in self._tokenise_source(source, rows, report, writer):
                    bar.update(count)

    def _tokenise_source(
        self,
        source: DataSource,
        rows: SourceRows,
        report: ReadReport,
        writer: token_cache.EntryWriter,
    ) -> Iterator[int]:
        """Tokenises one source, and yields the size of each batch for the progress bar."""
        counts, first_row, usable = report.counts, report.counts.read, report.counts.usable
        if first_row == rows.max_rows:
            report.notices.append(f"data.max_rows={first_row} is reached before {source.name}.")
            return
        records, schemas = rows.open(source, report.notices)
        records = itertools.islice(records, rows.max_rows and rows.max_rows - first_row)
        seen_schemas: dict[str, None] = {}  # an ordered set
        while batch := list(itertools.islice(records, _BATCH_ROWS)):
            for record in batch:
                require_within_limits(record.columns, record.location)
            if counts.read == first_row:
                schemas.infer_schemas(batch, source.name)
            rendered = []
            for number, record in enumerate(batch, counts.read):
                row = schemas.read(record)
                report.digest = _extend_hash(report.digest, row)
                if text := self._render(row, record.location, report):
                    rendered.append((number, row.category, text))
                    seen_schemas[str(row.schema)] = None
            counts.read += len(batch)

            kept, limit = [], self._max_length
            texts = [text for _, _, text in rendered]
            tokens = self._tokenizer.encode(texts, limit, self._template.is_chat) if texts else ()
            for (number, category, _), (ids, trained) in zip(rendered, tokens, strict=True):
                if trained[:limit].any():
                    example = Example(number, ids[:limit], trained[:limit])
                    kept.append((example, source.name, number - first_row, category))
                    counts.truncated += len(ids) > limit
            counts.skipped_no_response += len(rendered) - len(kept)
            counts.usable += len(kept)
            writer.add(kept)
            yield len(batch)

        if counts.read == first_row:
            if len(rows.sources) == 1:
                raise UserError(f"{source.name} has no rows. Check that it is the right file.")
            report.notices.append(f"{source.name} has no rows.")
        report.columns += [name for name in schemas.columns() if name not in report.columns]
        totals = {"read": counts.read - first_row, "usable": counts.usable - usable}
        report.sources.append({"name": source.name, "shapes": list(seen_schemas), **totals})

    def _render(self, row: ParsedRow, location: str, report: ReadReport) -> Rendered | None:
        """Applies the template to `row`. A skipped row is counted in `report`, and gives None."""
        if row.content is None:
            report.counts.skipped_empty += 1
            return None
        try:
            return self._template.render(row.content)
        except Unrenderable as error:
            if not report.counts.skipped_by_template:
                report.notices.append(
                    f"{location} is the first row that the chat template cannot take: {error}. "
                    "Such rows are skipped; data.template=plain takes them all."
                )
            report.counts.skipped_by_template += 1
            return None


def _extend_hash(previous_hash: str, row: ParsedRow) -> str:
    """Adds the content of `row` to a running hash.

    Plans store the result, so the same rows must give the same hash in every release.
    """
    content: object = row.content
    if isinstance(conversation := row.content, Conversation):
        content = [
            conversation.messages,
            conversation.trained,
            conversation.input,
            conversation.tools,
        ]
    return xxhash.xxh3_128_hexdigest((previous_hash + json.dumps(content, default=str)).encode())
