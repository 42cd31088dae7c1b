"""LoRA tunes the rows of tokens that the base never trained, as peft's own layers would."""

import json

import pytest
import torch
from peft import LoraConfig, get_peft_model
from safetensors.torch import load_file

from cluster_ds.distributed.workers import Workers
from cluster_ds.models.token_rows import find_untrained_tokens
from tests.support import forked, reference, tiny
from tests.support.commands import Run, in_process, sweep, write_cases
from tests.support.extent import some
from tests.training import test_equivalence as equivalence
from tests.training.checkpoint.test_resume import stopped_copy

BOS, EOS, SPARE = 0, 1, [317, 318]
TUNED = [BOS, EOS]
TEXT = torch.tensor([[0, 9, 1, 300, 17, 123]])
MODELS = {"tied": "llama", "untied": "phi", "scaled": "gemma2", "unpacked": "bloom"}
on_stages = equivalence.on_stages
CASES = {
    **on_stages({"tied": {"model.name": "tied"}}),
    **on_stages({"untied": {"model.name": "untied", **equivalence.CHECKPOINTING}}, some(3)),
    **on_stages({"scaled": {"model.name": "scaled", "peft.method": "dora"}}, some(1)),
    **on_stages({"unpacked": {"model.name": "unpacked"}}, some(3, of=(0, 3))),
}
FROZEN = {"frozen": {"model.name": "tied", "peft.tune_untrained_tokens": False}}


def with_untrained_eos(architecture):
    model = tiny.make_model(architecture)
    for layer in model.get_input_embeddings(), model.get_output_embeddings():
        rows = layer.weight.data
        rows[TUNED + SPARE] = rows[EOS] + 1e-3 * torch.randn(4, rows.size(1))
    return model


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("token_rows")
    for name, architecture in MODELS.items():
        with_untrained_eos(architecture).save_pretrained(folder / name)
        tiny.make_tokenizer().save_pretrained(folder / name)
    return folder


@pytest.fixture(scope="module")
def shared(data_file):
    return {**equivalence.SHARED, **equivalence.LORA, "data.path": data_file, "train.save_every": 3}


@pytest.fixture(scope="module")
def runs(home, shared):
    return sweep(2, CASES | FROZEN, shared, home)


@pytest.mark.parametrize("case", CASES)
def test_the_rows_get_the_update_of_pefts_trainable_tokens(runs, home, monkeypatch, case):
    monkeypatch.chdir(home)
    run = runs[case]
    base = reference.load_base(run.config)
    tied = base.get_input_embeddings().weight is base.get_output_embeddings().weight
    lora = LoraConfig(r=4, lora_alpha=8, target_modules="all-linear")
    lora.use_dora = run.config.peft.method == "dora"
    lora.trainable_token_indices = TUNED if tied else {"embed_tokens": TUNED, "lm_head": TUNED}
    torch.manual_seed(0)
    model = get_peft_model(base, lora)
    rows = {n: p.detach().clone() for n, p in model.named_parameters() if "tokens_delta" in n}

    assert run.summary["tuned_tokens"] == TUNED
    assert "never trained <s>, </s>, so their rows" in run.result.stderr
    assert reference.Replay(run, tiny.ROWS, model=model).error < equivalence.TOLERANCE
    saved, replayed = (dict(m.named_parameters()) for m in (reference.load_tuned(run), model))
    for name, start in rows.items():
        assert (saved[name] - replayed[name]).norm() < 1e-3 * (replayed[name] - start).norm()


@pytest.mark.parametrize("case", some("tied_z2", "untied_z3", "scaled_z1", of=CASES))
@pytest.mark.parametrize("checkpoint", [[], ["checkpoint=6"]])
def test_an_export_has_those_rows_and_no_others_changed(runs, home, tmp_path, case, checkpoint):
    run = runs[case]
    arguments = [f"run={run.folder}", f"output_dir={tmp_path}/out", *checkpoint]
    assert in_process("export", *arguments, cwd=home) is None
    exported, base = reference.load(tmp_path / "out"), reference.load(home / run.config.model.name)

    tuned = reference.load_tuned(run, home / run.config.model.name)
    torch.testing.assert_close(exported(TEXT).logits, tuned(TEXT).logits, atol=2e-4, rtol=0)
    for layer in "get_input_embeddings", "get_output_embeddings":
        new, old = (getattr(model, layer)().weight for model in (exported, base))
        assert (new != old).any(1).nonzero().flatten().tolist() in (TUNED, [BOS])  # no EOS is read


@pytest.mark.parametrize("workers", some(2, of=(2, 1)))
def test_a_resumed_run_ends_with_the_same_rows(runs, home, shared, tmp_path, workers):
    cases = {name: CASES[name] for name in some("tied_z0", "untied_z3", of=CASES)}
    for job, name in enumerate(cases):
        stopped_copy(runs[name], tmp_path / f"out/{job}", step=3)
    for name in MODELS:
        (tmp_path / name).symlink_to(home / name)
    forked.train(workers, *write_cases(cases, shared, tmp_path), cwd=tmp_path)

    for job, name in enumerate(cases):
        resumed = Run(tmp_path / f"out/{job}")
        weights = [load_file(*r.folder.glob("model/*.safetensors")) for r in (resumed, runs[name])]
        assert resumed.summary["starts"] == 2
        torch.testing.assert_close(*weights, atol=0 if workers == 2 else 1e-4, rtol=0)


def test_they_can_be_left_frozen_with_a_warning(runs):
    run = runs["frozen"]
    saved = json.loads((run.folder / "model/adapter_config.json").read_text())

    assert saved["trainable_token_indices"] is None
    assert "may never learn to end its turn" in run.result.stderr


@pytest.mark.parametrize(
    ("spoil", "found"),
    [
        (lambda rows: rows[5], []),
        (lambda rows: rows[6] + 0.001, [5]),
        (lambda rows: rows[5] * 1e-9, [5]),
        (lambda rows: rows.mean(0), [5]),
    ],
    ids=["trained", "alike", "zero", "the mean"],
)
def test_a_row_is_untrained_if_it_is_like_another_or_as_it_was_initialised(spoil, found):
    model = tiny.make_model("phi")
    rows = model.get_output_embeddings().weight.data.add_(3)
    rows[5], rows[8] = spoil(rows), rows[7]  # token 8 is not in the data
    rows[9] = rows[10]  # token 9 is not an added one

    assert find_untrained_tokens(model, TEXT.new([0, 5, 9]).numpy(), [0, 5, 8], Workers()) == found


def test_the_padding_row_is_zero_by_design():
    model = tiny.make_model(pad_token_id=EOS)

    assert not model.get_input_embeddings().weight[EOS].any()
    assert find_untrained_tokens(model, TEXT[0].numpy(), TUNED, Workers()) == []
