"""Tuning a multimodal checkpoint on text changes its decoder, and keeps all the rest."""

import json
import shutil

import pytest
import torch
from peft import AutoPeftModelForCausalLM, LoraConfig, PeftModel, get_peft_model
from safetensors.torch import save_file
from transformers import AutoTokenizer, ProcessorMixin

from cluster_ds.config import Config, ExportConfig, ModelConfig, PeftConfig
from cluster_ds.distributed.workers import Workers
from cluster_ds.errors import UserError
from cluster_ds.export.command import export
from cluster_ds.models.hub import load_tokenizer
from cluster_ds.models.loading import load_model
from cluster_ds.models.lora import add_lora, attention_layers, merge_adapter
from cluster_ds.models.saving import save_model, write_plain_model
from tests.models import multimodal
from tests.models.multimodal import FAMILIES, is_text, read_tensors
from tests.support import forked, reference, tiny
from tests.support.commands import in_process, sweep, write_cases
from tests.support.extent import some

TOLERANCE = 1e-3
SHARED = {
    "data.template": "plain",
    "data.holdout": 0.1,
    "selection.method": "random",
    "selection.budget": 0.2,
    "train.global_batch": 4,
    "train.max_steps": 2,
    "train.save_every": 1,
    "train.max_grad_norm": 0,
    "optimizer.lr": 0.01,
    "optimizer.eps": 1e-3,
    "optimizer.weight_decay": 0.5,
    "schedule.name": "constant",
    "schedule.warmup": 0,
}
METHODS = {"full": {}, "lora": {"peft.method": "lora", "peft.r": 4}}
GRID = some(
    ("gemma3", "full", 1),
    ("qwen3_5_moe", "full", 2),
    ("llama4", "lora", 0),
    ("mistral3", "full", 3),
    of=[(family, method, stage) for family in FAMILIES for method in METHODS for stage in range(4)],
)
CASES = {
    f"{family}_{method}_z{stage}": {"model.name": family, "zero.stage": stage}
    | {"train.gradient_checkpointing": stage > 1, **METHODS[method]}
    for family, method, stage in GRID
}
RESUMED = some("mistral3_full_z3", of=CASES)
# Earlier releases put adapters on Gemma's tower, and loaded only the decoder of Qwen3.5.
EARLIER = {
    "earlier_gemma3": {"model.name": "./gemma3", **METHODS["lora"]},
    "earlier_qwen3_5": {"model.name": "./qwen3_5", "zero.stage": 1},
}
AS_EARLIER_RELEASES = """
from cluster_ds.models import loading
load = loading.load_model
loading.load_model = lambda config, *rest: load(config, *rest, config.model.name[0] != ".")
"""
TEXT = torch.tensor([[0, 9, 40, 300, 17, 123]])


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("towers")
    for family in FAMILIES:
        multimodal.save_model(folder / family, family)
    tiny.write_rows(folder / "rows.jsonl", tiny.ROWS)
    return folder


@pytest.fixture(scope="module")
def runs(home):
    shared = SHARED | {"data.path": home / "rows.jsonl"}
    return sweep(2, CASES | EARLIER, shared, home, prelude=AS_EARLIER_RELEASES)


@pytest.fixture(autouse=True)
def _in_home(home, monkeypatch):
    monkeypatch.chdir(home)


def load(folder, dtype="float32", method="none"):
    config = Config(model=ModelConfig(name=str(folder), dtype=dtype))
    config.peft.method = method
    return load_model(config, Workers())


def save_again(original, target, dtype="float32", tokenizer=None):
    tokenizer = tokenizer or load_tokenizer(ModelConfig(name=str(original)))
    save_model(load(original, dtype), tokenizer, target, Workers())
    return target


def load_tuned(run, home):
    if run.config.peft.method == "none":
        return multimodal.load(run.folder / "model")
    base = multimodal.load(home / run.config.model.name)
    return PeftModel.from_pretrained(base, run.folder / "model")


