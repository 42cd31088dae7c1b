"""Reads, tokenises and splits a job's data, counting what is left out."""

from dataclasses import dataclass, field

import numpy as np

from cluster_ds.config import DataConfig
from cluster_ds.console import log, printable, progress
from cluster_ds.data.examples import Example, Examples
from cluster_ds.data.shapes import recognise
from cluster_ds.data.sources import BUILT_IN, read_records
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.errors import UserError

_DEFAULT_MAX_LENGTH = 2048
_TOKENISE_AT_ONCE = 1000


@dataclass
class Counts:
    read: int = 0
    usable: int = 0
    skipped_empty: int = 0
    skipped_no_response: int = 0
    truncated: int = 0

    def __str__(self) -> str:
        return (
            f"{self.read:,} rows read, {self.usable:,} usable ({self.truncated:,} truncated); "
            f"skipped {self.skipped_empty:,} empty and {self.skipped_no_response:,} with no "
            "response token left after truncation"
        )


@dataclass(frozen=True)
class Source:
    name: str
    shape: str
    examples: Examples
    counts: Counts = field(default_factory=Counts)


@dataclass(frozen=True)
class Data:
    pool: Examples  # what selection chooses from
    held_out: Examples
    counts: Counts


def load_data(config: DataConfig, tokenizer: Tokenizer) -> Data:
    source = load_source(config.path, config.max_rows, config, tokenizer)
    if config.eval_path:
        pool = source.examples
        held_out = load_source(config.eval_path, None, config, tokenizer).examples
    else:
        pool, held_out = _set_aside(source.examples, config.holdout, config.holdout_seed)
    log.info(f"{len(pool):,} rows to select from, and {len(held_out):,} held out.")
    return Data(pool, held_out, source.counts)


def load_source(
    path: str | None, max_rows: int | None, config: DataConfig, tokenizer: Tokenizer
) -> Source:
    name = path or BUILT_IN
    max_length = _max_length(config.max_length, tokenizer.context)
    records = list(read_records(path, max_rows, config.encoding))
    if not records:
        raise UserError(f"{name} has no rows. Check that it is the right file.")
    shape = recognise(records, config.columns, name)
    rows = [(n, row) for n, row in enumerate(map(shape.read, records)) if not row.is_empty]
    counts = Counts(read=len(records), skipped_empty=len(records) - len(rows))

    examples = []
    with progress("Tokenising", len(rows), "rows", delay=2) as bar:
        for start in range(0, len(rows), _TOKENISE_AT_ONCE):
            numbers, batch = zip(*rows[start : start + _TOKENISE_AT_ONCE], strict=True)
            for number, (input_ids, trained) in zip(numbers, tokenizer.encode(batch), strict=True):
                if trained[:max_length].any():
                    examples.append(Example(number, input_ids[:max_length], trained[:max_length]))
                    counts.truncated += len(input_ids) > max_length
                else:
                    counts.skipped_no_response += 1
            bar.update(len(batch))
    counts.usable = len(examples)
    if not examples:
        fix = "Raise data.max_length" if rows else "Check data.columns.*"
        raise UserError(f"{name} has nothing to train on: {counts}. {fix}.")
    log.info(printable(f"{name}: {counts}."))
    return Source(name, str(shape), Examples.of(examples), counts)


def _max_length(asked: int | None, context: int | None) -> int:
    if asked and context and asked > context:
        log.warning(f"data.max_length={asked} is above the model's context; using {context}.")
    return min(length for length in (asked or _DEFAULT_MAX_LENGTH, context) if length)


def _set_aside(examples: Examples, share: float, seed: int) -> tuple[Examples, Examples]:
    count = min(max(1, round(share * len(examples))), len(examples) - 1) if share else 0
    held = np.zeros(len(examples), dtype=bool)
    held[np.random.default_rng(seed).permutation(len(examples))[:count]] = True
    return examples.take(~held), examples.take(held)
