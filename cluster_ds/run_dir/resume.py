"""Decides what a job takes over from earlier starts in its folder, and whether it may resume."""

import uuid
from dataclasses import dataclass
from typing import Any, NoReturn

from cluster_ds.config import AUTO, Config, flatten, from_dict, with_overrides
from cluster_ds.config.diff import changed_settings, refuse_changes
from cluster_ds.config.fields import auto_keys
from cluster_ds.console import log
from cluster_ds.data import token_cache
from cluster_ds.errors import NewerFormat, UserError
from cluster_ds.models.loading import froze_towers
from cluster_ds.run_dir.folder import RunFolder
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.plan_files import load_plan
from cluster_ds.training.checkpoint.best_step import INITIAL_STATE
from cluster_ds.training.checkpoint.store import Checkpoint

_INITIAL_PROGRESS = {"steps": 0, "rows_trained": 0, "tokens_trained": 0, "eval_loss_before": None}
_CARRIED_ON = ["eval_loss_by_token", "eval_loss_by_token_before"]
_CARRIED_ON += ["eval_loss_by_group", "eval_loss_by_group_before", "tuning"]
# These paths may change when a run resumes. The hashes of their content are compared instead.
MOVABLE_KEYS = ("model.name", "data.path", "data.eval_path", "selection.plan")
_CHANGED_INPUT_MESSAGES = {
    "model": "model.name gives other weights",
    "data": "data.path gives other rows or tokens (its content, the template or the tokenizer)",
    "held_out": "data.eval_path gives other rows or tokens",
    "plan": "the plan (selection.plan, or the selection folder) keeps other rows",
}


@dataclass
class ResumeState:
    """What earlier starts left in the folder: the checkpoint, the summary and the plan."""

    folder: RunFolder
    config: Config
    checkpoint: Checkpoint | None
    earlier: dict[str, Any]  # the last start's summary, if that was the same job
    reuses_plan: bool = False

    @classmethod
    def from_folder(cls, folder: RunFolder, config: Config) -> "ResumeState":
        """Reads the folder, and raises if `config` cannot resume from its checkpoint.

        Without a checkpoint there is nothing to lose, so a job with other settings may take the
        folder.
        """
        folder.require_unfinished()
        summary, checkpoint = folder.read_summary(), folder.checkpoints.latest()
        resume = cls(folder, config, checkpoint, {})
        if checkpoint:
            earlier = from_dict(Config, checkpoint.state["config"])
            stored = checkpoint.state["summary"]
            resume._refuse_changes(changed_settings(earlier, config, MOVABLE_KEYS, stored))
            resume.earlier = summary or stored
        elif summary and (last := folder.read_config()):
            resume.earlier = {} if changed_settings(last, config, summary=summary) else summary
        return resume

    def with_kept_settings(self) -> Config:
        """Returns the config, with each `auto` replaced by the number that the checkpoint had."""
        if self.checkpoint is None:
            return self.config
        earlier = flatten(from_dict(Config, self.checkpoint.state["config"]))
        config = with_overrides(self.config, {key: earlier[key] for key in self._automatic_keys()})
        if config.zero.stage == 0 and config.zero.offload == "cpu":
            raise UserError(
                f"{self.folder.path} holds a run at zero.stage=0, which has no partitions to "
                "offload. Resume it with zero.offload=none, or choose another output_dir."
            )
        return config

    def initial_summary(self) -> dict[str, Any]:
        """Returns the summary that this start begins with.

        Steps, rows and tokens continue from the checkpoint. Time continues from the last summary,
        so it includes the work lost since that checkpoint.
        """
        saved = self.checkpoint.state["summary"] if self.checkpoint else _INITIAL_PROGRESS
        best = INITIAL_STATE if self.config.train.watches_loss else {}
        return {
            "status": "running",
            "id": self.earlier.get("id") or uuid.uuid4().hex[:12],
            "starts": self.earlier.get("starts", 0) + 1,
            **{name: saved[name] for name in _INITIAL_PROGRESS},
            # Earlier releases computed every token.
            "tokens_computed": saved.get("tokens_computed", saved["tokens_trained"]),
            **{name: saved[name] for name in _CARRIED_ON if name in saved},
            **{name: saved.get(name, initial) for name, initial in best.items()},
            "auto": saved.get("auto", []) if self.checkpoint else self._automatic_keys(),
            "eval_loss": None,
            "seconds": self.earlier.get("seconds", {}),
            "selection_seconds": self.earlier.get("selection_seconds"),
        }

    def require_same_inputs(self, inputs: dict[str, str]) -> None:
        """Raises if a hash in `inputs` differs from the one that the checkpoint stored."""
        if self.checkpoint is None:
            return
        saved = self.checkpoint.state["summary"]
        tokens = {name: inputs[name] for name in ("data", "held_out")}
        is_older = saved["data"].get("tokenisation", 1) < token_cache.FORMAT_VERSION
        if is_older and changed_inputs(saved["inputs"], tokens):
            self._refuse_correction(
                "its rows now give other tokens. Unless the data has changed, that is because this "
                "release corrects how they are tokenised"
            )
        if (
            is_older
            and froze_towers(inputs["model"])
            and not froze_towers(saved["inputs"]["model"])
        ):
            self._refuse_correction(
                "that release did not freeze the model's vision or audio tower, as this one does"
            )
        self._refuse_changes(changed_inputs(saved["inputs"], inputs))

    def load_earlier_plan(self, origin: dict[str, Any]) -> Plan | None:
        """Returns the folder's plan if there is a checkpoint, or if the plan has this `origin`.

        Selecting again would cost time, and with cuML it might give a different plan.
        """
        if not self.folder.has_plan:
            return None
        try:
            plan = load_plan(self.folder.selection)
        except NewerFormat:
            raise
        except UserError:
            log.warning(f"The plan in {self.folder.selection} is damaged, and is made again.")
            return None
        if not self.checkpoint and plan.origin != origin:
            return None
        log.info(f"The plan comes from {self.folder.selection}.")
        self.reuses_plan = True
        return plan

    def earlier_tuning(self, inputs: dict[str, str]) -> dict[str, Any] | None:
        """Returns the trials of a start that had these `inputs`, and ended before a checkpoint."""
        return self.earlier.get("tuning") if self.earlier.get("inputs") == inputs else None

    def selection_seconds(self, plan: Plan) -> float | None:
        """Returns how long selection took, or None if another run made the plan."""
        return self.earlier.get("selection_seconds") if plan.seconds is None else plan.seconds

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

    def _refuse_changes(self, changes: list[str]) -> None:
        assert self.checkpoint
        step = self.checkpoint.step
        refuse_changes(changes, f"{self.folder.path} holds a run that stopped after step {step:,}")


def changed_inputs(earlier: dict[str, str], now: dict[str, str]) -> list[str]:
    return [
        text
        for name, text in _CHANGED_INPUT_MESSAGES.items()
        if name in now and now[name] != earlier[name]
    ]
