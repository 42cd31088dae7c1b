"""Decides which held-out rows the arms are judged on, and reads each run's scores on them."""

import json
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from cluster_ds.audit.cache import cached_audit
from cluster_ds.config import Config
from cluster_ds.data.loading import Data
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.errors import UserError
from cluster_ds.evaluation.command import scoring_config
from cluster_ds.evaluation.eval_model import EvalModel
from cluster_ds.evaluation.opening import explain_failed_write, explain_out_of_memory
from cluster_ds.evaluation.suites import suites_of
from cluster_ds.models.loading import DataRequirements
from cluster_ds.models.packed.inference import InferenceRunner, row_losses
from cluster_ds.run_dir.json_files import ROW_LOSSES, read_run_json, write_run_json
from cluster_ds.run_dir.run import Run
from cluster_ds.run_dir.scores import ScoreFile

_ENOUGH_ROWS = 20


@dataclass(frozen=True)
class HeldOut:
    """The held-out rows. Each array has an entry for each of them."""

    data: Data
    requirements: DataRequirements
    is_faulty: np.ndarray  # it rewards a model that has learnt the pool's faults
    is_leaked: np.ndarray  # it rewards a model that was trained on its copy

    @classmethod
    def of(cls, config: Config, data: Data, tokenizer: Tokenizer) -> "HeldOut":
        rows = data.held_out.rows
        if len(rows) < 2:
            raise UserError(
                f"A comparison needs some dozens of held-out rows, and this job has {len(rows)}. "
                "Raise data.holdout, or give data.eval_path."
            )
        findings = cached_audit(config, data, tokenizer).findings
        # A kind that is never safe to drop from the pool may be what the data teaches.
        kinds = {f.kind for f in findings if f.safe}.union(config.data.drop_kinds) - {
            "copy",
            "leak",
        }
        # The rows of data.eval_path are not audited, and have numbers of their own.
        faults = [] if data.eval_report else [f.row for f in findings if f.kind in kinds]
        leaks = [f.other_row for f in findings if f.kind == "leak" and f.safe]
        is_leaked = np.isin(rows, np.array(leaks)) | np.isin(data.held_out_hashes, data.pool_hashes)
        is_leaked |= data.held_out_trained
        return cls(data, DataRequirements.of(data, tokenizer), np.isin(rows, faults), is_leaked)

    @property
    def is_judged(self) -> np.ndarray:
        """The sound rows, or all of them if too few are sound."""
        is_sound = ~(self.is_faulty | self.is_leaked)
        is_enough = is_sound.sum() >= np.clip(len(is_sound) / 2, 2, _ENOUGH_ROWS)
        return is_sound if is_enough else np.ones_like(is_sound)

    @property
    def labels(self) -> np.ndarray:
        """Each row's category, or its source if all have the same category."""
        for name in "category", "source":
            labels = self.data.held_out_origins[name].fill_null("(none)").to_numpy()
            if len(set(labels)) > 1:
                break
        return labels

    def scores(self, config: Config, run: Run) -> tuple[np.ndarray, np.ndarray]:
        """Returns each row's loss and exact match. Call it on rank 0."""
        losses = self._losses(config, run)
        if "answers" in suites_of(config.evaluate):
            return losses, self._exact_matches(run)
        return losses, np.full_like(losses, np.nan)

    def _losses(self, config: Config, run: Run) -> np.ndarray:
        """Returns the saved model's loss on each row, which the run keeps for the next time."""
        examples = self.data.held_out
        if not (stored := read_run_json(run.path, ROW_LOSSES)):
            model_settings = replace(
                run.config.model, trust_remote_code=config.model.trust_remote_code
            )
            scoring = EvalModel.on_local_device(
                scoring_config(replace(config, model=model_settings), run), run.with_weights()
            )
            with explain_out_of_memory("Lower train.micro_batch_tokens."):
                model, tokens = (
                    scoring.model(self.requirements),
                    run.config.train.micro_batch_tokens,
                )
                runner = InferenceRunner(model, model, scoring.workers, tokens)
                losses = runner.collect(row_losses, examples, "Held-out loss by row")
            assert losses is not None
            stored = {"rows": examples.rows.tolist(), "losses": losses[:, 0].tolist()}
            with explain_failed_write(run.path, "Make room there."):
                write_run_json(run.path, ROW_LOSSES, stored)
        values = np.array(stored["losses"], dtype=np.float64)
        if not np.isfinite(values).all():
            raise UserError("Its model has a held-out loss that is not finite. Lower optimizer.lr.")
        return values

    def _exact_matches(self, run: Run) -> np.ndarray:
        """Returns the share of each row's answers that match, or NaN if none was scored."""
        matches, file = defaultdict(list), ScoreFile(run.path).details / "answers.jsonl"
        try:
            for answer in map(json.loads, file.read_bytes().splitlines()):
                matches[answer["row"]].append(answer["exact_match"])
        except (OSError, ValueError, KeyError):
            raise UserError(
                f"{file} is missing or damaged. Remove scores.json from {run.path} to score again."
            ) from None
        rows = self.data.held_out.rows.tolist()
        return np.array([np.mean(matches.get(row, np.nan)) for row in rows])
