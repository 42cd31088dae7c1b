"""Says what `recipe=auto` has chosen for a job, and why."""

from cluster_ds.audit.counts import format_counts
from cluster_ds.config import AUTO, Config
from cluster_ds.config.fields import format_value
from cluster_ds.reporting.terminal_tables import format_share
from cluster_ds.run_summary import RunSummary
from cluster_ds.selection.groups.advice import list_shares
from cluster_ds.selection.plan import Plan
from cluster_ds.training.sampler import ClusterBalancedSampler

_YOURS = "as you asked."


def describe_choices(config: Config, plan: Plan, summary: RunSummary) -> list[str]:
    """Returns a line for each choice: the keys, a colon and the reason."""
    reasons = {f"data.drop={format_value(config.data.drop)}": _why_dropped(config, summary)}
    keys, reason = _why_selected(config, plan)
    reasons[keys] = reason

    batch, rate = _YOURS, _YOURS
    if "train.global_batch" in summary.auto:
        steps = ClusterBalancedSampler.of(config, plan).steps
        batch = f"the batch grows with the root of the rows, and gives {steps:,} steps."
    if tuning := summary.tuning:
        rate = f"it comes from {len(tuning['trials'])} short trials on the kept rows."
    reasons[f"train.global_batch={config.train.global_batch}"] = batch
    if config.optimizer.lr != AUTO:  # a job that only selects runs no trials
        reasons[f"optimizer.lr={config.optimizer.lr:g}"] = rate
    return [f"{keys}: {reason}" for keys, reason in reasons.items()]


def _why_dropped(config: Config, summary: RunSummary) -> str:
    if config.selection.plan:
        return "the plan has settled it."
    if config.data.drop != AUTO:
        return _YOURS
    if not summary.dropped:
        return "the audit found no row that is surely faulty."
    share = format_share(summary.rows_dropped, summary.rows_in_pool)
    return f"the rows dropped are {share}; {format_counts(summary.dropped)}."


def _why_selected(config: Config, plan: Plan) -> tuple[str, str]:
    settings, kept = config.selection, format_share(plan.rows_per_epoch, len(plan.rows))
    keys, has_budget = f"selection={settings.method}", settings.size != ("r", 1)
    if settings.plan:
        return f"selection.plan={settings.plan}", _YOURS
    if settings.method == "full" and not has_budget:
        return keys, (
            "without a target or a budget, every sound row is kept, since fewer usually give a "
            "worse model. To learn whether half would do, run `cluster-ds compare` with "
            "selection.budget=0.5."
        )
    if settings.method == "target":
        limit = "within your budget" if has_budget else "which sets the budget"
        return keys, f"it keeps the rows that resemble your target, {limit}: {kept}."
    if settings.method == "cluster" and settings.pick == "matched" and plan.k == 1:
        return keys, f"{kept} are matched to the whole pool. selection.budget would balance them."
    if settings.method != "balanced":
        return keys, _YOURS
    if plan.k == 1:
        return keys, f"the rows are of one kind, so {kept} are matched to the whole pool."
    return f"{keys} selection.balance={settings.balance:g}", (
        f"the pool has {plan.k:,} groups of {list_shares(plan.sizes)}. They get "
        f"{list_shares(plan.kept)} of the rows kept, which are {kept}."
    )
