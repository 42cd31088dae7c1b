"""Finds the tensors and the rows behind a number that is not finite, and names them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
import torch

from cluster_ds.config import Config, DataConfig
from cluster_ds.data.examples import Examples
from cluster_ds.data.source_rows import SourceRows
from cluster_ds.distributed.workers import Workers
from cluster_ds.distributed.zero import full_shape, gather_parameter
from cluster_ds.errors import Diverged, UserError
from cluster_ds.models.packed.inference import InferenceRunner, RowFunction, row_losses

_NAMED = 3  # the most tensors or rows that a message lists


def non_finite_tensors(
    model: torch.nn.Module, workers: Workers, only_trained: bool = False
) -> list[str]:
    """Returns the names of the weights that hold a NaN or an infinity. Every worker calls this."""
    names, extremes = [], []
    for name, parameter in model.named_parameters():
        is_quantised = not parameter.is_floating_point() or parameter.element_size() == 1
        is_wanted = parameter.requires_grad or not only_trained
        if is_wanted and not is_quantised and full_shape(parameter).numel():
            with gather_parameter(parameter) as value:
                names.append(name.removeprefix("causal_lm."))
                extremes.append(torch.stack(value.aminmax()))  # a NaN shows in these too
    faults = workers.sums([not pair.isfinite().all() for pair in extremes])
    return [name for name, is_faulty in zip(names, faults, strict=True) if is_faulty]


def map_finite(
    config: Config,
    runner: InferenceRunner,
    measure: RowFunction,
    examples: Examples,
    label: str,
    first: int = 0,
    *,
    held_out: bool = False,
    after_step: int = 0,
) -> Iterator[np.ndarray]:
    """Yields the blocks of `runner.map`. At one that is not finite, every worker raises.

    `examples` are rows of `data.path`, or with `held_out` of `data.eval_path` if that is set.
    """
    suspects: list[int] = []

    def check() -> None:
        if indices := runner.workers.on_main(lambda: suspects):
            causes = explain(config, runner, examples.take(np.array(indices)), measure, held_out)
            raise not_finite(config, causes or "The model's output is not finite.", after_step)

    def between_blocks() -> None:
        check()
        runner.between_blocks()

    blocks = replace(runner, between_blocks=between_blocks).map(measure, examples, label, first)
    for block in blocks:
        suspects += (first + _non_finite_rows(block)).tolist()
        first += len(block)
        if not suspects:
            yield block
    check()


def explain(
    config: Config,
    runner: InferenceRunner,
    suspects: Examples,
    measure: RowFunction = row_losses,
    held_out: bool = False,
) -> str:
    """Returns sentences that name the faulty rows and tensors. Every worker must call this."""
    workers, sentences = runner.workers, []
    # A NaN spreads to the other rows of a micro-batch, so each row now runs alone.
    alone = replace(runner, batch_tokens=1, between_blocks=lambda: None, shows_progress=False)
    values = alone.collect(measure, suspects, "Finding the rows")
    rows = [] if values is None else suspects.rows[_non_finite_rows(values)].tolist()
    if located := workers.on_main(lambda: rows and _locate(config.data, rows, held_out)):
        sentences.append(f"The model's output is not finite for {located}.")
    if tensors := non_finite_tensors(runner.model, workers):
        sentences.append(describe_tensors(tensors))
    return " ".join(sentences)


def describe_tensors(names: Sequence[str]) -> str:
    return f"These weights are not finite: {_listed(names, len(names), ', ')}."


def not_finite(config: Config, causes: str, after_step: int = 0) -> UserError:
    """Returns the error for `causes`, with the fix. Before any step, the rate is not to blame."""
    if after_step:
        return Diverged(
            f"Training has diverged by step {after_step:,}. {causes} To avoid that, "
            f"{lower_rate_advice(config)}."
        )
    if config.model.dtype == "float16":
        return UserError(
            f"{causes} float16 ends at 65,504, so set model.dtype=bfloat16 or float32. If it stays "
            f"so, {config.model.name} is damaged."
        )
    return UserError(f"{causes} {config.model.name} is probably damaged. Get it again.")


def lower_rate_advice(config: Config) -> str:
    other_fix = " or model.dtype=bfloat16" if config.model.dtype == "float16" else ""
    return f"start a run with a lower optimizer.lr{other_fix} in another output_dir"


def _non_finite_rows(values: np.ndarray) -> np.ndarray:
    return np.flatnonzero(~np.isfinite(values).reshape(len(values), -1).all(axis=1))


def _locate(data: DataConfig, rows: list[int], held_out: bool) -> str:
    """Returns the first rows' files and lines. The token cache has no lines, so it reads again."""
    numbers = sorted(set(rows))
    first = numbers[:_NAMED]
    records = islice(SourceRows(data, held_out and bool(data.eval_path)).records(), first[-1] + 1)
    locations = [record.location for number, record in enumerate(records) if number in first]
    kind = "held-out row" if held_out else "row"
    plural = "s" if len(numbers) > 1 else ""
    return f"the {kind}{plural} at {_listed(locations, len(numbers), '; ')}"


def _listed(names: Sequence[str], total: int, separator: str) -> str:
    more = f" and {total - _NAMED:,} more" if total > _NAMED else ""
    return separator.join(names[:_NAMED]) + more
