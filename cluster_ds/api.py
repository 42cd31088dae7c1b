"""`cluster_ds.select`: selection as a function, for people who keep their own training loop."""

import json
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from cluster_ds.config import Config
from cluster_ds.config.compose import compose_config
from cluster_ds.data.examples import Examples
from cluster_ds.data.sources.paths import missing_path_problems
from cluster_ds.distributed.watchdog import Watchdog
from cluster_ds.distributed.workers import (
    Workers,
    deepspeed_for_caller,
    local_device,
    start_deepspeed,
    workers_in_process_group,
)
from cluster_ds.errors import UserError
from cluster_ds.jobs.resolve import resolve
from cluster_ds.memory.check import fit_job
from cluster_ds.models.hub import load_tokenizer
from cluster_ds.models.packed.model import PackedModel
from cluster_ds.selection.loading import load_data_and_plan, load_pool
from cluster_ds.selection.plan import Plan
from cluster_ds.selection.plan_files import plan_origin, save_plan
from cluster_ds.selection.pool import WarmUp
from cluster_ds.selection.select import select_plan
from cluster_ds.timing import Clock

PathLike = str | os.PathLike[str]


def select(
    data: PathLike | Iterable[PathLike] | Iterable[Mapping[str, Any]],
    model: PathLike,
    *,
    output_dir: PathLike | None = None,
    overrides: Sequence[str] = (),
    **settings: Any,
) -> Plan:
    """Chooses rows of `data` for tuning `model`, as `cluster-ds select` does.

    `data` is anything that `data.path` accepts, or the rows themselves. `settings` are the
    `selection.*` keys. `overrides` sets any other key, written as on the command line. No rows are
    held out unless an override asks for it. With `output_dir`, the plan is also saved there.

    In a distributed job, every worker must call this, and all get the same plan.
    """
    values = {f"selection.{key}": value for key, value in settings.items()}
    config = compose_config(["data.holdout=0", "zero.stage=0", *overrides], values)
    config.model.name = os.fspath(model)
    if config.selection.plan or config.zero.stage:
        raise UserError(
            "select() takes neither selection.plan nor zero.stage. Call load_plan() for the one, "
            "and run `cluster-ds select` for the other."
        )
    workers = _callers_workers()
    # The caller's next random numbers must not depend on whether the cache was warm.
    with ExitStack() as stack, torch.random.fork_rng():
        config.data.path = workers.on_main(lambda: _as_data_path(data, stack))
        folder = workers.on_main(lambda: _plan_folder(output_dir))
        return _select(workers.on_main(lambda: resolve(config, workers, None)), workers, folder)


def _select(config: Config, workers: Workers, folder: Path | None) -> Plan:
    tokenizer = load_tokenizer(config.model)
    data, _ = load_data_and_plan(config, tokenizer, workers)
    config, _ = fit_job(config, workers, data, trains=False)
    pool = load_pool(config, data, tokenizer, workers, Clock(), _warm_up)
    plan = replace(select_plan(config, pool), origin=plan_origin(config, pool))
    if folder:
        workers.on_main(lambda: save_plan(plan, pool.data, folder))
    return plan


@contextmanager
def _warm_up(
    config: Config, model: PackedModel, examples: Examples, workers: Workers
) -> Iterator[WarmUp]:
    """Yields a trainer for the methods that train briefly before they score the rows."""
    from cluster_ds.training.trainer import Trainer

    with deepspeed_for_caller(), Trainer.on_every_row(config, model, examples, workers) as trainer:
        yield trainer


def _callers_workers() -> Workers:
    """Returns the workers of the caller's process group, or a single worker if it has none.

    If a launcher started several processes and there is no group yet, this creates it.
    """
    if int(os.environ.get("WORLD_SIZE", 1)) > 1 and not dist.is_initialized():
        start_deepspeed("nccl" if torch.cuda.is_available() else "gloo")
    device = local_device()
    return (
        workers_in_process_group(device, Watchdog())
        if dist.is_initialized()
        else Workers(device=device)
    )


def _as_data_path(data: Any, stack: ExitStack) -> str | list[str]:
    """Returns a value for `data.path`.

    Rows in memory are written to a temporary file that lives as long as `stack`, so that they are
    read exactly as the rows of a file are.
    """
    is_single_path = isinstance(data, str | os.PathLike)
    if is_single_path or (isinstance(data, list | tuple) and all(map(_is_path, data)) and data):
        paths = os.fspath(data) if is_single_path else list(map(os.fspath, data))
        if problems := list(missing_path_problems("data", paths)):
            raise UserError(" ".join(problems))
        return paths
    path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "rows.jsonl")
    with path.open("w") as file:
        for row in data:
            if not isinstance(row, Mapping):
                raise UserError(
                    f"data holds a {type(row).__name__} where a row should be. Give paths, a list "
                    "of dicts, or one split of a data set; for a DataFrame, to_dict('records')."
                )
            file.write(json.dumps(dict(row), default=_json_default) + "\n")
    return str(path)


def _is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def _json_default(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _plan_folder(output_dir: PathLike | None) -> Path | None:
    if output_dir is None:
        return None
    folder = Path(output_dir).expanduser()
    if (folder / "summary.json").exists():
        raise UserError(f"{folder} holds a run, whose plan must stay. Choose another output_dir.")
    return folder / "selection"
