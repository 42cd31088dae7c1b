"""Reads sources, tokenises their rows into the token cache, and counts the rows it skips."""

import itertools
import json
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, replace
from datetime import datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import xxhash

from cluster_ds.config import Config, DataConfig
from cluster_ds.console import log, progress
from cluster_ds.data import token_cache
from cluster_ds.data.cache_entries import TOKENS, EntryInUse, describe_sources
from cluster_ds.data.examples import Example
from cluster_ds.data.rows.conversation import Conversation, Pretokenised
from cluster_ds.data.rows.raw_row import RawRow, ReadContext, require_within_limits
from cluster_ds.data.rows.schemas import ParsedRow, SchemaReader
from cluster_ds.data.sources.find import DataSource, find_sources
from cluster_ds.data.sources.splits import Split
from cluster_ds.data.templates.rendered import Refused, Rendered, Unrenderable
from cluster_ds.data.templates.template import Template
from cluster_ds.data.token_cache import ReadReport, TokenCacheEntry
from cluster_ds.data.tokenizer import Tokenizer, Tokens, as_tokens
from cluster_ds.data.truncation import Truncation
from cluster_ds.errors import UserError
from cluster_ds.files import cache_errors_as_user_errors, file_lock, remove_tmp_files

_DEFAULT_MAX_LENGTH = 2048
_BATCH_ROWS = 1000
_BATCH_CHARACTERS = 2**22  # tokenised at once; offsets take some 100 bytes a token
_REASONS_LISTED = 10
# Every other key of `data` is in an entry's key as it is, so that a new one is never forgotten.
_NOT_IN_KEY = {"weights", "holdout", "holdout_seed", "max_skipped"}
_NOT_IN_KEY |= {"drop", "drop_rows", "keep_rows"}
# These are in it by what they come to.
_NOT_IN_KEY |= {"path", "eval_path", "split", "eval_split", "subset", "revision", "max_rows"}
_NOT_IN_KEY |= {"template", "max_length"}


def longest_allowed(config: DataConfig, context_length: int | None) -> int:
    return min(filter(None, (config.max_length or _DEFAULT_MAX_LENGTH, context_length)))


def warn_if_above_context(config: DataConfig, context_length: int | None) -> None:
    if config.max_length and context_length and config.max_length > context_length:
        log.warning(
            f"data.max_length={config.max_length} is above the model's context; using "
            f"{context_length}."
        )


class _SourcesState(NamedTuple):
    hashes: list[tuple[str, int, str]]  # each source's name, entry and content hash
    times_modified: list[int]  # these show an edit that has been undone since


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

    def state(self) -> _SourcesState:
        files = (Path(source.name) for source in self.sources)
        times = [file.stat().st_mtime_ns for file in files if file.is_file()]
        hashes = [(source.name, source.entry, source.content_hash()) for source in self.sources]
        return _SourcesState(hashes, times)

    def open(
        self, source: DataSource, notices: list[str], needs_responses: bool = True
    ) -> tuple[Iterator[RawRow], SchemaReader]:
        """Returns the source's raw rows, and the reader that interprets their columns."""
        schemas = SchemaReader(self.config.columns, notices, needs_responses)
        context = ReadContext(schemas.recognises, self.split.choose, self.config.encoding, notices)
        return source.read(context), schemas


class _ChangedWhileRead(Exception):
    """The tokens may be those of other content than the entry's key stands for."""


class _Findings:
    """Counts the rows that share a reason for being skipped, or a warning."""

    def __init__(self) -> None:
        self._counts: Counter[tuple[str, str]] = Counter()
        self._first: dict[tuple[str, str], str] = {}

    def add(self, outcome: str, reason: str, location: str) -> None:
        self._counts[outcome, reason] += 1
        self._first.setdefault((outcome, reason), location)

    def notices(self) -> list[str]:
        lines = []
        for (outcome, reason), count in self._counts.most_common(_REASONS_LISTED):
            others = f" and {count - 1:,} more" if count > 1 else ""
            lines.append(f"{self._first[outcome, reason]}{others}: {outcome}{reason}.")
        if (more := len(self._counts) - _REASONS_LISTED) > 0:
            lines.append(f"There are {more:,} more reasons, which fewer rows have.")
        return lines


