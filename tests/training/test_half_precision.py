"""In 16 bits, gradients are as good as plain transformers', and every stage makes one update."""

import pytest
import torch
from safetensors.torch import load_file
from transformers import AutoModelForCausalLM, AutoTokenizer

from tests.support import reference, tiny
from tests.support.commands import sweep
from tests.support.extent import some
from tests.training.test_equivalence import on_stages

# A few tokens make up most of these rows, so a long sum builds each one's gradient.
REPETITIVE = [
    {"instruction": f"Repeat {n}.", "output": " ".join([word] * (60 + n))}
    for n, word in enumerate(["red", "stone", "red", "river"] * 6)
]
# One step of SGD at this rate leaves nothing of the weights, so the saved model is the gradient.
# The rate is a power of two, which adds no rounding.
RATE = 2.0**40
ONE_STEP = {
    "data.holdout": 0,
    "selection.k": 2,
    "selection.budget": 1,
    "train.global_batch": 24,
    "train.max_steps": 1,
    "train.max_grad_norm": 0,
    "train.sample_answers": 0,
    "schedule.name": "constant",
    "schedule.warmup": 0,
    "model.dtype": "bfloat16",
}
SGD = {"optimizer.name": "sgd", "optimizer.lr": RATE}
FEW, MANY = {"train.micro_batch_tokens": 1024}, {"train.micro_batch_tokens": 1}
# The head's gradient is summed over slices of 64 tokens.
SLICED_HEAD = """
from cluster_ds.models.packed import chunked_loss
chunked_loss._TRAINING_SLICE["cpu"] = 64 * 320
"""
GRADIENTS = {
    **on_stages({"tied": {**SGD, **FEW, "model.name": "llama"}}, some(0, 3)),
    **on_stages({"untied": {**SGD, **FEW, "model.name": "qwen2"}}, some(1)),
    **on_stages({"positions": {**SGD, **FEW, "model.name": "gpt2"}}, some(0)),
    **on_stages({"row_by_row": {**SGD, **MANY, "model.name": "llama"}}, some(2)),
}
DECAYED = {"model.name": "llama", "optimizer.lr": 0.1, "optimizer.weight_decay": 0.5}
UPDATES = {
    **on_stages({"bfloat16": DECAYED}, some(0, 3)),
    **on_stages({"float16": {**DECAYED, "model.dtype": "float16"}}, some(0, 3)),
    "adafactor": {**DECAYED, "optimizer.name": "adafactor", "zero.stage": 0},
}


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("half")
    cases = {**GRADIENTS, **UPDATES}
    for architecture in {case["model.name"] for case in cases.values()}:
        # Both precisions start from the same weights, because these are exact in bfloat16.
        model = tiny.make_model(architecture, initializer_range=0.02).bfloat16().float()
        model.save_pretrained(folder / architecture)
        tiny.make_tokenizer().save_pretrained(folder / architecture)
    cases = {name: {**c, "model.name": folder / c["model.name"]} for name, c in cases.items()}
    shared = {**ONE_STEP, "data.path": tiny.write_rows(folder / "rows.jsonl", REPETITIVE)}
    return sweep(2, cases, shared, folder, prelude=SLICED_HEAD)


def plain_gradients(run, dtype):
    """Returns transformers' gradient of the first step, a row at a time."""
    name, rows = run.config.model.name, run.metrics[0]["rows"]
    model = AutoModelForCausalLM.from_pretrained(name, dtype=dtype)
    tokenizer = AutoTokenizer.from_pretrained(name)
    cluster_of = dict(zip(run.rows["row"], run.rows["cluster"], strict=True))
    drawn = [cluster_of[row] for row in rows]
    shares = [run.rows["cluster"].count(c) / len(cluster_of) / drawn.count(c) for c in drawn]
    for row, share in zip(rows, shares, strict=True):
        (
            share * reference.row_loss(model, *reference.tokens(tokenizer, REPETITIVE[row]))
        ).backward()
    return {name: parameter.grad.float() for name, parameter in model.named_parameters()}


@pytest.mark.parametrize("case", GRADIENTS)
def test_no_bfloat16_gradient_is_much_worse_than_transformers(runs, case):
    run = runs[case]
    exact, plain = (plain_gradients(run, dtype) for dtype in (torch.float32, torch.bfloat16))
    saved = load_file(run.folder / "model/model.safetensors")

    errors = {
        name: [
            float((gradient - exact[name]).norm() / exact[name].norm())
            for gradient in (saved[name].float() / -RATE, plain[name])
        ]
        for name in exact
    }
    # A key's bias has a gradient that nearly cancels, in a few numbers that a rounding can decide.
    limits = {name: 2 if name.endswith("k_proj.bias") else 1.5 for name in errors}
    assert {name: pair for name, pair in errors.items() if pair[0] > limits[name] * pair[1]} == {}


@pytest.mark.parametrize("case", UPDATES)
def test_the_first_update_is_that_of_a_fresh_optimiser(runs, case):
    # The saved weights are rounded, and AdamW gives a whole step to a gradient's rounding error.
    assert reference.Replay(runs[case], REPETITIVE).error < 0.1


@pytest.mark.parametrize("dtype", ["bfloat16", "float16"])
def test_the_stages_make_the_same_first_update(runs, dtype):
    start = reference.trainable(reference.load_base(runs[f"{dtype}_z0"].config))
    first, last = (reference.trainable(reference.load_tuned(runs[f"{dtype}_z{s}"])) for s in (0, 3))

    assert (first - last).norm() < 0.03 * (last - start).norm()
