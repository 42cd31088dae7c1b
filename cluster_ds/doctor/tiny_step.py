"""Compares a tiny model's gradient on the fast path with that of plain transformers."""

import copy
from typing import Any

import numpy as np
import torch
from transformers import AutoModelForCausalLM, LlamaConfig

from cluster_ds.data.examples import Example
from cluster_ds.doctor.findings import Finding
from cluster_ds.models.packed.batch import PackedBatch
from cluster_ds.models.packed.kernel_check import relative_error
from cluster_ds.models.packed.model import PackedModel

_LENGTHS, _VOCABULARY = (37, 2, 150, 64), 512
# The fast path may be this many times as far from float32 as plain transformers is, in one dtype.
_MARGIN = 2.0
_FLOAT32_ERROR = 1e-4


def compare_tiny_step(device: torch.device, dtype: torch.dtype) -> Finding:
    """The reference is plain transformers in float32 on the CPU, one row at a time."""
    torch.manual_seed(0)
    settings = LlamaConfig(
        vocab_size=_VOCABULARY,
        hidden_size=256,
        intermediate_size=256,
        num_hidden_layers=2,
        num_attention_heads=4,
        num_key_value_heads=2,
        initializer_range=0.08,  # large enough for attention to matter
    )
    model = AutoModelForCausalLM.from_config(settings, attn_implementation="eager")
    for parameter in model.parameters():
        parameter.data = parameter.data.to(dtype).float()
    generator = np.random.default_rng(0)
    rows = [
        Example(n, generator.integers(_VOCABULARY, size=size), np.arange(size) >= size // 2)
        for n, size in enumerate(_LENGTHS)
    ]

    rows += [  # these begin as the longest row does, and make the second batch a tree
        row._replace(input_ids=np.append(rows[2].input_ids[:30], row.input_ids[30:]))
        for row in (rows[0], rows[3], rows[2])
    ]

    def on_device() -> Any:
        moved = copy.deepcopy(model).to(device)
        for parameter in moved.parameters():  # rotary frequencies stay in float32, as when loaded
            parameter.data = parameter.data.to(dtype)
        return moved

    plain, fast = on_device(), on_device()
    packed, apart = PackedModel(fast).train(), len(_LENGTHS)
    for batch in PackedBatch.of(rows[:apart]), PackedBatch.of(rows[apart:], shares_prefixes=True):
        packed(batch.to(device), 1.0).total.backward()
    for each in plain, model:
        for row in rows:
            ids, labels = (
                torch.as_tensor(v)[None].to(each.device) for v in (row.input_ids, row.labels)
            )
            each(input_ids=ids, labels=labels, use_cache=False).loss.backward()

    error, usual = _worst_error(fast, model), _worst_error(plain, model)
    name = str(dtype).removeprefix("torch.")
    text = (
        f"In {name}, the fast path's gradient is off by {error:.1e}, and plain transformers' by "
        f"{usual:.1e}."
    )
    if error <= max(_MARGIN * usual, _FLOAT32_ERROR):
        return Finding("ok", "tiny step", text)
    fix = "Do not train here yet. Try without liger-kernel and flash-attn, and report this output."
    return Finding("FAIL", "tiny step", text, fix)


def _worst_error(model: Any, reference: Any) -> float:
    """Returns the largest relative error of any tensor's gradient, or NaN if there is one."""
    errors = [
        relative_error(wanted.grad, found.grad.to_dense().cpu())
        for found, wanted in zip(model.parameters(), reference.parameters(), strict=True)
    ]
    return torch.tensor(errors).max().item()
