"""Reads an offline wandb run back from its own log."""

import json
import struct

from wandb.proto.wandb_internal_pb2 import Record

_BLOCK, _HEADER = 32768, 7
_FULL, _LAST = 1, 4


def _records(data):
    """Parses wandb's log: a header, then blocks of record fragments in LevelDB's format."""
    position, pending = _HEADER, b""
    while position + _HEADER <= len(data):
        if (left := -position % _BLOCK) and left < _HEADER:
            position += left
            continue
        _, length, kind = struct.unpack_from("<IHB", data, position)
        pending += data[position + _HEADER : position + _HEADER + length]
        position += _HEADER + length
        if kind in (_FULL, _LAST):
            yield Record.FromString(pending)
            pending = b""


def _values(items):
    return {item.key or "/".join(item.nested_key): json.loads(item.value_json) for item in items}


class OfflineRun:
    def __init__(self, folder):
        (log,) = folder.glob("*.wandb")
        self.folder, self._records = folder, list(_records(log.read_bytes()))
        self.run, self.artifacts = self._all("run")[0], self._all("artifact")
        self.config = _values(self.run.config.update)
        self.history = [_values(history.item) for history in self._all("history")]
        self.summary = {
            k: v for part in self._all("summary") for k, v in _values(part.update).items()
        }
        self.axes = {metric.glob_name: metric.step_metric for metric in self._all("metric")}
        self.exit_code = self._all("exit")[0].exit_code

    def _all(self, kind):
        return [getattr(record, kind) for record in self._records if record.HasField(kind)]


def read_offline_run(folder):
    """Returns the run's config, history and exit code."""
    run = OfflineRun(folder)
    return run.config, run.history, run.exit_code