class Preprocessor:
    """Builds token cache entries for one tokenizer, template and maximum length."""

    def __init__(self, config: Config, tokenizer: Tokenizer) -> None:
        self._cache = config.cache_folder() / TOKENS
        self._model_name = config.model.name
        self._trains_empty_reasoning = config.data.train_empty_reasoning
        self._tokenizer = tokenizer
        self._template = Template(config.data, tokenizer.backend)
        self._max_length = longest_allowed(config.data, tokenizer.context_length)

    def prepare(self, rows: SourceRows) -> TokenCacheEntry:
        """Returns the cache entry for `rows`, building it if missing or damaged."""
        for _ in range(2):
            with suppress(_ChangedWhileRead):
                return self._open_or_build(rows)
        raise UserError(
            f"{rows.name} keeps changing while it is read. Wait until it is done, or give a copy."
        )

    def _open_or_build(self, rows: SourceRows) -> TokenCacheEntry:
        state = rows.state()
        folder = self._folder(rows, state.hashes)
        in_use = EntryInUse(folder, f"{rows.name}, for {self._model_name}")
        if (entry := TokenCacheEntry.open(folder)) is None:
            with (
                cache_errors_as_user_errors(self._cache),
                file_lock(folder.with_suffix(".lock"), "tokenising the same rows"),
            ):
                if TokenCacheEntry.open(folder) is None:  # another job may have just built it
                    self._build(rows, folder, state)
            entry = TokenCacheEntry.open(folder)
        assert entry
        in_use.for_life_of(entry.examples.input_ids)
        return entry

    def _folder(self, rows: SourceRows, hashes: list[tuple[str, int, str]]) -> Path:
        template, tokenizer = self._template, self._tokenizer
        key_parts = [
            [hashes, rows.split.name, rows.split.held_out, rows.max_rows],
            {key: value for key, value in asdict(rows.config).items() if key not in _NOT_IN_KEY},
            [template.name, template.text, template.definition, self._max_length],
            [tokenizer.definition, tokenizer.settings],
            [version("transformers"), version("tokenizers")],
        ]
        if rows.split.is_target:  # an entry holds its warnings, and a target gets others
            key_parts.append(["target", rows.unanswered] if rows.unanswered else ["target"])
        return self._cache / _entry_name(token_cache.FORMAT_VERSION, key_parts)

    def _date_of_format_2(self, rows: SourceRows, state: _SourcesState) -> datetime | None:
        """Returns when an earlier release tokenised these rows, if its entry is still there.

        Some templates write the date, and a run that it stopped resumes only with the same tokens.
        """
        columns, template = asdict(rows.config.columns), self._template
        key_parts = [
            state.hashes,
            [rows.split.name, rows.split.held_out, rows.max_rows, rows.config.encoding],
            {part: name for part, name in columns.items() if part not in ("choices", "verdict")},
            [template.name, template.definition, self._max_length],
            [self._tokenizer.definition, version("transformers")],
        ]
        checksum = self._cache / _entry_name(2, key_parts) / "checksum"
        return datetime.fromtimestamp(checksum.stat().st_mtime) if checksum.exists() else None

    def _build(self, rows: SourceRows, folder: Path, state: _SourcesState) -> None:
        if folder.exists():
            log.warning(f"{folder} is damaged, and is rebuilt.")
        remove_tmp_files(self._cache, folder.name)
        if date := self._date_of_format_2(rows, state):
            self._template.set_date(date)
        report = ReadReport(self._template.name, self._template.prompt, self._template.text)
        report.truncation = Truncation(self._max_length)
        if not rows.split.held_out:  # once for a job is enough
            report.notices += self._doubts_about_settings()
        with (
            token_cache.write_entry(folder, report) as writer,
            progress("Tokenising", None, "rows", 2) as bar,
        ):
            findings = _Findings()
            for source in rows.sources:
                for count in self._tokenise_source(source, rows, report, findings, writer):
                    bar.update(count)
            report.notices += findings.notices()
            if rows.state() != state:
                log.warning(f"{rows.name} changed while it was read, so those tokens are dropped.")
                raise _ChangedWhileRead

    def _doubts_about_settings(self) -> Iterator[str]:
        if not (self._trains_empty_reasoning or self._template.trains_empty_reasoning):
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

    def _tokenise_source(
        self,
        source: DataSource,
        rows: SourceRows,
        report: ReadReport,
        findings: _Findings,
        writer: token_cache.EntryWriter,
    ) -> Iterator[int]:
        """Tokenises one source, and yields the size of each batch for the progress bar."""
        counts, first_row, usable = report.counts, report.counts.read, report.counts.usable
        if first_row == rows.max_rows:
            report.notices.append(f"data.max_rows={first_row} is reached before {source.name}.")
            return
        records, schemas = rows.open(source, report.notices, not rows.unanswered)
        if rows.unanswered == "prompt" and source.is_text_file:
            records = _lines_of(records)
        records = itertools.islice(records, rows.max_rows and rows.max_rows - first_row)
        seen_schemas: dict[str, None] = {}  # an ordered set
        while batch := list(itertools.islice(map(_checked, records), _BATCH_ROWS)):
            if counts.read == first_row:
                schemas.infer_schemas(batch, source.name)
            parsed, questions = [], set()
            for number, record in enumerate(batch, counts.read):
                row = schemas.read(record)
                report.digest = _extend_hash(report.digest, row)
                report.reread += row.reread
                report.corrected += row.corrected
                if rows.unanswered and (answered := _with_stand_in(row.content, rows.unanswered)):
                    row = replace(row, content=answered)
                    questions.add(number)
                if content := self._render(row, record.location, report, findings):
                    parsed.append((number, row.category, content))
                    seen_schemas[str(row.schema)] = None
            counts.read += len(batch)

            kept = []
            encoded = self._encode([content for _, _, content in parsed])
            for (number, category, _), sequences in zip(parsed, encoded, strict=True):
                fitted, is_truncated = self._tokenizer.fit(sequences, self._max_length)
                # Plain text is divided and loses nothing, so it counts by its parts.
                report.truncation.add([mask for _, mask in (sequences if is_truncated else fitted)])
                if fitted and number in questions:
                    fitted[-1] = _before_last_response(fitted[-1])
                if fitted:
                    kept.append(
                        (Example.of(number, fitted), source.name, number - first_row, category)
                    )
                    counts.truncated += is_truncated
                    counts.sequences += len(fitted)
            counts.skipped_no_response += len(parsed) - len(kept)
            counts.usable += len(kept)
            writer.add(kept)
            yield len(batch)

        if counts.read == first_row:
            if len(rows.sources) == 1:
                raise UserError(f"{source.name} has no rows. Check that it is the right file.")
            report.notices.append(f"{source.name} has no rows.")
        report.columns += [name for name in schemas.columns() if name not in report.columns]
        totals = {"read": counts.read - first_row, "usable": counts.usable - usable}
        columns = {"shapes": list(seen_schemas), "unused": schemas.unused_columns()}
        report.sources.append({"name": source.name, "entry": source.entry, **columns, **totals})

    def _render(
        self, row: ParsedRow, location: str, report: ReadReport, findings: _Findings
    ) -> list[Rendered] | Pretokenised | None:
        """Applies the template to `row`. A skipped row is counted in `report`, and gives None."""
        counts = report.counts
        if row.is_bad:
            counts.skipped_by_verdict += 1
            return None
        if isinstance(row.content, Pretokenised):
            self._require_known_ids(row.content, location)
            return row.content
        warnings: list[str] = []
        try:
            sequences = [] if row.content is None else self._template.render(row.content, warnings)
        except Refused as error:
            counts.skipped_by_template += 1
            findings.add("skipped, because the chat template refuses it: ", str(error), location)
            return None
        except Unrenderable as error:
            counts.skipped_incomplete += 1
            findings.add("skipped, because ", str(error), location)
            return None
        for warning in dict.fromkeys(warnings):
            findings.add("", warning, location)
        counts.skipped_empty += not sequences
        if not self._trains_empty_reasoning:
            sequences = list(map(self._template.without_empty_reasoning, sequences))
        return sequences or None

    def _require_known_ids(self, row: Pretokenised, location: str) -> None:
        """An id beyond the vocabulary shows that another tokenizer made the row."""
        largest = max(max(ids, default=0) for ids, _ in row.sequences)
        if largest >= (size := self._tokenizer.vocabulary_size):
            raise UserError(
                f"{location}: the token id {largest:,} is beyond the {size:,} tokens of this "
                "model's tokenizer. Tokenise the rows with that tokenizer, or give their text."
            )

    def _encode(self, rows: list[list[Rendered] | Pretokenised]) -> Iterator[list[Tokens]]:
        """Yields each row's sequences. Texts are tokenised in batches of bounded size."""
        texts = [text for row in rows if isinstance(row, list) for text in row]
        sizes = itertools.accumulate(len(text.text) for text in texts)
        batches = itertools.groupby(
            zip(sizes, texts, strict=True), lambda p: p[0] // _BATCH_CHARACTERS
        )
        encoded = itertools.chain.from_iterable(
            self._tokenizer.encode([text for _, text in batch], self._max_length)
            for _, batch in batches
        )
        for row in rows:
            if isinstance(row, Pretokenised):
                yield list(itertools.starmap(as_tokens, row.sequences))
            else:
                yield [tokens for _ in row for tokens in next(encoded)]


