"""A program that runs Liger's real kernels under Triton's interpreter, in float32 on the CPU.

Each argument is an architecture. It prints the gradients' relative errors, and the kernels' calls.
"""

import json
import os
import sys
from collections import Counter

os.environ["TRITON_INTERPRET"] = "1"

import numpy as np
import torch
import triton.language
from liger_kernel.ops import rms_norm, swiglu
from triton.runtime import interpreter

from cluster_ds.models.packed import liger
from cluster_ds.models.packed.batch import PackedBatch
from cluster_ds.models.packed.model import PackedModel
from tests.support import reference, tiny

EXAMPLES = tiny.random_examples([7, 2, 9])
calls = Counter()


def count(module, name):
    function = getattr(module, name)
    setattr(module, name, lambda *args, **kw: calls.update([name]) or function(*args, **kw))


def as_tensor(number):
    dtype = triton.language.float32
    handle = interpreter.TensorHandle(np.array([number], dtype=np.float32), dtype)
    return triton.language.tensor(handle, dtype)


def error(architecture):
    original, model = tiny.make_model(architecture), tiny.make_model(architecture)
    for each in original, model:  # a norm's weights start at 1, which would hide a wrong offset
        torch.manual_seed(0)
        for weight in each.parameters():
            weight.data += 0.1 * torch.randn_like(weight)
    sum(reference.row_loss(original, e.input_ids, e.labels) for e in EXAMPLES).backward()
    PackedModel(model)(PackedBatch.of(EXAMPLES), 1.0).total.backward()
    pairs = zip(model.parameters(), original.parameters(), strict=True)
    return max(((got.grad - want.grad).norm() / want.grad.norm()).item() for got, want in pairs)


if __name__ == "__main__":
    liger.uses_liger = lambda device: True
    # The interpreter lacks CUDA's math library.
    rms_norm.rsqrt = lambda values: triton.language.rsqrt(values)
    # It also leaves a float argument as Python's, where the compiler makes it a tensor.
    convert = interpreter._implicit_cvt
    interpreter._implicit_cvt = lambda x: as_tensor(x) if isinstance(x, float) else convert(x)
    count(rms_norm, "rms_norm_backward")
    count(swiglu, "swiglu_backward")
    print(json.dumps({"errors": {name: error(name) for name in sys.argv[1:]}, "calls": calls}))
