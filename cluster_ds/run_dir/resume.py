"""Decides what a job takes over from earlier starts in its folder, and whether it may resume."""

import uuid
from dataclasses import dataclass
from typing import Any, NoReturn

from cluster_ds.config import AUTO, Config, flatten, with_overrides
from cluster_ds.config.diff import changed_settings, refuse_changes
from cluster_ds.config.fields import auto_keys
from cluster_ds.console import log
from cluster_ds.data.read_report import TOKENISATION
from cluster_ds.errors import NewerFormat, UserError
from cluster_ds.run_dir.folder import RunFolder
from cluster_ds.run_dir.run import Run
from cluster_ds.run_summary import Inputs, RunSummary, Tuning
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.plan_files import FILE_ORDER_WARNING, follows_file_order, load_plan
from cluster_ds.training.checkpoint.store import Checkpoint

# A resumed run takes these from its checkpoint's summary.
_PROGRESS = ["steps", "rows_trained", "tokens_trained", "tokens_computed", "auto", "tuning"]
_PROGRESS += ["eval_loss_before", "eval_loss_by_token_before", "eval_loss_by_group_before"]
_PROGRESS += ["eval_loss_by_token", "eval_loss_by_group"]
_PROGRESS += ["eval_loss_by_label_before", "eval_loss_by_label"]
_PROGRESS += ["best_step", "best_eval_loss", "evaluations_since_best", "warnings", "diverged"]
_PROGRESS += ["audit", "embedded_rows"]
# These paths may change when a run resumes. The hashes of their content are compared instead.
MOVABLE_KEYS: tuple[str, ...] = ("model.name", "data.path", "data.eval_path", "data.revision")
MOVABLE_KEYS += ("selection.plan", "data.drop_rows", "data.keep_rows")
_CHANGED_INPUT_MESSAGES = {
    "model": "model.name gives other weights",
    "model_settings": "model.name has another config.json, other buffers or other adapter settings",
    "data": "data.path gives other rows or tokens (its content, the template or the tokenizer; for "
    "a hub data set, data.revision gives an earlier commit)",
    "held_out": "data.eval_path gives other rows or tokens",
    "holdout": "data.path has changed in the rows that data.holdout holds out",
    "listed_rows": "data.drop_rows or data.keep_rows lists other rows",
    "target": "selection.target_path gives other rows",
    "plan": "the plan (selection.plan, or the selection folder) keeps other rows",
}


