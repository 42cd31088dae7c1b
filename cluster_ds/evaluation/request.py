"""Describes what was asked of a suite. It is stored with the scores, to recognise a repeat."""

from pathlib import Path
from typing import Any

import xxhash

from cluster_ds.config import Config, EvaluateConfig, flatten
from cluster_ds.evaluation.suites import HELD_OUT_SUITES, is_harness, is_task_file
from cluster_ds.run_dir.run import Run


def request_for(
    suite: str, settings: EvaluateConfig, config: Config, source: Run | None
) -> dict[str, Any]:
    """Returns every setting that the suite's scores depend on, apart from rounding in batches.

    An optional one is left out while it is unused, so that earlier releases' scores still count.
    """
    fewshot = settings.fewshot if is_harness(suite) else None
    asked: dict[str, Any] = {"suite": suite, "limit": settings.limit, "fewshot": fewshot}
    if suite in ("answers", "code"):
        asked["max_new_tokens"] = settings.max_new_tokens
    if suite == "code":
        # Stored scores without `prompt` come from other wording, and must not pass for these.
        limits = {"test_seconds": settings.test_seconds, "memory_gb": settings.memory_gb}
        asked |= {"prompt": "evalplus", **limits}
    if suite == "loss" and not settings.by_cluster:
        asked["by_cluster"] = False
    if is_harness(suite) and (files := _task_files(suite, settings)):
        asked["task_files"] = xxhash.xxh3_64_hexdigest(b"".join(map(Path.read_bytes, files)))
    if source and (overrides := _overrides(suite, config, source)):
        asked["overrides"] = overrides
    return asked


def _task_files(suite: str, settings: EvaluateConfig) -> list[Path]:
    """Returns the user's own YAML files that may define the suite."""
    files = []
    for given in filter(None, (suite if is_task_file(suite) else None, settings.include_path)):
        path = Path(given).expanduser()
        files += sorted([*path.rglob("*.yaml"), *path.rglob("*.yml")]) if path.is_dir() else [path]
    return [file for file in files if file.is_file()]


def _overrides(suite: str, config: Config, source: Run) -> dict[str, Any]:
    """Returns the keys that `evaluate` was given in place of the run's own.

    `data.path` is not among them, because its rows must be the run's wherever they are.
    """
    own = flatten(source.local_config(base=None))
    used = ("model.dtype", "data.") if suite in (*HELD_OUT_SUITES, "code") else ("model.dtype",)
    return {
        key: value
        for key, value in flatten(config).items()
        if key.startswith(used) and key != "data.path" and value != own[key]
    }
