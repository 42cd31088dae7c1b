"""Writing so that a reader sees the whole result or none of it."""

import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cluster_ds.errors import UserError


@contextmanager
def staged(target: Path) -> Iterator[Path]:
    """Yields a path to build a file or folder at, which becomes `target` if all goes well."""
    target.parent.mkdir(parents=True, exist_ok=True)
    draft = target.with_name(f".draft-{uuid.uuid4().hex[:8]}-{target.name}")
    try:
        yield draft
        draft.replace(target)
    finally:
        if draft.is_dir():
            shutil.rmtree(draft)
        draft.unlink(missing_ok=True)


def unwritable_cache(folder: Path, error: OSError) -> UserError:
    return UserError(
        f"The cache in {folder} cannot be written: {error.strerror or error}. "
        "Set cache_dir to another folder."
    )