@dataclass
class ResumeState:
    """What earlier starts left in the folder: the checkpoint, the summary and the plan."""

    folder: RunFolder
    config: Config  # the job's, in which each `auto` has the number that a checkpoint had
    checkpoint: Checkpoint | None
    earlier: RunSummary  # the last start's, if that was the same job, and otherwise empty

    @classmethod
    def from_folder(cls, folder: RunFolder, config: Config) -> "ResumeState":
        """Reads the folder, and raises if `config` cannot resume from its checkpoint.

        Without a checkpoint there is nothing to lose, so a job with other settings may take the
        folder.
        """
        folder.require_unfinished()
        last, checkpoint = Run.read(folder.path), folder.checkpoints.latest()
        resume = cls(folder, config, checkpoint, RunSummary())
        if checkpoint:
            were_auto = checkpoint.summary.auto
            resume._refuse(changed_settings(checkpoint.config, config, MOVABLE_KEYS, were_auto))
            resume.earlier = RunSummary.read(folder.path) or checkpoint.summary
            resume._keep_chosen_settings(checkpoint)
        elif last and not changed_settings(last.config, config, were_auto=last.summary.auto):
            resume.earlier = last.summary
        return resume

    def initial_summary(self) -> RunSummary:
        """Returns the summary that this start begins with.

        Steps, rows and tokens continue from the checkpoint. Time continues from the last summary,
        so it includes the work lost since that checkpoint.
        """
        summary = RunSummary(status="running", id=self.earlier.id or uuid.uuid4().hex[:12])
        summary.starts, summary.warnings = self.earlier.starts + 1, []
        summary.steps = summary.rows_trained = summary.tokens_trained = summary.tokens_computed = 0
        summary.eval_loss_before = summary.eval_loss = None
        summary.auto = [] if self.checkpoint else self._automatic_keys()
        summary.seconds = self.earlier.seconds or {}
        summary.selection_seconds = self.earlier.selection_seconds
        if self.config.train.watches_loss:
            summary.best_step = summary.best_eval_loss = None
            summary.evaluations_since_best = 0
        if self.checkpoint:
            summary.carry_over(self.checkpoint.summary, _PROGRESS)
        return summary

    def require_same_inputs(self, now: RunSummary) -> None:
        """Raises if one of the hashes that `now` has so far differs from the checkpoint's."""
        if self.checkpoint is None:
            return
        saved = self.checkpoint.summary
        changed = [name for name, value in now.inputs.items() if value != saved.inputs.get(name)]
        if "listed_rows" in saved.inputs.keys() - now.inputs.keys():
            changed.append("listed_rows")
        if saved.tokenisation < TOKENISATION:
            if "data" in changed or "held_out" in changed:
                self._refuse_correction(
                    "its rows now give other tokens. Unless the data has changed, that is because "
                    "this release corrects how they are tokenised"
                )
            if saved.tokenisation == 1 and now.froze_towers and not saved.froze_towers:
                self._refuse_correction(
                    "that release did not freeze the model's vision or audio tower, as this one "
                    "does"
                )
        # Held-out losses from before and after the stop must be of the same rows.
        if not changed and saved.data.get("held_out_hash") not in (None, now.data["held_out_hash"]):
            changed.append("holdout")
        self._refuse([_CHANGED_INPUT_MESSAGES[name] for name in changed])

    def earlier_plan(self, saved_plan: Plan | None, origin: dict[str, Any]) -> Plan | None:
        """Returns the folder's plan if there is a checkpoint, or if the plan has this `origin`.

        Selecting again would cost time, and with cuML it might give a different plan.

        `saved_plan`, from `selection.plan`, normally wins. The exception is a resumed run that
        added a matched order to that plan, since only the folder's copy has the order.
        """
        adds_order = saved_plan and not saved_plan.ordered and self.config.train.order == "matched"
        if not self.folder.has_plan or (saved_plan and not (adds_order and self.checkpoint)):
            return None
        try:
            plan = load_plan(self.folder.selection)
        except NewerFormat:
            raise
        except UserError:
            log.warning(f"The plan in {self.folder.selection} is damaged, and is made again.")
            return None
        is_same = {"ties": origin["ties"], **plan.origin} == origin
        if not self.checkpoint and (follows_file_order(plan) or not is_same):
            return None
        if follows_file_order(plan) and not saved_plan:
            log.warning(f"The run's plan {FILE_ORDER_WARNING} A new output_dir selects again.")
        log.info(f"The plan comes from {self.folder.selection}.")
        return plan

    def earlier_tuning(self, inputs: Inputs) -> Tuning | None:
        """Returns the trials of a start that had these `inputs`, and ended before a checkpoint."""
        return self.earlier.tuning if self.earlier.inputs == inputs else None

    def _keep_chosen_settings(self, checkpoint: Checkpoint) -> None:
        chosen = flatten(checkpoint.config)
        if checkpoint.config.workers != self.config.workers:  # it must divide them
            chosen["train.sequence_parallel"] = AUTO
        self.config = with_overrides(
            self.config, {key: chosen[key] for key in self._automatic_keys()}
        )
        if self.config.zero.stage == 0 and self.config.zero.offload == "cpu":
            raise UserError(
                f"{self.folder.path} holds a run at zero.stage=0, which has no partitions to "
                "offload. Resume it with zero.offload=none, or choose another output_dir."
            )

    def _automatic_keys(self) -> list[str]:
        return [key for key in auto_keys(Config, tunable=True) if flatten(self.config)[key] == AUTO]

    def _refuse_correction(self, cause: str) -> NoReturn:
        assert self.checkpoint
        path = self.folder.path
        raise UserError(
            f"{path} holds a run that an earlier release stopped after step "
            f"{self.checkpoint.step:,}, and {cause}. So the run cannot go on as it began. Nothing "
            "in the folder was changed.\nStart again in another output_dir, or finish the run with "
            f"the earlier release. `cluster-ds export run={path}` gives its weights so far."
        )

    def _refuse(self, changes: list[str]) -> None:
        assert self.checkpoint
        step = self.checkpoint.step
        refuse_changes(changes, f"{self.folder.path} holds a run that stopped after step {step:,}")
