"""Checks the baselines that the benchmarks compare against. Nothing is timed here."""

import importlib
import pkgutil
from functools import partial

import numpy as np
import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

import benchmarks
from benchmarks import embedding
from benchmarks.support.matmuls import Matmuls
from cluster_ds.config import PeftConfig
from cluster_ds.models.lora import add_lora
from cluster_ds.models.packed.batch import PackedBatch
from cluster_ds.models.packed.model import PackedModel
from cluster_ds.selection.embeddings import gradient_proxy
from tests.support import tiny

EXAMPLES = tiny.random_examples([12, 2, 31, 7])


def test_every_script_finds_what_it_imports():
    names = [module.name for module in pkgutil.iter_modules(benchmarks.__path__)]

    assert "training" in names
    assert all(importlib.import_module(f"benchmarks.{name}") for name in names)


@pytest.mark.parametrize("architecture", ["gpt2", "llama"])
@pytest.mark.parametrize("work", ["embedding", "full", "lora"])
def test_the_replayed_matmuls_are_those_that_the_pass_ran(architecture, work):
    model = PackedModel(tiny.make_model(architecture))
    if work == "lora":
        add_lora(model, PeftConfig(method="lora", r=2), seed=0)
    matmuls, batch = Matmuls(model), PackedBatch.of(EXAMPLES)

    aten = torch.ops.aten
    in_place = {aten.addmm_: lambda _, a, b, **rest: 2 * a[0] * a[1] * b[1]}  # torch counts none
    count = partial(FlopCounterMode, display=False, custom_mapping=in_place)

    with count() as ran, torch.set_grad_enabled(work != "embedding"):
        model(batch) if work == "embedding" else model(batch, 1.0).total.backward()
    with count() as repeated:
        matmuls.repeat()

    def of_linear_layers(counter):
        counts = counter.get_flop_counts()["Global"]
        return sum(counts.get(name, 0) for name in (aten.mm, aten.addmm, aten.addmm_))

    assert of_linear_layers(repeated) == of_linear_layers(ran) > 0


def test_the_padded_peer_computes_the_same_embeddings():
    batch = PackedBatch.of(EXAMPLES)
    with torch.no_grad():
        packed = gradient_proxy(batch, PackedModel(tiny.make_model())(batch)).numpy()

    assert np.abs(embedding._padded_pass(tiny.make_model(), EXAMPLES)[1] - packed).max() < 1e-5