def replay(run, original):
    """Trains the decoder on the run's rows with plain PyTorch. Returns it, and where it began."""
    model, tokenizer = multimodal.load(original), AutoTokenizer.from_pretrained(original)
    for name, parameter in model.named_parameters():
        parameter.requires_grad_(is_text(name))
    if run.config.peft.method != "none":
        targets = [
            name
            for name, module in model.named_modules()
            if type(module) is torch.nn.Linear and is_text(name) and not name.endswith("lm_head")
        ]
        torch.manual_seed(run.config.seed)
        model = get_peft_model(model, LoraConfig(r=4, lora_alpha=32, target_modules=targets))
    trained = {name: p for name, p in model.named_parameters() if p.requires_grad}
    start = reference.trainable(model)
    groups = [{"params": [p], "weight_decay": 0.5 * (p.dim() > 1)} for p in trained.values()]
    optimizer = torch.optim.AdamW(groups, lr=0.01, eps=1e-3)
    for step in run.metrics:
        rows = [reference.tokens(tokenizer, tiny.ROWS[row]) for row in step["rows"]]
        torch.stack([reference.row_loss(model, *row) for row in rows]).mean().backward()
        optimizer.step()
        optimizer.zero_grad()
    return trained, start


def assert_has_processor(folder, original):
    for name in multimodal.PROCESSOR_FILES:
        saved, own = (json.loads((path / name).read_bytes()) for path in (folder, original))
        if "chat_template" in own:  # the processor must render the prompt that was trained
            own["chat_template"] = (folder / "chat_template.jinja").read_text(encoding="utf-8")
        assert saved == own


def assert_is_whole(folder, original):
    saved, expected = read_tensors(folder), read_tensors(original)
    assert {n: t.shape for n, t in saved.items()} == {n: t.shape for n, t in expected.items()}
    for name in (name for name in expected if not is_text(name)):
        assert saved[name].dtype == expected[name].dtype
        assert torch.equal(saved[name], expected[name])
    configs = [json.loads((path / "config.json").read_text()) for path in (folder, original)]
    assert configs[0]["architectures"] == configs[1]["architectures"]
    assert_has_processor(folder, original)


@pytest.mark.parametrize("case", CASES)
def test_the_update_is_that_of_the_decoder_alone(runs, home, case):
    run = runs[case]
    expected, start = replay(run, home / run.config.model.name)
    tuned = dict(load_tuned(run, home).named_parameters())
    got, end = (torch.cat([found[n].flatten() for n in expected]) for found in (tuned, expected))

    assert (got - end).norm() < TOLERANCE * (end - start).norm()
    if run.config.peft.method != "none":
        assert {name for name in tuned if "lora_" in name} == expected.keys()
        assert len(read_tensors(run.folder / "model")) == len(expected)
        assert_has_processor(run.folder / "model", home / run.config.model.name)


@pytest.mark.parametrize("checkpoint", [None, "2"])
@pytest.mark.parametrize("case", CASES)
def test_an_export_is_the_whole_original_with_the_tuned_decoder(
    runs, home, tmp_path, case, checkpoint
):
    run, original = runs[case], home / CASES[case]["model.name"]
    export(ExportConfig(run=str(run.folder), output_dir=str(tmp_path), checkpoint=checkpoint))
    got, untuned = (multimodal.load(folder)(TEXT).logits for folder in (tmp_path, original))
    tuned = load_tuned(run, home)(TEXT).logits

    assert_is_whole(tmp_path, original)
    assert (got - tuned).norm() < TOLERANCE * (untuned - tuned).norm()


@pytest.mark.parametrize("case", CASES)
def test_a_checkpoint_holds_nothing_of_a_tower(runs, case):
    for file in runs[case].folder.glob("checkpoints/step-000002/deepspeed/*model_states.pt"):
        state = torch.load(file, weights_only=False)
        optimised = [name for group in state["param_shapes"] or () for name in group]
        parameters = (state["module"].keys() - set(state["buffer_names"])) | set(optimised)
        assert parameters
        assert all(map(is_text, parameters))


def test_a_resumed_run_ends_where_the_whole_one_did(runs, home, tmp_path):
    cases = {case: CASES[case] for case in RESUMED}
    for job, case in enumerate(cases):
        stop_after_first_step(runs[case], tmp_path / f"out/{job}")
        cases[case] = cases[case] | {"model.name": home / cases[case]["model.name"]}
    resumed = sweep(2, cases, SHARED | {"data.path": home / "rows.jsonl"}, tmp_path)

    for case, run in resumed.items():
        got, expected = (read_tensors(each.folder / "model") for each in (run, runs[case]))
        assert run.summary["starts"] == 2
        torch.testing.assert_close(got, expected, rtol=0, atol=0)


