"""The file of `generate output=FILE`, which a stopped command can go on with.

Until it is complete, a hidden note beside it says what its answers depend on.
"""

import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from cluster_ds.config.fields import format_value
from cluster_ds.errors import UserError, require_known_version
from cluster_ds.files import acquire_lock, atomic_write

FORMAT_VERSION = 1
Record = dict[str, Any]


def note_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.unfinished")


@contextmanager
def open_answers(
    name: str, settings: dict[str, Any], hashes: dict[str, str]
) -> Iterator[tuple[TextIO, list[Record]]]:
    """Yields the file to append to, and the records that an earlier start wrote to it.

    It raises if those came from other `settings`, or from inputs with other `hashes`.
    """
    path, note = Path(name).expanduser(), {"settings": settings, "hashes": hashes}
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("ab") as raw, io.TextIOWrapper(raw, "utf-8", "replace") as file:
            if not acquire_lock(raw, wait=False):
                raise UserError(f"Another job is writing output={name}. Wait for it, or stop it.")
            if file.tell():
                _require_same(path, name, settings, hashes)
            else:
                with atomic_write(note_of(path)) as tmp:
                    tmp.write_text(json.dumps({"format_version": FORMAT_VERSION, **note}))
            records, size = _whole_records(path, name)
            file.truncate(size)
            try:
                yield file, records
                file.flush()
                note_of(path).unlink()
            finally:
                if not path.stat().st_size:
                    path.unlink()
                    note_of(path).unlink(missing_ok=True)
    except OSError as error:
        raise UserError(f"output={name} cannot be written: {error.strerror}.") from None


def _require_same(path: Path, name: str, settings: dict[str, Any], hashes: dict[str, str]) -> None:
    try:
        note = json.loads(note_of(path).read_bytes())
        require_known_version(note["format_version"], FORMAT_VERSION, note_of(path))
        changes = [
            f"{key} was {format_value(note['settings'][key])}, and is now {format_value(value)}"
            for key, value in settings.items()
            if value != note["settings"][key]
        ]
        changes += [f"{what} changed" for what in hashes if hashes[what] != note["hashes"][what]]
    except UserError:
        raise
    except (FileNotFoundError, ValueError, LookupError, TypeError):
        raise UserError(f"output={name} exists. Choose another file.") from None
    if changes:
        listed = "".join(f"\n  - {change}" for change in changes)
        raise UserError(
            f"output={name} holds the answers of a stopped command, and this one would give "
            f"others:{listed}\nUndo that to go on with it, or choose another file."
        )


def _whole_records(path: Path, name: str) -> tuple[list[Record], int]:
    """Returns the records and their size in bytes, without a last line that a kill cut."""
    *lines, _ = path.read_bytes().split(b"\n")
    try:
        records = [json.loads(line) for line in lines]
        if all(record["row"] == row for row, record in enumerate(records)):
            return records, sum(len(line) + 1 for line in lines)
    except (ValueError, LookupError, TypeError):
        pass
    raise UserError(f"output={name} was edited after its command stopped. Choose another file.")
