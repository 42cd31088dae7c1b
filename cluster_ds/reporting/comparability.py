"""Finds what keeps runs from being compared: inputs that changed, and scores of other rows."""

import os
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from cluster_ds.config import flatten
from cluster_ds.config.overrides import key_of
from cluster_ds.config.schema import DROP_KEYS, FILE_KEYS
from cluster_ds.reporting.quoting import listed
from cluster_ds.run_dir.run import Run

LOSS = "held-out loss"
_RUNS_NAMED = 6
_CHANGES = {
    "data": "The rows of data.path changed",
    "held-out data": "The rows or tokens of data.eval_path changed",
    "tokens": "The template or the tokenizer changed",
    "listed rows": "The file of data.drop_rows or data.keep_rows changed",
    "model": "The weights of model.name changed",
    "model config": "The config.json or the buffers of model.name changed",
}
# What a score depends on, by its key in scores.json, and what a message calls it.
_BASIS_WORDS = {"held_out": "held-out rows", "task_files": "task files", "prompt": "prompts"}
_BASIS_WORDS |= {k: k for k in ("limit", "fewshot", "max_new_tokens", "test_seconds", "memory_gb")}


def input_versions(runs: Sequence[Run]) -> list[dict[str, int]]:
    """Numbers the versions of each input that gave other content under the same settings.

    A run gets {"data": 2} if it had the second version of a file that was edited between the runs.
    """
    versions: list[dict[str, int]] = [{} for _ in runs]
    members: dict[tuple[str, str], dict[int, str]] = defaultdict(dict)
    for index, run in enumerate(runs):
        for name, (settings, content) in _inputs(run).items():
            if content:
                members[name, repr(settings)][index] = content
    for (name, _), contents in members.items():
        distinct = list(dict.fromkeys(contents.values()))
        if len(distinct) > 1:
            for index, content in contents.items():
                versions[index][name] = distinct.index(content) + 1
    return versions


def version_labels(versions: dict[str, int]) -> list[str]:
    return [f"{name} #{number}" for name, number in versions.items()]


def _inputs(run: Run) -> dict[str, tuple[list[Any], str | None]]:
    """Returns, for each input, all that should decide its content, and the hash of that content."""
    summary, settings = run.summary, flatten(run.config)
    if not summary.is_finished:
        return {}

    def values(*prefixes: str) -> list[Any]:
        return [value for key, value in settings.items() if key.startswith(prefixes)]

    # A run stores the commit that the hub gave it, which is a setting only if the sweep varied it.
    revision = [text for text in summary.varied if key_of(text) == "model.revision"]
    reading = (key for key in settings if key.startswith("data.") and key not in DROP_KEYS)
    tokenising = [*(settings[key] for key in reading), *values("model.name"), revision]
    model = [*values("model.name", "model.dtype"), revision]
    loading = [run.config.peft.method == "qlora", summary.continued_adapter, summary.froze_towers]
    hashed_by, _, config_hash = summary.inputs.get("model_settings", "").rpartition(" ")
    pooling = [*tokenising, run.config.selection.plan, run.data_digest]
    return {
        "data": (values(*FILE_KEYS), run.data_digest),
        "held-out data": (tokenising, summary.inputs["held_out"]),
        "tokens": (pooling, summary.inputs["data"]),
        "listed rows": (values(*DROP_KEYS), summary.inputs.get("listed_rows")),
        "model": ([*model, *loading, summary.vocabulary], summary.inputs["model"]),
        "model config": ([*model, summary.inputs["model"], hashed_by], config_hash),
    }


def basis_differences(runs: Sequence[Run], suite: str | None) -> list[str]:
    """Names what differs in how the runs were scored on `suite`. None is the held-out loss.

    Earlier releases stored less with a score, and what a run lacks is not held against it.
    """
    if suite is None:
        return ["held-out rows or tokens"] if len(_held_out_hashes(runs)) > 1 else []
    found = defaultdict(set)
    for entry in (run.scores[suite] for run in runs if suite in run.scores):
        stored = {**entry["asked"], **entry}
        for key, word in _BASIS_WORDS.items():
            if key in stored:
                found[word].add(repr(stored[key]))
    return [name for name, values in found.items() if len(values) > 1]


def _held_out_hashes(runs: Sequence[Run]) -> set[object]:
    measured = [run for run in runs if run.summary.eval_loss is not None]
    hashes = {run.summary.data.get("held_out_hash") for run in measured}
    if None not in hashes:
        return hashes
    # Earlier releases stored no hash of the rows of data.holdout, which are those beside the pool.
    return {
        run.summary.inputs["held_out"] or (run.summary.inputs["data"], run.data_digest)
        for run in measured
    }


def comparability_warnings(runs: Sequence[Run], folder: Path) -> list[str]:
    """Returns a sentence for each reason that the runs' results cannot be compared.

    Every table of several runs shows them. Runs are named by their path from `folder`.
    """
    runs = [run for run in runs if run.summary.is_finished]
    versions, warnings = input_versions(runs), []
    for name, change in _CHANGES.items():
        names = defaultdict(list)
        for run, own in zip(runs, versions, strict=True):
            if name in own:
                names[own[name]].append(run_name(run, folder))
        if names:
            places = "; ".join(
                f"{name} #{n} is in {listed(each, _RUNS_NAMED)}" for n, each in names.items()
            )
            warnings.append(
                f"{change} between these runs, so their results differ by more than their "
                f"settings: {places}. `cluster-ds diff` shows how."
            )
    if basis_differences(runs, None):
        text = f"These runs hold out different rows or tokens, so their {LOSS} cannot be compared"
        if shared := len(shared_rows(runs)):
            text += f", except on the {shared:,} rows that they share"
        warnings.append(f"{text}.")
    for suite in dict.fromkeys(suite for run in runs for suite in run.scores if suite != "loss"):
        if differences := basis_differences(runs, suite):
            warnings.append(
                f"The scores of {suite} cannot be compared, because they differ in "
                f"{' and '.join(differences)}. Score each run alike with `cluster-ds evaluate`."
            )
    return warnings


def shared_rows(runs: Sequence[Run]) -> list[int]:
    """Returns the keys of `Run.row_losses` that all of the runs have."""
    return sorted(set.intersection(*(set(run.row_losses) for run in runs))) if runs else []


def run_name(run: Run, folder: Path) -> str:
    path = os.path.relpath(run.path, folder)
    return folder.resolve().name if path == "." else path