def stop_after_first_step(run, folder):
    shutil.copytree(run.folder, folder, ignore=shutil.ignore_patterns("model", "step-000002"))
    (folder / "summary.json").write_text(json.dumps(run.summary | {"status": "interrupted"}))


@pytest.mark.parametrize("case", some("llama4_lora_z0", "earlier_gemma3", of=CASES | EARLIER))
def test_evaluate_and_analyze_load_what_was_trained(runs, home, case):
    run = runs[case]

    assert in_process("evaluate", f"run={run.folder}", "suite=loss", cwd=home) is None
    assert in_process("analyze", f"run={run.folder}", "rows=4", cwd=home) is None
    scores = json.loads((run.folder / "scores.json").read_text())["suites"]["loss"]
    assert scores["scores"]["loss"] == pytest.approx(run.summary["eval_loss"], rel=1e-4)


@pytest.mark.parametrize("case", EARLIER)
def test_a_checkpoint_of_an_earlier_release_is_exported_whole(runs, home, tmp_path, case):
    run, original = runs[case], home / EARLIER[case]["model.name"]
    export(ExportConfig(run=str(run.folder), output_dir=str(tmp_path), checkpoint="latest"))
    tuned = reference.load_tuned(run)(TEXT).logits

    assert_is_whole(tmp_path, original)
    torch.testing.assert_close(multimodal.load(tmp_path)(TEXT).logits, tuned, atol=1e-4, rtol=0)


def test_an_unfinished_run_of_an_earlier_release_is_left_as_it_was(runs, home, tmp_path):
    folder = tmp_path / "out/0"
    stop_after_first_step(runs["earlier_gemma3"], folder)
    manifest = folder / "checkpoints/step-000001/checkpoint.json"
    stored = json.loads(manifest.read_text())
    del stored["run"]["summary"]["data"]["tokenisation"]  # which those releases did not record
    manifest.write_text(json.dumps(stored))
    before = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    case = EARLIER["earlier_gemma3"] | {"model.name": home / "gemma3"}
    arguments = write_cases({"again": case}, SHARED | {"data.path": home / "rows.jsonl"}, tmp_path)

    assert "did not freeze" in forked.train(2, *arguments, cwd=tmp_path, fails=True).stderr
    assert all(path.read_bytes() == content for path, content in before.items())


@pytest.mark.parametrize("family", FAMILIES)
def test_a_tower_is_frozen_and_is_not_rounded_to_the_dtype_of_training(home, tmp_path, family):
    model = load(home / family)

    assert all(p.requires_grad == is_text(name) for name, p in model.named_parameters())
    assert_is_whole(save_again(home / family, tmp_path / "out", "bfloat16"), home / family)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("targets", [None, ["q_proj"], "as LESS"])
def test_no_adapter_lands_in_a_tower(home, family, targets):
    model = load(home / family)
    targets = attention_layers(model) if targets == "as LESS" else targets
    add_lora(model, PeftConfig(method="lora", target_modules=targets), seed=0)
    adapted = [name for name, _ in model.named_parameters() if "lora_" in name]

    assert adapted
    assert all(map(is_text, adapted))
    assert all(map(is_text, model.causal_lm.peft_config["default"].target_modules))


def test_an_adapter_is_never_loaded_onto_the_bare_decoder_without_its_weights(runs, home):
    run = runs["llama4_lora_z0"]
    automatic = AutoPeftModelForCausalLM.from_pretrained(run.folder / "model")
    expected = load_tuned(run, home)(TEXT).logits

    torch.testing.assert_close(automatic(TEXT).logits[..., : tiny.VOCABULARY], expected)
    with pytest.raises(ValueError, match="not found in the base model"):
        reference.load_tuned(run)


def test_a_tower_that_qlora_quantised_is_saved_as_the_original_has_it(home, tmp_path):
    model = load(home / "gemma3", method="qlora")
    model.transformer.dequantize()
    tokenizer = load_tokenizer(ModelConfig(name=str(home / "gemma3")))
    write_plain_model(model, tokenizer, tmp_path)

    assert_is_whole(tmp_path, home / "gemma3")


