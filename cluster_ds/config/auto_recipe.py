"""The rules by which `recipe=auto` selects. docs/selection.md gives their reasons."""

from collections.abc import Callable, Collection
from typing import Any

from cluster_ds.config.fields import with_overrides
from cluster_ds.config.needs import SECOND_EPOCH
from cluster_ds.config.schema import Config

RecipeValues = Callable[[str], dict[str, Any]]  # given a recipe's name, the keys that it sets


def with_auto_selection(config: Config, written: Collection[str], recipe: RecipeValues) -> Config:
    """Returns `config` with a selection that suits it. The `written` keys keep their values."""
    values = _selection_for(config, recipe)
    is_other_method = config.selection.method != values["selection.method"]
    if config.selection.plan or (is_other_method and "selection.method" in written):
        return config
    if not SECOND_EPOCH.is_met(config):  # it would be a key without effect in config.yaml
        values.pop("selection.resample", None)
    return with_overrides(config, {key: v for key, v in values.items() if key not in written})


def _selection_for(config: Config, recipe: RecipeValues) -> dict[str, Any]:
    settings = config.selection
    if settings.target_path:
        return recipe("target")
    if settings.size == ("r", 1):
        return {"selection.method": "full"}
    # The audit has dropped the copies that teach nothing, and rewordings often do teach.
    with_copies = {"selection.deduplicate": False}
    if settings.size[0] == "r":  # it is a share of the smallest group, which may be tiny
        return recipe("best") | with_copies
    # Equal shares would put the largest task behind a random subset. Rows that are of one kind
    # form one group, so they need no rule of their own.
    balance = 0.0 if config.data.weights else 0.5
    return recipe("balanced") | with_copies | {"selection.balance": balance}
