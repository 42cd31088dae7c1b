"""Decides which sources share a token cache entry, and names it by all that it depends on."""

import itertools
import json
from collections.abc import Collection, Sequence
from dataclasses import asdict
from datetime import datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import xxhash

from cluster_ds.config.fields import for_cache_key
from cluster_ds.data.shard_encoder import ShardEncoder
from cluster_ds.data.source_rows import SourceRows
from cluster_ds.data.sources.find import DataSource
from cluster_ds.data.token_cache import FORMAT_VERSION
from cluster_ds.data.tokenizer import Tokenizer

# Every other key of `data` is in an entry's key as it is, so that a new one is never forgotten.
_NOT_IN_KEY = {"weights", "holdout", "holdout_seed", "holdout_by", "max_skipped", "processes"}
_NOT_IN_KEY |= {"drop", "drop_rows", "keep_rows"}
# These are in it by what they come to.
_NOT_IN_KEY |= {"path", "eval_path", "split", "eval_split", "subset", "revision", "max_rows"}
_NOT_IN_KEY |= {"max_rows_per_path", "template", "max_length"}
_MOST_ENTRIES = 128  # roughly; a job holds a file open for each


def group_sources(rows: SourceRows, whole_paths: Collection[int]) -> list[list[DataSource]]:
    """Returns the sources of each entry. Each of `whole_paths` gets one entry for all its sources.

    Very many files share entries. Their names decide where one ends, so that a new file changes
    only its own.
    """
    if rows.max_rows or rows.max_rows_per_path:  # what is read depends on earlier sources
        return [rows.sources]
    per_entry = 2 ** ((len(rows.sources) - 1) // _MOST_ENTRIES).bit_length()
    groups = [[rows.sources[0]]]
    for last, source in itertools.pairwise(rows.sources):
        if last.entry in whole_paths or source.entry in whole_paths:
            is_new = last.entry != source.entry
        else:
            is_new = xxhash.xxh3_64_intdigest(json.dumps(source.name).encode()) % per_entry == 0
        if is_new:
            groups.append([])
        groups[-1].append(source)
    return groups


def source_state(source: DataSource) -> tuple[str, list[int]]:
    """Returns its content's hash, and its times, which show an edit that has been undone since."""
    return source.content_hash(), [file.stat().st_mtime_ns for file in source.files]


class EntryKeys:
    """Hashes the sources of `rows` as they are now, and gives the folders of their entries."""

    def __init__(
        self, cache: Path, rows: SourceRows, encoder: ShardEncoder, tokenizer: Tokenizer
    ) -> None:
        self._cache, self._rows, self._encoder, self._tokenizer = cache, rows, encoder, tokenizer
        self._states = {id(source): source_state(source) for source in rows.sources}
        template = encoder.template
        self._settings: list[Any] = [
            {k: v for k, v in for_cache_key(rows.config).items() if k not in _NOT_IN_KEY},
            [template.name, template.text, template.definition, encoder.max_length],
            [tokenizer.definition, tokenizer.settings],
            [version("transformers"), version("tokenizers")],
        ]
        if rows.split.is_target:  # an entry holds its warnings, and a target gets others
            self._settings.append(["target", rows.unanswered] if rows.unanswered else ["target"])
        self._reading = [rows.split.name, rows.split.held_out, rows.max_rows]
        if rows.max_rows_per_path:
            self._reading.append(rows.max_rows_per_path)
        self._settings_hash = _hash(self._settings)

    def folder(self, sources: Sequence[DataSource]) -> Path:
        parts = [self._hashes(sources), self._reading, self._settings_hash]
        return self._cache / f"v{FORMAT_VERSION}-{_hash(parts)}"

    def has_changed(self, sources: Sequence[DataSource]) -> bool:
        return any(source_state(source) != self._states[id(source)] for source in sources)

    @property
    def folder_of_format_3(self) -> Path:
        """An entry of that format holds all the sources, and its tokens are today's."""
        parts = [[self._hashes(self._rows.sources), *self._reading], *self._settings]
        return self._cache / f"v3-{_hash(parts)}"

    def date_of_format_2(self) -> datetime | None:
        """Returns when an earlier release tokenised these rows, if its entry is still there.

        Some templates write the date, and a run that it stopped resumes only with the same tokens.
        """
        rows, template = self._rows, self._encoder.template
        columns = asdict(rows.config.columns)
        parts = [
            self._hashes(rows.sources),
            [*self._reading, rows.config.encoding],
            {part: name for part, name in columns.items() if part not in ("choices", "verdict")},
            [template.name, template.definition, self._encoder.max_length],
            [self._tokenizer.definition, version("transformers")],
        ]
        checksum = self._cache / f"v2-{_hash(parts)}" / "checksum"
        return datetime.fromtimestamp(checksum.stat().st_mtime) if checksum.exists() else None

    def _hashes(self, sources: Sequence[DataSource]) -> list[tuple[str, int, str]]:
        first = sources[0].entry
        return [(each.name, each.entry - first, self._states[id(each)][0]) for each in sources]


def _hash(parts: list[Any]) -> str:
    return xxhash.xxh3_128_hexdigest(json.dumps(parts).encode())
