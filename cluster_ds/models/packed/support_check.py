"""Checks at start-up whether an untested architecture can use the packed forward pass."""

from typing import Any

import numpy as np
import torch

from cluster_ds.config import Config
from cluster_ds.data.examples import Example
from cluster_ds.distributed.workers import Workers
from cluster_ds.distributed.zero import full_shape, inference_engine
from cluster_ds.errors import UserError, first_line
from cluster_ds.models.packed.batch import PackedBatch
from cluster_ds.models.packed.model import PackedModel, Scores

# The relative error allowed between two kernels that round differently. Two runs of the same
# kernel must meet float32's tolerance in every dtype.
_TOLERANCE = {"float32": 1e-4, "float16": 5e-3, "bfloat16": 3e-2}
_TIGHT_TOLERANCE = _TOLERANCE["float32"]


def length_dependent_positions(hf_config: Any, longest_row: int) -> str | None:
    """Returns the reason not to pack if position encodings depend on row length, or None.

    LongRoPE picks its frequencies by the longest row in a batch, so rows would affect each other.
    """
    settings = hf_config.get_text_config()
    rope = getattr(settings, "rope_parameters", None) or {}
    original_length = (
        rope.get("original_max_position_embeddings")
        if rope.get("rope_type") == "longrope"
        else None
    )
    if original_length and longest_row > original_length:
        return f"its positions change for rows of over {original_length:,} tokens"
    return None


def try_packing(
    model: PackedModel, config: Config, workers: Workers, longest_row: int
) -> str | None:
    """Turns packing on if it changes no row's loss. Otherwise returns the reason not to pack.

    Every rank must call this. It raises if the model is not causal.
    """
    reason = _structural_obstacle(model.transformer, longest_row)
    rows = _random_rows(full_shape(model.transformer.get_input_embeddings().weight)[0])
    tolerance = _TOLERANCE[config.model.dtype]

    with inference_engine(model, config) as engine, torch.no_grad():
        engine.eval()

        def score(*packed: Example) -> Scores:
            return engine(PackedBatch.of(packed).to(workers.device))

        first, other, second = rows
        alone, head_error = _score_and_check_head(model, lambda: score(second))
        changed_end = second._replace(
            input_ids=np.append(second.input_ids[:-2], first.input_ids[:2])
        )
        if _relative_error(alone.hidden[:-2], score(changed_end).hidden[:-2]) > tolerance:
            raise UserError(
                f"model.name={config.model.name} reads ahead, so it is not a causal language "
                "model. Choose one that is, such as a GPT or a Llama."
            )
        if reason is None and not head_error <= tolerance / 3:
            reason = "it reshapes its logits in a way of its own"
        if reason is None:
            try:
                model.pack_rows(True)
                after_first, after_other = (score(row, second).hidden for row in (first, other))
            except Exception as error:  # any failure on the packed path only rules that path out
                reason = f"it does not take packed rows ({first_line(error)})"
            else:
                span = slice(-len(alone.hidden), None)
                if not _relative_error(after_first[span], after_other[span]) <= _TIGHT_TOLERANCE:
                    reason = "state leaks from one packed row to the next"
                elif not _relative_error(alone.hidden, after_first[span]) <= tolerance:
                    reason = "a packed row differs from the same row alone"
    if workers.sum(reason is not None):
        model.pack_rows(False)
        return reason or "a packed row differs on another worker"
    return None


def _structural_obstacle(causal_lm: Any, longest_row: int) -> str | None:
    """Returns a reason not to pack that a trial on a few short rows could miss, or None."""
    settings = causal_lm.config.get_text_config()
    has_convolution = any(isinstance(module, torch.nn.Conv1d) for module in causal_lm.modules())
    if has_convolution or "linear_attention" in (getattr(settings, "layer_types", None) or ()):
        return "it carries state from token to token"
    if not causal_lm._can_set_attn_implementation():
        return "its attention cannot be replaced"
    if type(causal_lm.get_output_embeddings()) is not torch.nn.Linear:
        return "its head is not a plain linear layer"
    for name in ("sliding_window", "attention_chunk_size", "window_size", "index_topk"):
        if isinstance(window := getattr(settings, name, None), int) and 0 < window < longest_row:
            return f"its attention changes for rows of over {window:,} tokens"
    return None


def _score_and_check_head(model: PackedModel, score: Any) -> tuple[Scores, float]:
    """Returns `score()`, and the relative error of `LogitTransform` against the model's logits."""
    seen: dict[str, torch.Tensor] = {}
    causal_lm = model.transformer
    with (
        causal_lm.get_output_embeddings().register_forward_hook(
            lambda module, inputs, output: seen.update(raw=output.float().clone())
        ),
        causal_lm.register_forward_hook(
            lambda module, inputs, output: seen.update(final=output.logits.float())
        ),
    ):
        scores = score()
    if seen["raw"].shape != seen["final"].shape:
        return scores, np.inf
    return scores, _relative_error(seen["final"], model.logit_transform.apply_(seen["raw"]))


def _random_rows(vocabulary: int) -> list[Example]:
    """Returns three random rows. The first two have equal length, and each precedes the third."""
    generator = np.random.default_rng(0)
    return [
        Example(0, generator.integers(vocabulary, size=n, dtype=np.int32), np.arange(n) > 0)
        for n in (13, 13, 24)
    ]


def _relative_error(expected: torch.Tensor, got: torch.Tensor) -> float:
    return ((expected.float() - got.float()).norm() / expected.float().norm()).item()
