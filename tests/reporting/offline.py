"""Reads an offline wandb run back from its own log."""

import json
import struct

from wandb.proto.wandb_internal_pb2 import Record

_BLOCK, _HEADER = 32768, 7
_FULL, _LAST = 1, 4


def _records(data):
    """The log has LevelDB's format: fragments of records, in blocks, after a header of its own."""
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


def read_offline_run(folder):
    """Its configuration, its history and its exit code."""
    (log,) = folder.glob("*.wandb")
    records = list(_records(log.read_bytes()))
    config = next(_values(r.run.config.update) for r in records if r.HasField("run"))
    history = [_values(r.history.item) for r in records if r.HasField("history")]
    return config, history, next(r.exit.exit_code for r in records if r.HasField("exit"))
