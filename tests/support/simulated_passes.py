"""A program that runs tiny models on the simulated device, and prints what it saw as JSON.

Each argument is ARCHITECTURE:DTYPE, or ARCHITECTURE:DTYPE:tree for rows that share prefixes. The
reference is plain transformers on the CPU in float32, one row at a time.
"""

import json
import sys

import torch

from cluster_ds.config import PeftConfig
from cluster_ds.models.lora import add_lora
from cluster_ds.models.packed.attention import attention_kernel
from cluster_ds.models.packed.batch import PackedBatch
from cluster_ds.models.packed.chunked_loss import LogitTransform
from cluster_ds.models.packed.model import PackedModel
from tests.support import reference, simulated_device, tiny

EXAMPLES = tiny.random_examples([12, 2, 31, 7])


def gradient(model):
    return torch.cat([p.grad.flatten().cpu().float() for p in model.parameters()])


def plain_gradient(model, examples):
    sum(reference.row_loss(model, e.input_ids, e.labels) for e in examples).backward()
    return gradient(model)


def run(device, architecture, dtype, as_tree):
    examples = tiny.forked_examples(12) if as_tree else EXAMPLES
    exact = plain_gradient(original := tiny.make_model(architecture).to(dtype).float(), examples)
    rounded = plain_gradient(tiny.make_model(architecture).to(dtype), examples)

    model = PackedModel(tiny.make_model(architecture).to(device, dtype))
    if not model.uses_fast_path:
        model.chunk_loss(LogitTransform.of(original.config))
        model.pack_rows(True)
    with torch.no_grad():  # a hybrid probes its kernels in its first pass
        model(PackedBatch.of(tiny.random_examples([2, 3])).to(device))
    simulated_device.waits.clear()
    simulated_device.calls.clear()
    model(PackedBatch.of(examples, as_tree).to(device), 1.0).total.backward()
    return {
        "waits": dict(simulated_device.waits),
        "varlen_calls": simulated_device.calls["_flash_attention_forward"],
        "kernel": attention_kernel(device, dtype, original.config),
        "error": ((gradient(model) - exact).norm() / exact.norm()).item(),
        "plain_error": ((rounded - exact).norm() / exact.norm()).item(),
    }


def waits_of_an_adapter(device):
    """Returns the waits of a pass with LoRA, tuned token rows and a scaled embedding."""
    model = PackedModel(tiny.make_model("gemma3_text").to(device, torch.bfloat16))
    add_lora(model, PeftConfig(method="lora"), seed=0, tuned_tokens=[3, 5])
    simulated_device.waits.clear()
    model(PackedBatch.of(EXAMPLES).to(device), 1.0).total.backward()
    return dict(simulated_device.waits)


def misuse(device):
    """Shows that the device can fail a test: it sees waits, and refuses a CPU operand."""
    simulated_device.waits.clear()
    values = torch.ones(3).to(device)
    values.sum().item()
    values[values > 0]
    try:
        values @ torch.ones(3)
    except RuntimeError as error:
        return {"waits": list(simulated_device.waits.values()), "refusal": str(error)}


if __name__ == "__main__":
    device = simulated_device.install_for_jobs()
    seen = {"misuse": misuse(device), "adapter": waits_of_an_adapter(device)}
    for case in sys.argv[1:]:
        architecture, dtype, *tree = case.split(":")
        seen[case] = run(device, architecture, getattr(torch, dtype), bool(tree))
    print(json.dumps(seen))
