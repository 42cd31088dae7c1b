"""Compares a job's settings with those of the run that its folder already holds."""

from collections.abc import Collection

from cluster_ds.config.deepspeed_json.keys import LAYOUT
from cluster_ds.config.fields import AUTO, dotted, flatten, format_value, settings_of
from cluster_ds.config.schema import Config
from cluster_ds.errors import UserError


def result_settings(config: Config) -> dict[str, object]:
    """Returns the values of the keys that affect the trained weights."""
    declared = settings_of(Config)
    values = {key: value for key, value in flatten(config).items() if declared[key].affects_result}
    for name in "eval_every", "evals_per_epoch":
        values[f"train.{name}"] = getattr(config.train, name) if config.train.watches_loss else None
    options = {key: value for key, value in dotted(config.zero.options).items() if key in LAYOUT}
    return {**values, "zero.options": options}


def changed_settings(
    earlier: Config,
    now: Config,
    ignored: Collection[str] = (),
    were_auto: Collection[str] = (),
) -> list[str]:
    """Describes each change that would give another result, apart from the `ignored` keys.

    A number that is `auto` by default agrees with any, because a run keeps the one that it had. A
    tunable one agrees only if the earlier run tuned it too, which `were_auto` says.
    """
    old, declared = result_settings(earlier), settings_of(Config)
    return [
        f"{key} was {format_value(old[key])}, and is now {format_value(value)}"
        for key, value in result_settings(now).items()
        if value != old[key] and key not in ignored
        if not (declared[key].has_auto and AUTO in (value, old[key]))
        if not (key in were_auto and value == AUTO)
    ]


def refuse_changes(changes: list[str], what: str) -> None:
    """Raises a `UserError` if there are changes. `what` says what the folder holds."""
    if changes:
        listed = "".join(f"\n  - {change}" for change in changes)
        raise UserError(
            f"{what}, and this job would give another result:{listed}\n"
            "Undo that to go on with it, or choose another output_dir for a new run."
        )
