"""`RunSummary`: the content of a run's summary.json, and of the copy that each checkpoint holds.

It lies below the package's folders, because `model.name` may name an earlier run.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NotRequired, TypedDict, get_args

from cluster_ds.errors import require_known_version

FORMAT_VERSION = 1
FILE_NAME = "summary.json"
# This starts the hash of a model whose towers are frozen. Earlier releases trained the towers or
# did not load them, so their runs, whose hashes lack it, have other trainable parameters.
FROZEN_TOWERS_MARK = "frozen-towers-"
# The hash of an adapter that tuning goes on with follows its base model's, after this.
ADAPTER_MARK = "+"
OWN_TEMPLATE = "your own"  # stands for the name of a prompt that the user wrote
LARGE_SHARE = 0.05  # a category or source with this much of the pool matters to a verdict

Status = Literal["running", "finished", "failed", "interrupted"]
_NOT_YET: Any = None  # the value of a field until the job has got that far


class Inputs(TypedDict):
    """Hashes of what the run was trained on. A run resumes only with the same ones."""

    model: str
    model_settings: NotRequired[str]  # its config and buffers; earlier releases lack it
    data: str
    held_out: str  # empty without data.eval_path
    listed_rows: NotRequired[str]  # of data.drop_rows and data.keep_rows
    target: NotRequired[str]  # of the files in selection.target_path
    plan: NotRequired[str]


class AuditCounts(TypedDict):
    """What a job's audit found in the pool. Each number counts rows among those audited."""

    rows: int  # fewer than the pool's if a sample was audited
    found: dict[str, int]  # by kind
    safe: int  # those that `data.drop=auto` would drop, and the job's keys say nothing of
    harmful: int  # the same, without those that are only copies
    kept: int  # by the plan
    harmful_kept: int


class LabelLoss(TypedDict):
    """The held-out rows of one category or source."""

    name: str
    rows: int
    share_of_pool: float
    loss: float | None  # None without rows


class Trial(TypedDict):
    lr: float
    loss: float | None  # None if training diverged


class Tuning(TypedDict):
    """How `optimizer.lr=auto` chose the rate."""

    lr: float
    trials: list[Trial]
    untrained_loss: float
    trial_steps: int
    job_steps: int
    rows: int


