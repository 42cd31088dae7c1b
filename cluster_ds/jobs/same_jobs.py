"""Finds a sweep's finished job that would be the same run as this one, and copies its result.

The keys that select do not count, only the plan that they came to. So a bound on the clusters'
sizes that is never reached does not make another run either.
"""

import os
import shutil
from contextlib import suppress
from pathlib import Path

from cluster_ds.config import AUTO, Config, flatten
from cluster_ds.config.schema import DROP_KEYS
from cluster_ds.config.unused import unused_keys
from cluster_ds.distributed.workers import Workers
from cluster_ds.files import atomic_write
from cluster_ds.run_dir.folder import RunFolder
from cluster_ds.run_dir.run import Run
from cluster_ds.run_dir.scores import ScoreFile
from cluster_ds.run_summary import RunSummary
from cluster_ds.tracking.job_label import JobLabel

RESULT_FIELDS = [name for name in RunSummary.__annotations__ if name.startswith("eval_")]
RESULT_FIELDS += ["steps", "rows_trained", "tokens_trained", "tokens_computed", "diverged", "data"]
RESULT_FIELDS += ["best_step", "best_eval_loss", "evaluations_since_best", "tuning", "tuned_tokens"]
RESULT_FIELDS += ["has_model", "model_removed"]
# Any other key makes another run, even if it changes only the speed: that may be what is measured.
_IGNORED = ("selection.", *DROP_KEYS, "recipe", "output_dir", "wandb.", "sweep.")


def find_same_job(
    config: Config, summary: RunSummary, label: JobLabel, workers: Workers
) -> Run | None:
    """`summary` must have the hashes of the job's inputs and plan. Every worker must call this."""
    if not label.depth:
        return None

    def find() -> Run | None:
        sweep = Path(config.output_dir or "").absolute().parents[label.depth - 1]
        return next((run for run in Run.jobs_in(sweep) if _is_same(run, config, summary)), None)

    return workers.on_main(find)


def _is_same(run: Run, config: Config, summary: RunSummary) -> bool:
    other = run.summary
    if not (other.is_finished and other.steps) or other.same_as:
        return False
    if not (other.model_removed or run.folder.model.is_dir()):
        return False
    if (
        other.inputs != summary.inputs
        or other.data["held_out_hash"] != summary.data["held_out_hash"]
    ):
        return False
    ours, theirs = flatten(config), flatten(run.config)
    differing = [key for key in ours if ours[key] != theirs[key] and not key.startswith(_IGNORED)]
    differing = [key for key in differing if not (ours[key] == AUTO and key in other.auto)]
    return len(unused_keys(config, differing)) == len(differing)


def training_warnings(run: Run) -> list[str]:
    """Returns the run's warnings apart from those about its keys, which the other job may lack."""
    return [text for text in run.summary.warnings if " no effect on " not in text]


def copy_result(other: Run, target: RunFolder, run_id: str) -> None:
    """Gives `target` the files of a trained run. The weights are linked, and so take no room."""
    source, scores = other.folder, ScoreFile(target.path)
    files = source.metrics, source.row_losses, source.sample_answers, ScoreFile(source.path).details
    for path in filter(Path.exists, (*files, source.model)):
        with atomic_write(target.path / path.name) as tmp:
            if path.is_dir():
                shutil.copytree(path, tmp, copy_function=_link_weights, dirs_exist_ok=True)
            else:
                shutil.copyfile(path, tmp)
    for suite, entry in other.scores.items():
        scores.claim_for(other.config.model.name, run_id)
        scores.add(suite, entry)


def _link_weights(source: str, target: str) -> None:
    if source.endswith(".safetensors"):
        with suppress(OSError):  # not every file system has hard links
            return os.link(source, target)
    shutil.copyfile(source, target)
