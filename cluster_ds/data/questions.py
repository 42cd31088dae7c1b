"""Reads rows that are to be answered, and gives them the context that training would."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cluster_ds.config import DataConfig
from cluster_ds.data.examples import Example
from cluster_ds.data.rows.conversation import Conversation, Message
from cluster_ds.data.source_rows import RowLimit, SourceRows
from cluster_ds.data.sources.find import DataSource
from cluster_ds.data.templates.rendered import Unrenderable
from cluster_ds.data.templates.template import Template
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.errors import UserError

_ROWS_TO_INFER_FROM = 1000


class Question(NamedTuple):
    location: str
    conversation: Conversation | None  # ends before the turn to answer; None if it has no prompt
    reference: Message | None = None  # the row's own last turn, if that is the assistant's


def read_questions(
    settings: DataConfig, notices: list[str], columns: list[str]
) -> Iterator[Question]:
    """Yields a question for each row of `data.path`. It fills in `notices` and `columns`."""
    rows = SourceRows(settings)

    def questions_in(source: DataSource) -> Iterator[Question]:
        records, schemas = rows.open(source, notices, needs_responses=False)
        if not (first := list(itertools.islice(records, _ROWS_TO_INFER_FROM))):
            raise UserError(f"{source.name} has no rows. Check that it is the right file.")
        schemas.infer_schemas(first, source.name)
        columns.extend(schemas.seen.values())
        for record in itertools.chain(first, records):
            row = schemas.read(record)
            content = row.content
            if source.is_text_file and isinstance(content, str):  # a document, to training
                lines = filter(str.strip, content.split("\n"))
                yield from (_question(record.location, line) for line in lines)
            elif row.is_bad:  # its question stands, but its answer is no reference
                yield _question(record.location, content)._replace(reference=None)
            else:
                yield _question(record.location, content)

    limit = RowLimit(rows)
    return (q for each in limit.sources(rows.sources) for q in limit.take(each, questions_in(each)))


def context_of(conversation: Conversation, template: Template, tokenizer: Tokenizer) -> np.ndarray:
    """Returns the tokens that the next assistant turn follows. Raises `Unrenderable`."""
    row = replace(conversation, messages=list(conversation.messages), trained=[])
    row.add("assistant", "a")
    rendered = template.render(row)[-1]
    example = Example(0, *next(tokenizer.encode([rendered], len(rendered.text) + 1))[-1])
    if not example.responses or not rendered.spans[-1][0]:
        raise Unrenderable("it has no prompt")
    return example.input_ids[: example.responses[-1].start]


def _question(location: str, content: object) -> Question:
    if isinstance(content, str):
        return Question(location, Conversation([{"role": "user", "content": content}]))
    if not isinstance(content, Conversation):
        return Question(location, None)
    *earlier, last = content.messages
    if last["role"] != "assistant":
        return Question(location, content)
    return Question(location, replace(content, messages=earlier), last)
