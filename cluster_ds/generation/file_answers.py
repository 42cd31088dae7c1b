"""Answers the rows of a file in batches, and writes a line of JSON for each."""

import codecs
import json
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TextIO

import numpy as np

from cluster_ds.config import Config, DataConfig, with_overrides
from cluster_ds.console import log, progress
from cluster_ds.data.questions import Question, read_questions
from cluster_ds.data.rows.schemas import require_named_columns
from cluster_ds.data.templates.rendered import Unrenderable
from cluster_ds.generation.assistant import Assistant, hash_of, without_joining_space
from cluster_ds.generation.output_file import Record, open_answers

_BATCHES_AT_ONCE = 16  # rows are sorted by length within this many, and then written


def answer_file(model: Assistant, data: DataConfig, shared: dict[str, Any], stdout: TextIO) -> None:
    notices: list[str] = []
    columns: list[str] = []
    # Read every row first, so that a fault in the file cannot cost hours of answers.
    questions = list(read_questions(data, notices, columns))
    require_named_columns(with_overrides(Config(), shared).data.columns, columns, False)
    for notice in notices:
        log.warning(notice)
    settings, size = model.settings, _BATCHES_AT_ONCE * model.settings.batch_size
    with _output(model, questions, stdout) as (file, written):
        if done := len(written):
            log.info(f"Going on after the {done:,} rows that {settings.output} has.")
        generate = model.generator
        # Escapes keep the lines valid JSON in any encoding, and keep text from driving a terminal.
        escapes = file.isatty() or codecs.lookup(file.encoding).name != "utf-8"
        with progress("Answering", len(questions), "rows", done=done) as bar:
            for start in range(done, len(questions), size):
                model.seed_from_row(start)
                records, contexts = _prepare(model, questions[start : start + size], start)
                answers = generate(
                    list(contexts.values()),
                    settings.max_new_tokens,
                    settings.batch_size,
                    bar.update,
                )
                for index, (text, stopped) in zip(contexts, answers, strict=True):
                    records[index] |= {"answer": without_joining_space(text), "stopped": stopped}
                written += records
                file.writelines(json.dumps(r, ensure_ascii=escapes) + "\n" for r in records)
                file.flush()
    if skipped := [record["error"] for record in written if "error" in record]:
        log.warning(f"{len(skipped):,} rows have no answer. The first is at {skipped[0]}.")
    if cut_off := sum(record.get("stopped") is False for record in written):
        log.warning(f"{cut_off:,} answers did not stop within {settings.max_new_tokens} tokens.")
    if settings.output:
        log.info(f"The answers are in {settings.output}")


def _prepare(
    model: Assistant, questions: list[Question], first_row: int
) -> tuple[list[Record], dict[int, np.ndarray]]:
    """Returns a record for each question, and the context of each that can be answered."""
    records, contexts = [], {}
    for index, (location, conversation, reference) in enumerate(questions):
        messages = conversation.messages if conversation else []
        asked = [message["content"] for message in messages if message["role"] == "user"]
        record = {"row": first_row + index, "prompt": asked[-1] if asked else None, "answer": None}
        if conversation and conversation.input:
            record["input"] = conversation.input
        if reference and reference["content"]:
            record["reference"] = reference["content"]
        try:
            if conversation is None:
                raise Unrenderable("it has no prompt")
            contexts[index] = model.context(conversation)
        except Unrenderable as error:
            record["error"] = f"{location}: {error}"
        records.append(record)
    return records, contexts


def _output(
    model: Assistant, questions: list[Question], stdout: TextIO
) -> AbstractContextManager[tuple[TextIO, list[Record]]]:
    """Opens where the answers go, and gives the records that are there already."""
    if model.settings.output is None:
        return nullcontext((stdout, []))
    rows = hash_of([(question.conversation, question.reference) for question in questions])
    hashes = {**model.hashes(), "the rows of data.path": rows}
    return open_answers(model.settings.output, model.answer_settings(), hashes)
