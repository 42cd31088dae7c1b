"""The load-balancing loss is each row's own, and the experts' load is counted and shown."""

import numpy as np
import pytest
import torch
from peft import LoraConfig, get_peft_model
from transformers import AutoTokenizer

from cluster_ds.data.examples import Example
from cluster_ds.models.packed.architectures import BALANCED_DECODERS
from cluster_ds.models.packed.batch import PackedBatch
from cluster_ds.models.packed.routing import Routing
from tests.models.packed.test_architectures import gradients, packed
from tests.support import reference, tiny
from tests.support.commands import in_process, sweep
from tests.support.extent import some
from tests.training.test_equivalence import (
    CHECKPOINTING,
    LORA,
    ONE_ROW_LAST,
    SHARED,
    TOLERANCE,
    UNSHARED,
    on_stages,
)

CPU = torch.device("cpu")
CASES = {
    **on_stages({"full": {}}, some(0)),
    **on_stages({"unshared": {**UNSHARED, **ONE_ROW_LAST}}, some(2)),
    **on_stages({"recomputed": CHECKPOINTING}, some(3)),
    **on_stages({"split": {"train.sequence_parallel": 2, **CHECKPOINTING}}, some(1)),
    **on_stages({"gpt_oss_lora": {**LORA, "model.name": "gpt_oss"}}, some(0)),
    **on_stages({"lora": {**LORA, **CHECKPOINTING}}, some(of=(0, 3))),
    "unbalanced": {"train.router_loss": 0},
}


def with_two_sequences(first, second):
    ids, trained = (np.concatenate([first[n], second[n]]) for n in (1, 2))
    return Example(0, ids, trained, (len(first.input_ids),))


@pytest.mark.parametrize("family", sorted(BALANCED_DECODERS))
def test_each_sequence_gets_the_loss_that_transformers_gives_it_alone(family):
    model, original = packed(family).train(), tiny.make_model(family)
    first, *others = tiny.forked_examples(4)
    rows, weights = [with_two_sequences(first, others[0]), *others[1:]], torch.tensor([1.0, 2, 3])
    language = balancing = 0
    for row, weight in zip(rows, weights, strict=True):
        for ids, labels in ((s.input_ids, s.labels) for s in row.sequences):
            share = weight * (labels != -100).sum() / row.trained.sum()
            language = language + share * reference.row_loss(original, ids, labels)
            balancing = balancing + share * reference.router_loss(original, ids)
    (language + 3 * balancing).backward()

    routing, batch = Routing(model, 3, CPU), PackedBatch.of(rows, model.shares_prefixes)
    with routing.watching(batch):
        total = model(batch, weights).total
    routing.add_loss(batch, weights, 1, total)
    (8 * total).backward()  # as float16's loss scale does

    assert routing.totals()[0].item() == pytest.approx(balancing.item(), rel=1e-5)
    got = gradients(model.causal_lm)
    for name, gradient in gradients(original).items():
        assert (got[name] / 8 - gradient).norm() <= 1e-3 * gradient.norm() + 1e-7, name


@pytest.fixture(scope="module")
def runs(tmp_path_factory, data_file):
    folder = tmp_path_factory.mktemp("experts")
    for name in "mixtral", "gpt_oss":
        tiny.save_model(folder / name, name)
    shared = {**SHARED, "model.name": "mixtral", "data.path": data_file, "train.epochs": 1}
    found = sweep(2, CASES, {**shared, "train.router_loss": 0.5}, folder)
    for run in found.values():
        run.config.model.name = str(folder / run.config.model.name)
    return found


@pytest.mark.parametrize("case", CASES)
def test_a_job_makes_the_update_of_a_plain_replay(runs, case):
    run, model = runs[case], None
    if case.startswith("gpt_oss"):  # by default, LoRA reaches its experts too
        base = reference.load(run.config.model.name)
        torch.manual_seed(0)
        targets = {"target_modules": ["q_proj", "k_proj", "v_proj", "o_proj"]}
        targets |= {"target_parameters": ["gate_up_proj", "down_proj"]}
        model = get_peft_model(base, LoraConfig(r=4, lora_alpha=8, **targets))
    replay = reference.Replay(run, tiny.ROWS, model=model)

    assert replay.error < TOLERANCE
    logged = [step.get("router_loss", 0) for step in run.metrics]
    assert logged == pytest.approx(replay.router_losses, rel=1e-4)


@pytest.mark.parametrize("case", [case for case in CASES if not case.startswith("gpt_oss")])
def test_the_load_counts_every_token_of_every_row_once(runs, case):
    run = runs[case]
    model, step = reference.load(run.config.model.name), run.metrics[0]
    tokenizer, load = AutoTokenizer.from_pretrained(run.config.model.name), torch.zeros(2, 6)
    for row in step["rows"]:
        ids = torch.tensor([reference.tokens(tokenizer, tiny.ROWS[row])[0]])
        for layer, logits in enumerate(model(ids, output_router_logits=True).router_logits):
            load[layer] += logits.topk(2).indices.flatten().bincount(minlength=6)

    assert step["expert_load"] == load.tolist()
    assert step["expert_imbalance"] == pytest.approx((load.amax(1) / load.mean(1)).max().item())


def test_the_report_draws_the_load(runs, tmp_path):
    assert in_process("report", runs["full_z0"].folder, cwd=tmp_path) is None
    page = (runs["full_z0"].folder / "report.html").read_text(encoding="utf-8")

    assert "load at step 3" in page and "Busiest expert" in page and "Load-balancing loss" in page
