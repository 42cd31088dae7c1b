"""Loads what selection works with: the pool, other models for its rows, and a saved plan."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from cluster_ds.config import Config, SelectionConfig, flatten, from_dict, with_overrides
from cluster_ds.config.schema import DROP_KEYS
from cluster_ds.config.unused import unused_warnings
from cluster_ds.console import log
from cluster_ds.data.earlier_releases import as_earlier_release_read
from cluster_ds.data.examples import Examples
from cluster_ds.data.loading import Data, duplicate_warnings, load_data
from cluster_ds.data.read_report import TOKENISATION
from cluster_ds.data.tokenising import tokenise
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.distributed.workers import Workers
from cluster_ds.distributed.zero import is_sharded
from cluster_ds.errors import UserError
from cluster_ds.models.hub import fetch_on_each_node, load_tokenizer, with_keys
from cluster_ds.models.loading import DataRequirements, hash_weights, load_model
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.plan_files import FILE_ORDER_WARNING, follows_file_order, load_plan
from cluster_ds.selection.pool import Pool, StartWarmUp
from cluster_ds.timing import Clock


def load_pool(
    config: Config,
    data: Data,
    tokenizer: Tokenizer,
    workers: Workers,
    clock: Clock,
    start_warm_up: StartWarmUp,
) -> Pool:
    """Loads and hashes the model, and returns it with the rows. Every worker must call this."""
    fetch_on_each_node(config.model, workers)
    model = load_model(config, workers, DataRequirements.of(data, tokenizer))
    weights_hash = hash_weights(model, workers)
    return Pool(data.pool, model, workers, clock, data, tokenizer, weights_hash, start_warm_up)


def config_for_model(config: Config, key: str, name: str) -> Config:
    """Returns `config` without PEFT, for the proxy or embedding model given as `key=name`."""
    # The other model may have no chat template.
    template = "auto" if config.data.template == "chat" else config.data.template
    model = with_keys(config.model, name=name, name_key=key, revision=None)
    return with_overrides(
        config, {"model": model, "peft.method": "none", "data.template": template}
    )


def tokenise_for(config: Config, pool: Pool) -> tuple[Examples, DataRequirements]:
    """Tokenises the pool for another model, and drops the rows with no room for a response."""
    tokenizer = load_tokenizer(fetch_on_each_node(config.model, pool.workers, weights=False))
    read = tokenise(config, tokenizer, pool.workers)
    examples = read.examples.take(np.isin(read.examples.rows, pool.examples.rows))
    if not len(examples):
        raise UserError(
            f"{with_keys(config.model).as_given} has room for no row's response. "
            "Choose one with a longer context."
        )
    longest = examples.longest_sequence
    return examples, DataRequirements(longest, read.report.largest_token, len(tokenizer.backend))


@contextmanager
def another_model(config: Config, pool: Pool, requirements: DataRequirements) -> Iterator[Pool]:
    """Yields the pool with a newly loaded model, not yet hashed, which a warm-up may change.

    The job's model waits on the CPU, unless ZeRO-3 has sharded it.
    """
    offloads = pool.workers.device.type != "cpu" and not is_sharded(pool.model)
    if offloads:
        pool.model.to("cpu")
    config = replace(config, model=fetch_on_each_node(config.model, pool.workers))
    model = load_model(config, pool.workers, requirements, merges_adapter=True)
    yield replace(pool, model=model, weights_hash="")
    model.free()
    if offloads:
        pool.model.to(pool.workers.device)


def with_settings_of_plan(config: Config, written: Collection[str]) -> Config:
    """Returns `config` with the selection settings, the order and the drops of the saved plan.

    `written` are the keys that the user set, if only to their defaults.
    """
    requested = config.selection
    assert requested.plan
    plan = load_plan(requested.plan)
    if not {"selection", "data"} <= plan.origin.keys():
        raise UserError(
            f"selection.plan={requested.plan} does not say what data it is for. "
            "Make it again with `cluster-ds select`."
        )
    settings = replace(from_dict(SelectionConfig, plan.origin["selection"]), plan=requested.plan)
    order = "matched" if plan.ordered else config.train.order
    dropping = {key: plan.origin.get("drop", {}).get(key) for key in DROP_KEYS}
    planned = with_overrides(config, {"selection": settings, "train.order": order, **dropping})
    defaults, used = flatten(Config()), flatten(planned)
    unused = [
        f"{key}={value}"
        for key, value in flatten(config).items()
        if value not in (None, used[key]) and (key in written or value != defaults[key])
    ]
    advice = "selection.plan=null, since the plan has made every choice"
    for warning in unused_warnings(dict.fromkeys(unused, advice)):
        log.warning(warning)
    return planned


def load_data_and_plan(
    config: Config, tokenizer: Tokenizer, workers: Workers, key: str = "selection.plan"
) -> tuple[Data, Plan | None]:
    """Loads the data, and the saved plan if `selection.plan` names one.

    With a saved plan, the pool is the plan's rows, and the rows outside it are held out. `key`
    is the one that the user gave the plan as. A `run` has been trained already, so it gets the rows
    as its own release read them, and without those that it dropped.
    """
    if (path := config.selection.plan) is None:
        return load_data(config, tokenizer, workers), None
    plan = workers.on_main(lambda: load_plan(path))
    made_for = plan.origin["data"]
    config = with_overrides(config, {"data.holdout_by": made_for.get("holdout_by", "position")})
    if key == "run" and made_for.get("tokenisation", 1) < TOKENISATION:
        settings = workers.on_main(lambda: as_earlier_release_read(config.data, made_for["rows"]))
        config = replace(config, data=settings)
    data = load_data(config, tokenizer, workers, pool_rows=plan.rows)
    _require_same_data(plan, data, f"{key}={path}")
    if key != "run" and follows_file_order(plan):
        log.warning(f"{key}={path} {FILE_ORDER_WARNING} Select again.")
    log.info(f"The plan comes from {path}; it was made with {plan.origin['model']}.")
    plan = replace(_restrict_to_usable_rows(plan, data), tokens=data.pool.lengths)
    if config.data.drops_rows:
        left = data.with_pool(~plan.dropped)
        for warning in duplicate_warnings(left):
            log.warning(warning)
        if key == "run":
            return left, plan.take(~plan.dropped)
    return data, plan


def _require_same_data(plan: Plan, data: Data, as_given: str) -> None:
    made_for, read = plan.origin["data"], data.report.counts.read
    if made_for["digest"] == data.report.digest:
        return
    version = made_for.get("tokenisation", 1)
    misread_by = {1: max(data.report.reread, data.report.corrected), 2: data.report.corrected}
    if (misread := misread_by.get(version)) and read == made_for["rows"]:
        log.warning(
            f"The plan was made by a release that misread {misread:,} of these rows, so "
            "their content cannot be compared with the plan's. The number of rows is the same."
        )
        return
    difference = (
        f"{read:,} rows were read, and the plan is for {made_for['rows']:,}"
        if read != made_for["rows"]
        else "the number of rows is the same, but their text or their order is not"
    )
    hint = ""
    if version < TOKENISATION:
        hint = (
            " If the data is unchanged, the release that made the plan read it otherwise, for "
            "example with its test rows, which data.split=all keeps."
        )
    raise UserError(
        f"{as_given} was made for other data: {difference}. It came "
        f"from {made_for['path'] or 'the built-in data'}. Give the same data.path, data.max_rows "
        f"and data.columns, or select again.{hint}"
    )


def _restrict_to_usable_rows(plan: Plan, data: Data) -> Plan:
    """Drops the rows that have no response token with this tokenizer and maximum length."""
    fitted = plan.take(np.isin(plan.rows, data.pool.rows))
    if not fitted.kept.all():
        raise UserError(
            f"With this model, none of the kept rows of cluster {fitted.kept.argmin()} is usable. "
            f"{data.length_fix}, or select again with this model."
        )
    if lost := int(plan.kept.sum() - fitted.kept.sum()):
        log.warning(
            f"{lost:,} of the plan's kept rows are unusable with this model, template and "
            "data.max_length. A cluster that is left short repeats its other rows."
        )
    return fitted
