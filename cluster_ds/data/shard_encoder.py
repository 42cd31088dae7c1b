"""Turns a shard's raw rows into tokens, and counts the rows that it skips."""

import gc
import itertools
import os
import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cluster_ds.config import DataConfig
from cluster_ds.data.examples import Example, Examples
from cluster_ds.data.read_report import ReadReport
from cluster_ds.data.row_contents import content_line
from cluster_ds.data.rows.conversation import Conversation, Pretokenised
from cluster_ds.data.rows.raw_row import RawRow
from cluster_ds.data.rows.schemas import ParsedRow, SchemaReader
from cluster_ds.data.shards import Shard
from cluster_ds.data.templates.rendered import Refused, Rendered, Unrenderable
from cluster_ds.data.templates.template import Template
from cluster_ds.data.tokenizer import Tokenizer, Tokens, as_tokens
from cluster_ds.data.truncation import Truncation
from cluster_ds.errors import UserError

_DEFAULT_MAX_LENGTH = 2048
_BATCH_CHARACTERS = 2**22  # tokenised at once; offsets take some 100 bytes a token
_TOO_LONG = "no token of its response lies within data.max_length"
_ALL_TRAINED = "data.train_on_prompt=true also trains the turns or tokens that the row leaves out"


def longest_allowed(config: DataConfig, context_length: int | None) -> int:
    return min(filter(None, (config.max_length or _DEFAULT_MAX_LENGTH, context_length)))


@dataclass
class SourceNotes:
    """What some rows of a source show of its columns."""

    seen: dict[str, str] = field(default_factory=dict)  # normalised name to original name
    used: list[str] = field(default_factory=list)
    shapes: list[str] = field(default_factory=list)
    warned: dict[str, str] = field(default_factory=dict)  # each cause's warning


class EncodedShard(NamedTuple):
    source: int
    examples: Examples  # their rows are numbered within the source
    hashes: np.ndarray
    categories: list[str]
    contents: bytes  # Zstandard: a line of JSON for every row that was read
    report: ReadReport
    notes: SourceNotes


class ShardEncoder:
    """Tokenises for one tokenizer, template and maximum length. It uses a single core."""

    def __init__(self, settings: DataConfig, tokenizer: Tokenizer) -> None:
        self._settings, self._tokenizer = settings, tokenizer
        self.max_length = longest_allowed(settings, tokenizer.context_length)

    @cached_property
    def template(self) -> Template:
        return Template(self._settings, self._tokenizer.backend)

    def empty_report(self) -> ReadReport:
        name, prompt, text = self.template.name, self.template.prompt, self.template.text
        return ReadReport(name, prompt, text, truncation=Truncation(self.max_length))

    def __call__(self, shard: Shard) -> EncodedShard:
        with _without_tokenizer_threads(), _without_collections():
            return self._encode_shard(shard)

    def _encode_shard(self, shard: Shard) -> EncodedShard:
        self.template.set_date(shard.date)
        schemas: SchemaReader = pickle.loads(shard.schemas)
        report = replace(self.empty_report(), notices=shard.notices)
        counts, parsed, contents, questions = report.counts, [], [], set()
        shapes: dict[str, None] = {}  # an ordered set
        records = map(RawRow, shard.columns, shard.locations)
        for number, record in enumerate(records, shard.first_row):
            row = schemas.read(record)
            contents.append(content_line(row))
            report.reread += row.reread
            report.corrected += row.corrected
            if shard.unanswered and (answered := _with_stand_in(row.content, shard.unanswered)):
                row = replace(row, content=answered)
                questions.add(number)
            content = self._render(row, record.location, report)
            if isinstance(content, str):
                report.add_skipped(content, [number - shard.first_row])
            else:
                parsed.append((number, row.category, content))
                shapes[str(row.schema)] = None

        encoded = self._encode([content for _, _, content in parsed])
        kept, categories = [], []
        for (number, category, _), sequences in zip(parsed, encoded, strict=True):
            fitted, is_truncated = self._tokenizer.fit(sequences, self.max_length)
            # Plain text is divided and loses nothing, so it counts by its parts.
            report.truncation.add([mask for _, mask in (sequences if is_truncated else fitted)])
            if fitted and number in questions:
                fitted[-1] = _before_last_response(fitted[-1])
            if fitted:
                kept.append(Example.of(number, fitted))
                categories.append(category)
                counts.truncated += is_truncated
                counts.sequences += len(fitted)
            else:
                report.add_skipped(_TOO_LONG, [number - shard.first_row])
        counts.read, counts.usable = len(shard.columns), len(kept)
        counts.skipped_no_response = len(parsed) - len(kept)
        examples = Examples.of(kept)
        report.largest_token = int(examples.input_ids.max(initial=0))
        notes = SourceNotes(schemas.seen, sorted(schemas.used), list(shapes), schemas.warned)
        compressed = pa.compress("".join(contents).encode(), "zstd", asbytes=True)
        hashes = examples.row_hashes()
        return EncodedShard(shard.source, examples, hashes, categories, compressed, report, notes)

    def _render(
        self, row: ParsedRow, location: str, report: ReadReport
    ) -> list[Rendered] | Pretokenised | str:
        """Applies the template. A skipped row is counted in `report`, and gives the reason."""
        counts = report.counts
        if row.is_bad:
            counts.skipped_by_verdict += 1
            return "data.columns.verdict does not mark its answer as good"
        if self._settings.train_on_prompt and _has_untrained_answers(row.content):
            report.add_finding(_ALL_TRAINED, location)
        if isinstance(row.content, Pretokenised):
            self._require_known_ids(row.content, location)
            return row.content
        warnings: list[str] = []
        try:
            sequences = [] if row.content is None else self.template.render(row.content, warnings)
        except Refused as error:
            counts.skipped_by_template += 1
            report.add_finding(f"skipped, because the chat template refuses it: {error}", location)
            return f"the chat template refuses it: {error}"
        except Unrenderable as error:
            counts.skipped_incomplete += 1
            report.add_finding(f"skipped, because {error}", location)
            return str(error)
        for warning in dict.fromkeys(warnings):
            report.add_finding(warning, location)
        counts.skipped_empty += not sequences
        if not self._settings.train_empty_reasoning:
            sequences = list(map(self.template.without_empty_reasoning, sequences))
        return sequences or "it has no prompt or no response"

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
            self._tokenizer.encode([text for _, text in batch], self.max_length)
            for _, batch in batches
        )
        for row in rows:
            if isinstance(row, Pretokenised):
                yield list(itertools.starmap(as_tokens, row.sequences))
            else:
                yield [tokens for _ in row for tokens in next(encoded)]


@contextmanager
def _without_collections() -> Iterator[None]:
    """A shard's objects live long enough to set off passes over all the libraries' objects."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


@contextmanager
def _without_tokenizer_threads() -> Iterator[None]:
    """Keeps the `tokenizers` library to one core. Its threads would also not survive a fork."""
    name = "TOKENIZERS_PARALLELISM"
    earlier, os.environ[name] = os.environ.get(name), "false"
    try:
        yield
    finally:
        del os.environ[name]
        if earlier is not None:
            os.environ[name] = earlier


def _has_untrained_answers(content: object) -> bool:
    if isinstance(content, Pretokenised):
        return not all(all(mask[1:]) for _, mask in content.sequences)
    if isinstance(content, Conversation):
        answers = [m for m in content.messages if m["role"] == "assistant" and m["content"]]
        return len(content.trained) < len(answers)
    return False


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
