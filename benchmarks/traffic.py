"""Counts the bytes that one layer of Llama 3 8B moves outside its matmuls and its attention.

It needs triton and liger-kernel, but no GPU: the layer runs forwards and backwards on the meta
device, and each kernel is charged for every tensor that it reads or writes.
"""

from contextlib import ExitStack
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from transformers import AutoModelForCausalLM, LlamaConfig

from benchmarks.support import harness
from benchmarks.support.random_models import LLAMA_8B
from cluster_ds.config import PeftConfig
from cluster_ds.data.examples import Example
from cluster_ds.models import lora_linear
from cluster_ds.models.lora import add_lora
from cluster_ds.models.packed import chunked_loss, liger, varlen
from cluster_ds.models.packed.batch import PackedBatch
from cluster_ds.models.packed.model import PackedModel

_ROWS, _LENGTH = 8, 1024
_UNCOUNTED = ("mm", "addmm", "addmm_", "_varlen_attn", "_varlen_attn_backward", "_unsafe_view")
# The arguments that a kernel both reads and overwrites, by their positions.
_OVERWRITTEN = {"_triton_rope": (0, 2), "_swiglu_backward_kernel": (1, 2)}


class _Traffic(TorchDispatchMode):
    n_bytes = 0

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result, name = function(*args, **(kwargs or {})), function.overloadpacket.__name__
        if not (function.is_view or name in _UNCOUNTED or "empty" in name):
            self._charge(args, result)
        return result

    def launch(self, kernel: Any, *args: Any, **_: Any) -> None:
        self._charge(args, [args[n] for n in _OVERWRITTEN.get(kernel.__name__, ())])

    def _charge(self, *values: Any) -> None:
        for tensor in filter(torch.is_tensor, tree_leaves(values)):
            # An expanded tensor is read once.
            self.n_bytes += min(tensor.nbytes, tensor.untyped_storage().nbytes())


def bytes_of_model(layers: int, has_lora: bool, is_fused: bool) -> int:
    traffic, device = _Traffic(), torch.device("meta")
    with ExitStack() as stack:
        replacements: list[tuple[Any, str, Any]] = [
            (varlen, "compute_capability", lambda device: (9, 0)),
            (liger, "uses_liger", lambda device: is_fused),
            (liger, "_passes", lambda name, *_: name != "loss"),  # the loss is in no layer
            (chunked_loss, "_TRAINING_SLICE", {"meta": 2**30}),
            (lora_linear, "_adds_in_matmuls", lambda *_: is_fused),
        ]
        for replacement in replacements:
            stack.enter_context(patch.object(*replacement))
        stack.enter_context(
            patch("triton.runtime.jit.JITFunction.run", lambda *a, **k: traffic.launch(*a, **k))
        )
        with device:
            settings = LlamaConfig(**LLAMA_8B | {"num_hidden_layers": layers})
            model = PackedModel(AutoModelForCausalLM.from_config(settings, dtype=torch.bfloat16))
            if has_lora:
                add_lora(model, PeftConfig(method="lora"), seed=0)
        row = Example(0, np.zeros(_LENGTH, dtype=np.int32), np.arange(_LENGTH) > 0)
        with traffic:
            model.train()(PackedBatch.of([row] * _ROWS).to(device), 1.0).total.backward()
    return traffic.n_bytes


def main() -> None:
    harness.print_header("tuning", "plain kB a token", "fused kB a token", "ratio")
    for has_lora in False, True:
        # The difference is a layer that is neither the first nor the last.
        plain, fused = (
            (bytes_of_model(3, has_lora, is_fused) - bytes_of_model(2, has_lora, is_fused))
            / (_ROWS * _LENGTH * 1000)
            for is_fused in (False, True)
        )
        tuning = "LoRA" if has_lora else "full"
        harness.print_row(tuning, f"{plain:.0f}", f"{fused:.0f}", f"{fused / plain:.2f}")


if __name__ == "__main__":
    main()
