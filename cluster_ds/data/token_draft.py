"""Writes a token cache entry a shard at a time, so that a stopped job can go on with it."""

import json
import time
from contextlib import suppress
from dataclasses import asdict
from datetime import datetime
from pathlib import Path

import numpy as np
import pyarrow as pa
import xxhash

from cluster_ds.data.cache_entries import CONTENTS, DRAFT_FILES
from cluster_ds.data.read_report import ReadReport
from cluster_ds.data.shard_encoder import EncodedShard, SourceNotes
from cluster_ds.data.token_cache import checksum_of, lines_in
from cluster_ds.files import atomic_write, fsync_path, lasting_tmp_path_for, remove

_PROGRESS, _ROWS, _CATEGORIES = DRAFT_FILES
_GROWING = ("input_ids.bin", "trained.bin", "cuts.bin", CONTENTS, _ROWS, _CATEGORIES)
_ROW = np.dtype([("source_row", "<i8"), ("tokens", "<i8"), ("digest", "<u8"), ("category", "<i4")])
_SAVE_SECONDS = 1


class TokenDraft:
    """An unfinished entry for `folder`. Whoever makes this must hold that entry's lock.

    Its files only grow. progress.json has their sizes and hashes after some shard, with all that is
    known of the rows up to there. The draft goes on from that if it is there and right.
    """

    def __init__(self, folder: Path, names: list[str], report: ReadReport, date: datetime) -> None:
        self._target, self._folder, self._names = folder, lasting_tmp_path_for(folder), names
        self._saved_at = time.monotonic()
        with suppress(OSError, ValueError, KeyError, TypeError):
            self._resume()
            return
        remove(self._folder)
        self.report, self.date, self.shards, self._notes = report, date, 0, SourceNotes()
        self._sizes = dict.fromkeys(_GROWING, 0)
        self._hashers = {name: xxhash.xxh3_64() for name in _GROWING}
        self._categories = {"": 0}

    def append(self, shard: EncodedShard) -> None:
        examples = shard.examples
        new = [name for name in dict.fromkeys(shard.categories) if name not in self._categories]
        self._categories |= {name: n for n, name in enumerate(new, len(self._categories))}
        rows = np.empty(len(examples), _ROW)
        rows["source_row"], rows["tokens"] = examples.rows, examples.lengths
        rows["digest"] = shard.hashes
        rows["category"] = [self._categories[name] for name in shard.categories]
        parts = (
            examples.input_ids.astype("<i4", copy=False).tobytes(),
            examples.trained.tobytes(),
            (self._sizes["trained.bin"] + examples.cuts).astype("<i8").tobytes(),
            shard.contents,
            rows.tobytes(),
            "".join(json.dumps(name) + "\n" for name in new).encode(),
        )
        self._folder.mkdir(parents=True, exist_ok=True)
        for name, data in zip(_GROWING, parts, strict=True):
            with (self._folder / name).open("ab") as file:
                self._sizes[name] += file.write(data)
            self._hashers[name].update(data)
        self._add_to_report(shard)
        self.shards += 1
        if time.monotonic() - self._saved_at > _SAVE_SECONDS:
            self._save_progress()

    def finish(self) -> None:
        """Puts the entry in its place."""
        with atomic_write(self._target, self._folder):
            index = self._index()
            with pa.ipc.new_file(str(self._folder / "index.arrow"), index.schema) as file:
                file.write_table(index)
            (self._folder / "report.json").write_text(json.dumps(asdict(self.report)))
            (self._folder / "checksum").write_text(checksum_of(self._folder))
            for path in (*map(self._folder.joinpath, DRAFT_FILES), *self._folder.glob(".*")):
                remove(path)

    def discard(self) -> None:
        remove(self._folder)

    def _add_to_report(self, shard: EncodedShard) -> None:
        report, counts = self.report, shard.report.counts
        report.add(shard.report)
        report.extend_digest(lines_in(pa.BufferReader(shard.contents)))
        report.add_columns(shard.notes.seen.values())
        if shard.source == len(report.sources):
            report.sources.append({"name": self._names[shard.source], "read": 0, "usable": 0})
            self._notes = SourceNotes()
        source, notes = report.sources[-1], self._notes
        notes.seen = shard.notes.seen
        notes.used = sorted({*notes.used, *shard.notes.used})
        notes.shapes = list(dict.fromkeys(notes.shapes + shard.notes.shapes))
        for cause, warning in shard.notes.warned.items():
            if cause not in notes.warned:
                notes.warned[cause] = warning
                report.notices.append(warning)
        unused = [original for name, original in notes.seen.items() if name not in notes.used]
        source.update(shapes=notes.shapes, unused=unused)
        source.update(read=source["read"] + counts.read, usable=source["usable"] + counts.usable)

    def _index(self) -> pa.Table:
        rows, sources = np.fromfile(self._folder / _ROWS, _ROW), self.report.sources
        read, usable = (np.array([each[key] for each in sources]) for key in ("read", "usable"))
        categories = pa.array(rows["category"] - 1, mask=rows["category"] == 0)
        names = pa.array(list(self._categories)[1:], pa.string())
        by_name = pa.array([each["name"] for each in sources]).dictionary_encode()
        columns = {
            "row": rows["source_row"] + (read.cumsum() - read).repeat(usable),
            "tokens": rows["tokens"],
            "digest": rows["digest"],
            "source": by_name.take(np.arange(len(sources)).repeat(usable)),
            "source_row": rows["source_row"],
            "category": pa.DictionaryArray.from_arrays(categories, names),
        }
        return pa.table(columns)

    def _save_progress(self) -> None:
        files = {name: [self._sizes[name], self._hashers[name].hexdigest()] for name in _GROWING}
        progress = {"files": files, "shards": self.shards, "date": self.date.isoformat()}
        progress |= {"report": asdict(self.report), "notes": asdict(self._notes)}
        for name in _GROWING:
            fsync_path(self._folder / name)
        with atomic_write(self._folder / _PROGRESS) as tmp:
            tmp.write_text(json.dumps(progress))
        self._saved_at = time.monotonic()

    def _resume(self) -> None:
        progress = json.loads((self._folder / _PROGRESS).read_text())
        self._sizes, self._hashers = {}, {}
        for name in _GROWING:
            self._sizes[name], expected = progress["files"][name]
            self._hashers[name] = xxhash.xxh3_64()
            with (self._folder / name).open("r+b") as file:
                file.truncate(self._sizes[name])
                while chunk := file.read(2**20):
                    self._hashers[name].update(chunk)
            if self._hashers[name].hexdigest() != expected:
                raise ValueError(f"{name} is damaged")
        names = ["", *map(json.loads, (self._folder / _CATEGORIES).read_text().splitlines())]
        self._categories = {name: number for number, name in enumerate(names)}
        self.report = ReadReport.from_json(progress["report"])
        self.date, self.shards = datetime.fromisoformat(progress["date"]), progress["shards"]
        self._notes = SourceNotes(**progress["notes"])