@dataclass(init=False)
class RunSummary:
    """A run's status, counts, losses and times. docs/outputs.md describes each field.

    An instance holds only the keys that were read or assigned, and the others fall back to the
    defaults below. So an absent key stays absent when the summary is written again, a null stays a
    null, and a key that this release does not know is kept.
    """

    format_version: int = FORMAT_VERSION
    status: Status = "running"
    error: str | None = None
    warnings: Sequence[str] = ()  # they may quote the rows, as `error` may
    id: str = ""
    role: dict[str, Any] | None = None
    same_as: str | None = None  # the folder of the sweep's job whose result this one took over
    same_as_seconds: float = 0  # the time that job trained for
    starts: int = 0
    auto: Sequence[str] = ()
    choices: Sequence[str] = ()  # a line for each choice of `recipe=auto`, with its reason
    seconds: dict[str, float] = _NOT_YET

    data: dict[str, Any] = _NOT_YET
    inputs: Inputs = _NOT_YET
    vocabulary: int = _NOT_YET
    base_precision: dict[str, Any] | None = None

    rows_in_pool: int = _NOT_YET
    rows_kept: int = _NOT_YET
    rows_per_epoch: int = _NOT_YET
    tokens_in_pool: int = _NOT_YET
    tokens_kept: int = _NOT_YET
    resample: bool = False
    epoch_tokens: int | None = None
    selection_seconds: float | None = None
    embedded_rows: int = 0
    rows_dropped: int = 0
    dropped: dict[str, int] | None = None  # by reason, of which a row can have several
    audit: AuditCounts | None = None

    tuned_tokens: Sequence[int] = ()
    tuning: Tuning | None = None
    steps: int = 0
    rows_trained: int = 0
    tokens_trained: int = 0
    tokens_computed: int = 0
    has_model: bool = False
    model_removed: bool = False  # by `sweep.keep_models`
    plan_marks: Sequence[str] = ()  # the plan's warnings, in a few words that quote no row
    diverged: bool = False  # whether the job has warned that its training loss rose

    eval_off_target: bool = False  # the rows were chosen for a target, and the held-out ones not
    eval_loss_before: float | None = None
    eval_loss: float | None = None
    eval_loss_by_token_before: float | None = None
    eval_loss_by_token: float | None = None
    eval_loss_by_group_before: list[float | None] | None = None
    eval_loss_by_group: list[float | None] | None = None
    eval_rows_by_group: list[int] | None = None
    eval_loss_by_label_before: dict[str, list[LabelLoss]] | None = None
    eval_loss_by_label: dict[str, list[LabelLoss]] | None = None
    best_step: int | None = None
    best_eval_loss: float | None = None
    evaluations_since_best: int = 0

    def __init__(self, /, **values: Any) -> None:
        vars(self).update(values)

    @classmethod
    def read(cls, folder: Path) -> "RunSummary | None":
        """Returns the folder's summary, or None if it is missing, damaged or not a run's."""
        try:
            stored = json.loads((folder / FILE_NAME).read_bytes())
            version = stored["format_version"]
        except (OSError, ValueError, KeyError, TypeError):
            return None
        require_known_version(version, FORMAT_VERSION, f"The run in {folder}")
        return cls.from_json(stored) if stored.get("status") in get_args(Status) else None

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "RunSummary":
        """Reads the summary of any release."""
        summary = cls(**stored)
        if "tokens_computed" not in stored:  # no prefix was shared then
            summary.tokens_computed = summary.tokens_trained
        if summary.has_plan and "rows_per_epoch" not in stored:  # every epoch had the kept rows
            summary.rows_per_epoch = summary.rows_kept
        return summary

    def to_json(self) -> dict[str, Any]:
        return {"format_version": FORMAT_VERSION, **vars(self)}

    def carry_over(self, earlier: "RunSummary", names: Sequence[str]) -> None:
        """Takes those of the fields in `names` that `earlier` has."""
        vars(self).update({name: value for name, value in vars(earlier).items() if name in names})

    @property
    def is_finished(self) -> bool:
        return self.status == "finished"

    @property
    def has_plan(self) -> bool:
        return self.rows_kept is not None

    @property
    def kept(self) -> dict[str, tuple[int, int]]:
        """For "rows" and for "tokens": how many were kept, and how many the pool has."""
        return {
            "rows": (self.rows_kept, self.rows_in_pool),
            "tokens": (self.tokens_kept, self.tokens_in_pool),
        }

    @property
    def varied(self) -> list[str]:
        """The overrides that set the run apart from the other jobs of its sweep."""
        return list((self.role or {}).get("varied", ()))

    @property
    def froze_towers(self) -> bool:
        """Whether the model has a vision or audio tower, and the run froze it."""
        return self.inputs["model"].startswith(FROZEN_TOWERS_MARK)

    @property
    def continued_adapter(self) -> bool:
        """Whether the run started from an earlier adapter."""
        return ADAPTER_MARK in self.inputs["model"]

    @property
    def has_earlier_adapter_rules(self) -> bool:
        """Whether a release began the run that did not yet check or follow every adapter option."""
        return self.inputs is not None and "model_settings" not in self.inputs

    @property
    def base_hash(self) -> str:
        """The hash of the weights that the run started from, without any adapter."""
        return self.inputs["model"].partition(ADAPTER_MARK)[0]

    @property
    def tokenisation(self) -> int:
        """The version of the token cache that tokenised the rows."""
        return self.data.get("tokenisation", 1)

    @property
    def has_stop_tokens(self) -> bool:
        """Whether the saved tokenizer has the trained prompt and stops. Release 0.1's does not."""
        return "stop_tokens" in self.data

    @property
    def template(self) -> str:
        """The `data.template` that renders the rows as the run did.

        For the user's own template this is its stored text, because the file may have changed.
        """
        if self.data["template"] == OWN_TEMPLATE:
            return self.data.get("template_text") or self.data["prompt"]
        return self.data["template"]