@pytest.mark.parametrize("family", ["gemma3", "qwen3_5"])
def test_an_adapter_on_a_tied_head_is_merged_into_the_head_alone(home, tmp_path, family):
    model = load(home / family)
    model.unpacked()
    add_lora(model, PeftConfig(method="lora", target_modules=["lm_head"]), seed=0)
    torch.nn.init.normal_(model.transformer.lm_head.lora_B.default.weight)
    expected = model.transformer(TEXT).logits
    tokenizer = load_tokenizer(ModelConfig(name=str(home / family)))
    merge_adapter(model)
    write_plain_model(model, tokenizer, tmp_path)

    torch.testing.assert_close(multimodal.load(tmp_path)(TEXT).logits, expected, atol=1e-3, rtol=0)


def test_a_target_that_only_a_tower_has_is_refused(home):
    with pytest.raises(UserError, match=r"has fc1, .* Choose from down_proj, embed_tokens, gate"):
        add_lora(load(home / "gemma3"), PeftConfig(target_modules=["q_proj", "fc1"]), seed=0)


def test_a_checkpoint_whose_tower_was_removed_loads_as_a_decoder(home, tmp_path):
    folder = shutil.copytree(home / "qwen3_5", tmp_path / "stripped")
    tensors = {name: tensor for name, tensor in read_tensors(folder).items() if is_text(name)}
    save_file(tensors, folder / "model.safetensors")
    saved = multimodal.load(save_again(folder, tmp_path / "out"))

    torch.testing.assert_close(saved(TEXT).logits, multimodal.load(home / "qwen3_5")(TEXT).logits)


@pytest.mark.parametrize("storage", ["shards", "pickle"])
def test_an_original_that_is_deleted_during_training_is_still_kept(home, tmp_path, storage):
    original = home / "mistral3"
    folder = shutil.copytree(original, tmp_path / "copy", ignore=shutil.ignore_patterns("model.*"))
    if storage == "shards":
        multimodal.load(original).save_pretrained(folder, max_shard_size="20KB")
    else:
        torch.save(read_tensors(original), folder / "pytorch_model.bin")
    model, tokenizer = load(folder), load_tokenizer(ModelConfig(name=str(folder)))
    shutil.rmtree(folder)
    save_model(model, tokenizer, tmp_path / "out", Workers())

    assert_is_whole(tmp_path / "out", original)


def test_a_text_model_keeps_the_weights_that_its_class_does_not_load(tmp_path):
    folder = tiny.save_model(tmp_path / "original", "mixtral")
    tensors = read_tensors(folder) | {"model.layers.2.eh_proj.weight": torch.randn(32, 64)}
    save_file(tensors, folder / "model.safetensors")
    saved = read_tensors(save_again(folder, tmp_path / "out"))

    torch.testing.assert_close(saved, tensors, rtol=0, atol=0)


def test_the_tokenizer_takes_a_template_that_only_the_processor_has(home, tmp_path):
    saved = save_again(home / "gemma3", tmp_path / "out")

    assert AutoTokenizer.from_pretrained(home / "gemma3").chat_template is None
    assert AutoTokenizer.from_pretrained(saved).chat_template == multimodal.TEMPLATE


@pytest.mark.parametrize("holder", ["chat_template.json", "processor_config.json"])
@pytest.mark.parametrize("template", ["{{ messages }}", {"default": "a", "tool_use": "b"}])
def test_the_saved_processor_uses_the_template_that_was_trained(home, tmp_path, holder, template):
    folder = shutil.copytree(home / "gemma3", tmp_path / "original")
    (folder / "chat_template.json").rename(folder / holder)
    tokenizer = load_tokenizer(ModelConfig(name=str(folder)))
    tokenizer.backend.chat_template = template
    saved = save_again(folder, tmp_path / "out", tokenizer=tokenizer)

    assert ProcessorMixin.get_processor_dict(saved)[0]["chat_template"] == template


def test_a_damaged_processor_file_is_reported_before_training(home, tmp_path):
    folder = shutil.copytree(home / "gemma3", tmp_path / "original")
    (folder / "chat_template.json").write_text("[")

    with pytest.raises(UserError, match=r"chat_template\.json is not a JSON object"):
        load(folder)
