"""Tokenises a job's rows with all its workers, and maps the result into each one's memory."""

import os
import tempfile
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import xxhash

from cluster_ds.config import Config
from cluster_ds.data.cache_entries import EntryInUse
from cluster_ds.data.preprocess import Preprocessor
from cluster_ds.data.read_report import ReadReport
from cluster_ds.data.row_contents import content_hashes, read_rows
from cluster_ds.data.shard_encoder import ShardEncoder
from cluster_ds.data.source_rows import SourceRows
from cluster_ds.data.token_cache import StoredEntry, TokenisedRows
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.distributed.file_transfer import broadcast_files
from cluster_ds.distributed.node_pools import Map, with_every_node
from cluster_ds.distributed.workers import Workers


def tokenise(
    config: Config,
    tokenizer: Tokenizer,
    workers: Workers,
    held_out: bool = False,
    is_target: bool = False,
    unanswered: str | None = None,
) -> TokenisedRows:
    """Returns the tokenised rows of `data.path`, or of `data.eval_path` if `held_out`.

    Rank 0 reads the sources that the cache lacks, and hands their shards to every node's processes.
    """
    encoder = ShardEncoder(config.data, tokenizer)
    in_use: list[EntryInUse] = []

    def prepare(encode_all: Map) -> tuple[list[StoredEntry], ReadReport, np.ndarray]:
        rows = SourceRows(config.data, held_out, is_target, unanswered)
        preprocessor = Preprocessor(config, tokenizer, encoder, rows)
        entries, report = preprocessor.prepare(encode_all)
        in_use.extend(preprocessor.in_use.values())
        if all(entry.has_contents for entry in entries):
            lines = (line for entry in entries for line in entry.content_lines())
        else:
            lines = (row.line for row in read_rows(rows))
        return entries, report, content_hashes(lines)

    processes = config.data.processes
    entries, report, contents = with_every_node(workers, processes, encoder, "tokenising", prepare)
    with ExitStack() as copies:  # a mapped file outlives its name
        if workers.sum(not all(entry.is_visible for entry in entries)):
            scratch = _folder_for_copies(config, workers)
            copies.callback(_remove_if_empty, scratch)
            for number, entry in enumerate(entries):
                folder = copies.enter_context(broadcast_files(entry.folder, scratch, workers))
                entries[number] = replace(entry, folder=folder)
        rows = TokenisedRows.of(entries, report, contents)
    for entry_in_use in in_use:
        entry_in_use.for_life_of(rows.examples.input_ids)
    hashes = np.sort(rows.row_hashes)
    report.counts.duplicates = int(np.count_nonzero(hashes[1:] == hashes[:-1]))
    return rows


def _folder_for_copies(config: Config, workers: Workers) -> Path:
    """Returns where a node that cannot see rank 0's cache keeps the copy that its ranks share."""
    # Each run has its own, since a transfer first removes what a killed one has left there.
    name = f"cluster_ds-copies-{xxhash.xxh3_64_hexdigest(repr(config.output_dir).encode())}"
    folder = workers.on_main(lambda: config.cache_folder().resolve() / name)
    with suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
    if workers.sum(not os.access(folder, os.W_OK)):
        _remove_if_empty(folder)
        return workers.on_main(lambda: Path(tempfile.gettempdir(), name))
    return folder


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
