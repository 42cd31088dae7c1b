"""Keeps audits in `cache_dir`, so that a sweep, or `audit` and then `train`, audits once."""

import gzip
import json
import time
import zlib
from contextlib import ExitStack, suppress
from pathlib import Path

import xxhash

from cluster_ds.audit import checks
from cluster_ds.audit.findings import Audit, Finding
from cluster_ds.config import Config
from cluster_ds.data.cache_entries import AUDITS, EntryInUse, describe_sources
from cluster_ds.data.loading import Data
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.files import atomic_write, file_lock
from cluster_ds.timing import Clock

FORMAT_VERSION = 1


def cached_audit(
    config: Config, data: Data, tokenizer: Tokenizer, clock: Clock | None = None
) -> Audit:
    """Is `audit_rows`, from the cache if it is there. `clock` learns how much time that saved.

    A cache that cannot be written only costs time.
    """
    assert data.token_entries
    hasher = xxhash.xxh3_128(repr([checks.CHECKS_VERSION, data.token_entries]).encode())
    for part in data.pool, data.held_out:
        hasher.update(xxhash.xxh3_128_digest(part.rows.astype("<i8").tobytes()))
    path = config.cache_folder() / AUDITS / f"v{FORMAT_VERSION}-{hasher.hexdigest()}.gz"
    sources = describe_sources([source["name"] for source in data.report.sources])
    in_use = EntryInUse(path, f"{len(data.pool):,} rows of {sources}, for {config.model.name}")
    with ExitStack() as stack:
        in_use.for_life_of(stack)
        start = time.perf_counter()
        with suppress(OSError):
            stack.enter_context(file_lock(path.with_suffix(".lock"), "auditing the same rows"))
        if stored := read_entry(path):
            audit, seconds = stored
            if clock:  # the time spent waiting for another job is on the clock already
                clock.add_cached_time(max(0, seconds - (time.perf_counter() - start)))
            return audit
        audit = checks.audit_rows(data, tokenizer, config.data)
        content = {"seconds": time.perf_counter() - start, **vars(audit)}
        text = json.dumps(content, default=lambda numpy_number: numpy_number.item())
        with suppress(OSError), atomic_write(path) as tmp:
            tmp.write_bytes(gzip.compress(text.encode()))  # its checksum shows any damage
        return audit


def read_entry(path: Path) -> tuple[Audit, float] | None:
    """Returns the audit and the seconds that it took, or None if it is missing or damaged."""
    try:
        content = json.loads(gzip.decompress(path.read_bytes()))
        seconds = content.pop("seconds")
        content["findings"] = [Finding(*values) for values in content["findings"]]
        return Audit(**content), seconds
    except (OSError, EOFError, zlib.error, ValueError, KeyError, TypeError):
        return None
