"""One start of a job, and what it takes over from the starts before it."""

import uuid
from dataclasses import dataclass
from typing import Any

from cluster_ds.config import Config, from_dict
from cluster_ds.config.diff import (
    changed_settings,
    refuse_changes,
)
from cluster_ds.console import log
from cluster_ds.errors import NewerFormat, UserError
from cluster_ds.run_dir.folder import RunFolder
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.plan_files import load_plan
from cluster_ds.training.checkpoint.store import Checkpoint

_PROGRESS = {"steps": 0, "rows_trained": 0, "tokens_trained": 0, "eval_loss_before": None}
# What these point at may move. It is the content that must stay.
MOVABLE_KEYS = ("model.name", "data.path", "data.eval_path", "selection.plan")
_INPUTS = {
    "model": "model.name gives other weights",
    "data": "data.path gives other rows or tokens (its content, the template or the tokenizer)",
    "held_out": "data.eval_path gives other rows or tokens",
    "plan": "the plan (selection.plan, or the selection folder) keeps other rows",
}


@dataclass
class ResumeState:
    folder: RunFolder
    config: Config
    checkpoint: Checkpoint | None
    earlier: dict[str, Any]  # the last start's summary, if that was the same job
    reuses_plan: bool = False

    @classmethod
    def after_earlier(cls, folder: RunFolder, config: Config) -> "ResumeState":
        """Without a checkpoint there is nothing to lose, so a changed job may take the folder."""
        folder.require_unfinished()
        summary, checkpoint = folder.read_summary(), folder.checkpoints.latest()
        attempt = cls(folder, config, checkpoint, {})
        if checkpoint:
            earlier = from_dict(Config, checkpoint.state["config"])
            attempt._refuse(changed_settings(earlier, config, MOVABLE_KEYS))
            attempt.earlier = summary or checkpoint.state["summary"]
        elif summary and (last := folder.read_config()) and not changed_settings(last, config):
            attempt.earlier = summary
        return attempt

    def first_summary(self) -> dict[str, Any]:
        """Work counts from the checkpoint, and time from the first start, lost time included."""
        saved = self.checkpoint.state["summary"] if self.checkpoint else _PROGRESS
        return {
            "status": "running",
            "id": self.earlier.get("id") or uuid.uuid4().hex[:12],
            "starts": self.earlier.get("starts", 0) + 1,
            **{name: saved[name] for name in _PROGRESS},
            "eval_loss": None,
            "seconds": self.earlier.get("seconds", {}),
            "selection_seconds": self.earlier.get("selection_seconds"),
        }

    def require_same(self, inputs: dict[str, str]) -> None:
        if self.checkpoint:
            self._refuse(changed_inputs(self.checkpoint.state["summary"]["inputs"], inputs))

    def earlier_plan(self, origin: dict[str, Any]) -> Plan | None:
        """Selecting again would cost time, and with cuML might give another plan."""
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

    def selection_seconds(self, plan: Plan) -> float | None:
        """None for a plan that another run made."""
        return self.earlier.get("selection_seconds") if plan.seconds is None else plan.seconds

    def _refuse(self, changes: list[str]) -> None:
        assert self.checkpoint
        step = self.checkpoint.step
        refuse_changes(changes, f"{self.folder.path} holds a run that stopped after step {step:,}")


def changed_inputs(earlier: dict[str, str], now: dict[str, str]) -> list[str]:
    return [text for name, text in _INPUTS.items() if name in now and now[name] != earlier[name]]
