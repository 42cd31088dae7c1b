"""A program that runs Liger's real kernels under Triton's interpreter, in float32 on the CPU.

Each argument is an architecture. It prints each one's worst error, and the kernels' calls.
"""

import json
import os
import sys
from collections import Counter

os.environ["TRITON_INTERPRET"] = "1"

import numpy as np
import torch
import triton.language
from liger_kernel.ops import cross_entropy, geglu, rms_norm, rope, swiglu
from triton.runtime import interpreter

from cluster_ds.console import log
from cluster_ds.models.packed import liger
from cluster_ds.models.packed.batch import PackedBatch
from cluster_ds.models.packed.chunked_loss import LogitTransform
from cluster_ds.models.packed.model import PackedModel
from tests.support import reference, tiny

EXAMPLES = tiny.random_examples([7, 2, 9])
BATCH = PackedBatch.of(EXAMPLES)
calls, warnings = Counter(), []


def count(module, name):
    function = getattr(module, name)
    setattr(module, name, lambda *args, **kw: calls.update([name]) or function(*args, **kw))


def as_tensor(number):
    dtype = triton.language.float32
    handle = interpreter.TensorHandle(np.array([number], dtype=np.float32), dtype)
    return triton.language.tensor(handle, dtype)


def compare(architecture):
    original, model = tiny.make_model(architecture), tiny.make_model(architecture)
    for each in original, model:  # a norm's weights start at 1, which would hide a wrong offset
        torch.manual_seed(0)
        for weight in each.parameters():
            weight.data += 0.1 * torch.randn_like(weight)
    losses = torch.stack([reference.row_loss(original, e.input_ids, e.labels) for e in EXAMPLES])
    losses.sum().backward()

    warnings.clear()
    packed = PackedModel(model)
    packed.chunk_loss(LogitTransform.of(model.config))
    packed.pack_rows(True)
    with torch.no_grad():
        scored = -BATCH.row_means(packed(BATCH).log_probs)
    calls.clear()  # of the checks at the start, and of scoring
    loss = packed(BATCH, 1.0)
    loss.total.backward()
    pairs = [(scored, losses), (loss.rows, losses)]
    for got, want in zip(model.parameters(), original.parameters(), strict=True):
        pairs.append((got.grad.to_dense(), want.grad))
    error = max(((got - want).norm() / want.norm()).item() for got, want in pairs)
    return {"error": error, "calls": dict(calls), "warnings": list(warnings)}


def with_planted_faults():
    """One kernel's gradient is wrong by a hundredth, and another cannot be launched."""
    backward = swiglu.swiglu_backward
    swiglu.swiglu_backward = lambda *args: [1.01 * grad for grad in backward(*args)]
    rope.rope_forward = lambda *args: 1 / 0
    liger._verdicts.clear()
    return compare("llama")


if __name__ == "__main__":
    liger.uses_liger = lambda device: True
    log.warning = warnings.append
    # The interpreter lacks CUDA's math library.
    rms_norm.rsqrt = lambda values: triton.language.rsqrt(values)
    geglu.tanh = cross_entropy.tanh = lambda x: 2 / (1 + triton.language.exp(-2 * x)) - 1
    # It also leaves a float argument as Python's, where the compiler makes it a tensor.
    convert = interpreter._implicit_cvt
    interpreter._implicit_cvt = lambda x: as_tensor(x) if isinstance(x, float) else convert(x)
    for module in rms_norm, swiglu, geglu, rope:
        count(module, f"{module.__name__.rpartition('.')[2]}_backward")
    count(liger, "cross_entropy_")
    results = {name: compare(name) for name in sys.argv[1:]}
    print(json.dumps({**results, "planted": with_planted_faults()}))