def _entry_name(format_version: int, key_parts: list[Any]) -> str:
    return f"v{format_version}-{xxhash.xxh3_128_hexdigest(json.dumps(key_parts).encode())}"


def _lines_of(records: Iterator[RawRow]) -> Iterator[RawRow]:
    for record in records:
        if record.columns.keys() == {"text"}:
            lines = filter(str.strip, record.columns["text"].split("\n"))
            yield from (RawRow({"text": line}, record.location) for line in lines)
        else:  # the file holds another format than its name says
            yield record


def _with_stand_in(content: object, text_is: str) -> Conversation | None:
    """Gives a row that lacks its last answer a made-up one, so that any template can render it."""
    if isinstance(content, str) and text_is == "prompt":
        content = Conversation([{"role": "user", "content": content}])
    if not isinstance(content, Conversation) or len(content.messages) - 1 in content.trained:
        return None
    row = replace(content, messages=list(content.messages), trained=list(content.trained))
    if row.messages[-1]["role"] == "assistant":  # it is empty
        row.messages.pop()
    row.add("assistant", "a")
    return row


def _before_last_response(sequence: Tokens) -> Tokens:
    end = Example(0, *sequence).responses[-1].start
    return sequence[0][:end], sequence[1][:end]


def _checked(record: RawRow) -> RawRow:
    require_within_limits(record.columns, record.location)
    return record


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
            *([conversation.variables] if conversation.variables else []),
        ]
    elif isinstance(row.content, Pretokenised):
        content = row.content.sequences
    return xxhash.xxh3_128_hexdigest((previous_hash + json.dumps(content, default=str)).encode())
