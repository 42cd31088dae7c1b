"""Says what `selection=target` chose for each part of the target, and where it fell short."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cluster_ds.config import Config
from cluster_ds.reporting.quoting import quote
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.target.reading import is_held_out_off_target

_PARTS_NAMED = 3
_WHY_STOPPED = {
    "budget": "the budget is spent",
    "exhausted": "no more rows are relevant",
    "shared": "its rows serve another part",
    "no_match": "no row resembles it",
}


def part_summaries(
    plan: Plan, lengths: np.ndarray, show: Callable[[int], dict[str, Any]]
) -> list[dict[str, Any]]:
    """Adds the kept rows to each of the plan's parts. `show` describes a row by its index."""
    summaries, scores = [], plan.details["score"]
    for number, part in enumerate(plan.target_parts):
        kept = np.empty(0, int) if part["cluster"] is None else plan.kept_in(part["cluster"])
        ranked = kept[np.argsort(-scores[kept], kind="stable")]
        shown = {"best": ranked[:2], "last": ranked[2:][-2:]}
        summaries.append(
            part
            | {"part": number, "kept": len(kept), "tokens": int(lengths[kept].sum())}
            | {"why": _WHY_STOPPED[part["stopped"]]}
            | {key: [show(n) | {"score": scores[n]} for n in rows] for key, rows in shown.items()}
        )
    return summaries


def target_warnings(plan: Plan, config: Config) -> Iterator[str]:
    """`plan` covers the whole pool. One that has no target gets no warning."""
    settings, parts = config.selection, plan.target_parts
    if not parts:
        return

    def named(found: list[dict[str, Any]]) -> str:
        if len(parts) == 1:
            return "the target"
        names = [
            f"{part['name'] or 'its part'} of {part['rows']:,} rows such as "
            f"{quote(part['example'][0] or part['example'][-1])}"
            for part in found[:_PARTS_NAMED]
        ]
        more = f", and {len(found) - len(names):,} more parts" if len(found) > len(names) else ""
        return f"a part of the target: {'; '.join(names)}{more}"

    if lost := [part for part in parts if part["stopped"] == "no_match"]:
        yield f"No row of the pool resembles {named(lost)}. Add data of that kind."
    if loose := [part for part in parts if part["is_loose"] and part["cluster"] is not None]:
        yield (
            f"The pool only loosely resembles {named(loose)}. Read the rows that were kept for it, "
            "in the report, and add data of that kind if they are of another."
        )
    has_budget = settings.budget_tokens or (settings.budget or 1) < 1
    if has_budget and (plan.kept == plan.sizes).all() and settings.stop_short:
        yield (
            f"Selection stops short of selection.{settings.size[0]}={settings.size[1]}: only "
            f"{plan.kept.sum():,} distinct rows of the pool are relevant to the target, and all "
            "are kept. To fill the budget with less similar rows, set selection.stop_short=false."
        )
    if is_held_out_off_target(config, plan):
        watched = " It also chooses the step that is saved." if config.train.watches_loss else ""
        yield (
            "The held-out rows are a draw from the whole pool, so their loss does not measure the "
            f"target, and may rise while the model gets better at it.{watched} Give other rows "
            "like the target's as data.eval_path."
        )
