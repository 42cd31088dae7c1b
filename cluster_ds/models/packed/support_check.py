"""Checks at start-up whether a model can have its loss chunked, and its rows packed or shared."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch

from cluster_ds.config import Config
from cluster_ds.data.examples import Example
from cluster_ds.distributed.workers import Workers
from cluster_ds.distributed.zero import inference_engine
from cluster_ds.errors import UserError, first_line
from cluster_ds.models.hub import with_keys
from cluster_ds.models.packed.architectures import (
    HYBRID_DECODERS,
    TESTED_AND_CHECKED,
    WINDOWED_DECODERS,
    architecture,
)
from cluster_ds.models.packed.batch import PackedBatch
from cluster_ds.models.packed.chunked_loss import LogitTransform
from cluster_ds.models.packed.kernel_check import TOLERANCE, relative_error
from cluster_ds.models.packed.model import PackedModel

_TIGHT_TOLERANCE = TOLERANCE[torch.float32]
_LARGEST_LOGIT = 100  # large enough for any soft cap to show


def length_dependent_positions(hf_config: Any, longest_row: int) -> str | None:
    """Returns the reason not to pack if position encodings depend on row length, or None.

    LongRoPE and dynamic NTK pick their frequencies by the longest row in a batch, so rows would
    affect each other.
    """
    settings = hf_config.get_text_config()
    rope = getattr(settings, "rope_parameters", None) or {}
    by_layer_type = [each for each in rope.values() if isinstance(each, dict)]
    for each in by_layer_type or [rope]:
        length = None
        if each.get("rope_type") == "longrope":
            length = each.get("original_max_position_embeddings")
        elif each.get("rope_type") == "dynamic":
            length = settings.max_position_embeddings
        if length and longest_row > length:
            return f"its positions change for rows of over {length:,} tokens"
    return None


def try_packing(
    model: PackedModel, config: Config, workers: Workers, longest_row: int
) -> str | None:
    """Turns on the chunked loss, and then packing, if each changes no row's loss.

    It returns the reason not to pack, or None. Every rank must call it. It raises if the model is
    not causal.
    """
    obstacle = _structural_obstacle(model, longest_row)
    # Where the tests vouch for the experts, the whole trial goes without them.
    is_tested = architecture(model.transformer) in TESTED_AND_CHECKED
    without_experts = _experts_zeroed(model, is_tested and config.model.dtype != "float32")
    with inference_engine(model, config) as engine, torch.no_grad(), without_experts:
        engine.eval()
        trial = _Trial(model, engine, config, workers)
        if reason := _on_any_rank(trial.chunk_loss(), workers):
            model.chunk_loss(None)
            return reason
        if obstacle:
            return obstacle
        if reason := _on_any_rank(trial.pack(), workers):
            model.pack_rows(False)
        elif model.shares_prefixes and _on_any_rank(trial.share(), workers):
            model.stop_sharing_prefixes()
        return reason


@contextmanager
def _experts_zeroed(model: PackedModel, applies: bool) -> Iterator[None]:
    """Zeroes the experts' outputs, so that two passes in half precision can be compared.

    On most GPUs an expert's kernel, and so its rounding, depends on how many other tokens it gets.
    One unit in the last place then sends a token to other experts, and grows from layer to layer.
    """

    def zeroed(module: object, inputs: object, output: Any) -> torch.Tensor | None:
        return torch.zeros_like(output) if torch.is_tensor(output) else None

    with ExitStack() as hooks:
        for name, module in model.decoder.named_modules():
            if applies and name.endswith("experts"):
                is_list = isinstance(module, torch.nn.ModuleList | torch.nn.ModuleDict)
                for each in module.children() if is_list else [module]:
                    hooks.enter_context(each.register_forward_hook(zeroed))
        yield


def _on_any_rank(reason: str | None, workers: Workers) -> str | None:
    if workers.sum(reason is not None):
        return reason or "it failed the check on another worker"
    return None


def _structural_obstacle(model: PackedModel, longest_row: int) -> str | None:
    """Returns a reason not to pack that a trial on a few short rows could miss, or None."""
    decoder, settings = model.decoder, model.transformer.config.get_text_config()
    is_recurrent = "linear_attention" in (getattr(settings, "layer_types", None) or ())
    if (is_recurrent or _mixers(decoder)) and architecture(decoder) not in HYBRID_DECODERS:
        return "it carries state from token to token"
    if not decoder._can_set_attn_implementation():
        return "its attention cannot be replaced"
    if architecture(decoder) not in WINDOWED_DECODERS:
        for name in ("sliding_window", "attention_chunk_size", "window_size", "index_topk"):
            if (
                isinstance(window := getattr(settings, name, None), int)
                and 0 < window < longest_row
            ):
                return f"its attention changes for rows of over {window:,} tokens"
    return length_dependent_positions(settings, longest_row)


def _mixers(decoder: torch.nn.Module) -> list[torch.nn.Module]:
    """Returns the modules that own a convolution. In a hybrid, they hold its recurrences too."""
    return [
        module
        for module in decoder.modules()
        if any(isinstance(child, torch.nn.Conv1d) for child in module.children())
    ]


class _Trial:
    """Compares the faster ways of running a model with its own forward, on three random rows.

    Each method turns one of them on, and returns the reason to turn it off again, or None.
    """

    def __init__(self, model: PackedModel, engine: Any, config: Config, workers: Workers) -> None:
        self._model, self._engine, self._device = model, engine, workers.device
        self._is_half = config.model.dtype != "float32"
        self._tolerance = TOLERANCE[getattr(torch, config.model.dtype)]
        generator = np.random.default_rng(0)
        # The first two rows have equal length, and each is packed in front of the third.
        self._first, self._other, self._row = (
            Example(
                0, generator.integers(model.vocabulary, size=n, dtype=np.int32), np.arange(n) > 0
            )
            for n in (13, 13, 24)
        )
        model.chunk_loss(None)
        self._alone = self._hidden(self._row)
        changed_end = np.append(self._row.input_ids[:-2], self._first.input_ids[:2])
        with _experts_zeroed(self._model, self._is_half):
            unchanged = self._hidden(self._row)
            changed = self._hidden(self._row._replace(input_ids=changed_end))
        if relative_error(unchanged[:-2], changed[:-2]) > self._tolerance:
            raise UserError(
                f"{with_keys(config.model).as_given} reads ahead, so it is not a causal language "
                "model. Choose one that is, such as a GPT or a Llama."
            )

    def chunk_loss(self) -> str | None:
        if type(self._model.transformer.get_output_embeddings()) is not torch.nn.Linear:
            return "its head is not a plain linear layer"
        self._model.chunk_loss(self._find_logit_transform())
        if not self._model.chunks_loss:
            return "it reshapes its logits in a way of its own"
        try:
            hidden = self._hidden(self._row)
        except Exception as error:  # any failure on a faster path only rules that path out
            return f"it does not run without its head ({first_line(error)})"
        is_same = hidden.shape == self._alone.shape and self._equals_alone(hidden)
        return None if is_same else "it changes its hidden states on their way to the head"

    def pack(self) -> str | None:
        span = slice(-len(self._alone), None)
        try:
            self._model.pack_rows(True)
            after_first = self._hidden(self._first, self._row)[span]
            with _experts_zeroed(self._model, self._is_half):
                after_each = [self._hidden(r, self._row)[span] for r in (self._first, self._other)]
            leaks = self._nans_leak()
        except Exception as error:
            return f"a packed forward pass fails ({first_line(error)})"
        if leaks or not relative_error(*after_each) <= _TIGHT_TOLERANCE:
            return "state leaks from one packed row to the next"
        if not self._equals_alone(after_first):
            return "a packed row differs from the same row alone"
        return None

    def share(self) -> str | None:
        """Puts the row behind another that forks from it, so that its own tokens lie apart."""
        forked = np.concatenate([self._row.input_ids[:9], np.zeros_like(self._first.input_ids)])
        sibling = Example(0, forked, np.arange(len(forked)) == len(forked) - 1)
        try:
            hidden = self._hidden(sibling, self._row, shares_prefixes=True)[1:]
        except Exception as error:
            return first_line(error)
        return None if self._equals_alone(hidden) else "a row in a tree differs from itself alone"

    def _hidden(self, *rows: Example, shares_prefixes: bool = False) -> torch.Tensor:
        return self._engine(PackedBatch.of(rows, shares_prefixes).to(self._device)).hidden

    def _equals_alone(self, hidden: torch.Tensor) -> bool:
        # In half precision, rounding alone can sharpen a token's attention. Where the tests vouch
        # for the architecture, that must not rule packing out.
        slack = 10 if architecture(self._model.transformer) in TESTED_AND_CHECKED else 1
        return relative_error(self._alone, hidden) <= slack * self._tolerance

    def _find_logit_transform(self) -> LogitTransform | None:
        """Replaces the head's output with a ramp, and sees what the model makes of it."""
        causal_lm, seen = self._model.transformer, {}

        def ramp(module: object, inputs: object, output: torch.Tensor) -> torch.Tensor:
            values = torch.linspace(-_LARGEST_LOGIT, _LARGEST_LOGIT, output.numel())
            seen["raw"] = values.view(output.shape).to(output)
            return seen["raw"].clone()

        with (
            causal_lm.get_output_embeddings().register_forward_hook(ramp),
            causal_lm.register_forward_hook(lambda _, __, output: seen.update(final=output.logits)),
        ):
            self._hidden(self._row)
        if seen["raw"].shape != seen["final"].shape:
            return None
        errors = {
            variant: relative_error(seen["final"], variant.apply_(seen["raw"].float().clone()))
            for variant in LogitTransform.of(causal_lm.config.get_text_config()).variants()
        }
        best = min(errors, key=errors.__getitem__)
        return best if errors[best] <= self._tolerance / 3 else None

    def _nans_leak(self) -> bool:
        """Embeds the first row as NaNs, and looks for them in the second.

        A NaN survives any decay and any rounding, so this finds a leak that is too faint for a
        comparison, also through the experts. A kernel that takes the bounds may spread NaNs as it
        masks by multiplying, so those run once for each row here. recurrence.py probes them itself.
        """

        def poison(module: object, inputs: object, output: torch.Tensor) -> torch.Tensor:
            output[:, : len(self._first.input_ids)] = torch.nan
            return output

        def keep_apart(module: object, args: tuple[()], kwargs: dict[str, Any]) -> Any:
            return args, kwargs | {"may_pass_bounds": False}

        with ExitStack() as hooks:
            embedding = self._model.transformer.get_input_embeddings()
            hooks.enter_context(embedding.register_forward_hook(poison))
            for mixer in _mixers(self._model.decoder):
                hooks.enter_context(mixer.register_forward_pre_hook(keep_apart, with_kwargs=True))
            hidden = self._hidden(self._first, self._row)
        return not hidden[-len(self._alone) :].isfinite().all()
