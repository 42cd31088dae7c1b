"""`model.name` may be an adapter or a run, and tuning goes on from exactly its weights."""

import json
import shlex
import shutil

import pytest
import torch
from peft import IA3Config, LoraConfig, PeftModel, get_peft_model

from tests.models.test_token_rows import TEXT, with_untrained_eos
from tests.support import forked, reference, tiny
from tests.support.commands import Run, in_process, sweep, write_cases
from tests.support.extent import some
from tests.training import test_equivalence as equivalence

LORA = {"peft.method": "lora"}
FIRST = {"full": {}, "lora": equivalence.LORA}
on_stages = equivalence.on_stages
# `theirs` was saved by peft alone, and `whole_head` has a full copy of the head too.
SECOND = {
    "full": {"model.name": "../out/0"},
    **on_stages({"lora": {"model.name": "../out/1", **LORA}}, some(0, 3)),
    **on_stages({"merged": {"model.name": "../out/1/model"}}, some(3, of=(0, 3))),
    "theirs": {"model.name": "../theirs", "peft.method": "dora", "peft.r": 2},
    "whole_head": {"model.name": "../whole_head", **LORA, "zero.stage": 1},
}
STARTS = {"lora": "out/1/model", "merged": "out/1/model"}


def save_adapter(base, folder, config):
    torch.manual_seed(0)
    model = get_peft_model(reference.load(base), config)
    for parameter in model.parameters():
        if parameter.requires_grad:
            parameter.data.add_(0.05 * torch.randn_like(parameter))
    model.save_pretrained(folder)


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    folder = tmp_path_factory.mktemp("continuing")
    for name, model in ("base", with_untrained_eos("llama")), ("phi", tiny.make_model("phi")):
        model.save_pretrained(folder / name)
        tiny.make_tokenizer().save_pretrained(folder / name)
    theirs = LoraConfig(r=2, lora_alpha=3, target_modules=r".*0\.self_attn\.[qv]_proj")
    theirs.use_dora = True
    save_adapter(folder / "phi", folder / "theirs", theirs)
    whole = LoraConfig(r=2, target_modules=["q_proj"], modules_to_save=["lm_head"], use_rslora=True)
    save_adapter(folder / "phi", folder / "whole_head", whole)
    return folder


@pytest.fixture(scope="module")
def shared(data_file):
    return {**equivalence.SHARED, "data.path": data_file, "train.epochs": 1, "train.save_every": 3}


@pytest.fixture(scope="module")
def first(home, shared):
    return sweep(2, FIRST, {**shared, "model.name": "base"}, home)


@pytest.fixture(scope="module")
def second(home, shared, first):
    (home / "next").mkdir()
    return sweep(2, SECOND, shared, home / "next")


def start_of(case, home):
    """The model that `case` goes on from, as plain transformers and peft load it."""
    if case == "full":
        return reference.load(home / "out/0/model")
    kind = case.partition("_z")[0]
    base = reference.load(home / ("base" if kind in STARTS else "phi"))
    model = PeftModel.from_pretrained(base, home / STARTS.get(kind, kind), is_trainable=True)
    return model.merge_and_unload().requires_grad_(True) if kind == "merged" else model


@pytest.mark.parametrize("case", SECOND)
def test_the_update_starts_from_the_earlier_weights(home, first, second, case):
    run, earlier = second[case], first.get(case.partition("_z")[0].replace("merged", "lora"))

    assert reference.Replay(run, tiny.ROWS, model=start_of(case, home)).error < 1e-4
    if earlier:
        assert run.summary["eval_loss_before"] == pytest.approx(earlier.summary["eval_loss"], 1e-5)


@pytest.mark.parametrize("case", some("lora_z3", "merged_z3", "whole_head", of=SECOND))
@pytest.mark.parametrize("checkpoint", [[], ["checkpoint=3"]])
def test_its_export_has_both_runs_updates(home, second, tmp_path, case, checkpoint):
    run = second[case]
    arguments = [f"run={run.folder}", f"output_dir={tmp_path}/out", *checkpoint]
    tuned = reference.load_tuned(run, start_of(case, home).name_or_path)

    assert in_process("export", *arguments, cwd=home / "next") is None
    logits = reference.load(tmp_path / "out")(TEXT).logits
    torch.testing.assert_close(logits, tuned(TEXT).logits, atol=2e-4, rtol=0)


def test_a_continued_adapter_no_longer_needs_the_earlier_run(second, tmp_path):
    run = second["lora_z0"]

    assert (run.config.peft.r, run.config.peft.alpha) == (4, 8)
    # The run's model.name is relative, and leads nowhere from this folder.
    assert in_process("export", f"run={run.folder}", "output_dir=out", cwd=tmp_path) is None


@pytest.mark.parametrize(
    ("earlier", "more", "steps"),
    some(
        ("train.epochs=1", "train.epochs=3", 6),
        of=[("train.epochs=1", "train.epochs=3", 6), ("train.max_steps=2", "train.max_steps=7", 5)],
    ),
)
def test_the_command_for_more_epochs_works(home, data_file, tmp_path, earlier, more, steps):
    job = [f"model.name={home}/base", f"data.path={data_file}", "peft=lora", "peft.r=2"]
    job += ["selection.budget=0.4", "train.global_batch=8", "output_dir='my run, é'"]
    forked.train(1, *job, earlier, cwd=tmp_path)
    refusal = forked.train(1, *job, more, cwd=tmp_path, fails=True)
    program, command, *arguments = shlex.split(refusal.stderr.splitlines()[-1])
    forked.train(1, *arguments, cwd=tmp_path)
    old, new = Run(tmp_path / "my run, é"), Run(tmp_path / "my run, é-continued")

    assert (program, command, new.summary["steps"], new.kept) == (
        "cluster-ds",
        "train",
        steps,
        old.kept,
    )
    assert new.summary["eval_loss_before"] == pytest.approx(old.summary["eval_loss"], rel=1e-5)


def test_what_cannot_be_gone_on_from_says_why(home, first, shared, tmp_path):
    unfinished = shutil.copytree(first["full"].folder, tmp_path / "unfinished")
    summary = {**first["full"].summary, "status": "interrupted"}
    (unfinished / "summary.json").write_text(json.dumps(summary))
    for name, base in ("moved", "/no/such/base"), ("other", str(home / "base")):
        file = shutil.copytree(home / "whole_head", tmp_path / name) / "adapter_config.json"
        file.write_text(
            json.dumps({**json.loads(file.read_text()), "base_model_name_or_path": base})
        )
    ia3 = IA3Config(target_modules=["k_proj"], feedforward_modules=[])
    save_adapter(home / "phi", tmp_path / "ia3", ia3)
    adapter = {"model.name": first["lora"].folder, **LORA}
    refusals = {
        "cluster-ds export run=unfinished": {"model.name": "unfinished"},
        "is a checkpoint": {"model.name": "unfinished/checkpoints/step-000003"},
        "is a sweep": {"model.name": home / "out"},
        "/no/such/base, which is gone": {"model.name": "moved"},
        "does not fit its base model": {"model.name": "other"},
        "is not a LoRA adapter": {"model.name": "ia3"},
        "peft.r=8, but the adapter": {**adapter, "peft.r": 8},
        "peft.target_modules=['q_proj'], but": {**adapter, "peft.target_modules": "[q_proj]"},
        "Set peft=lora, or peft=none": {**adapter, "peft.method": "dora"},
        "holds whole layers too": {"model.name": home / "whole_head", "zero.stage": 3},
    }
    cases = {f"c{number}": case for number, case in enumerate(refusals.values())}
    result = forked.train(1, *write_cases(cases, shared, tmp_path), cwd=tmp_path, fails=True)

    failures = [line for line in result.stderr.splitlines() if "has failed" in line]
    for message, line in zip(refusals, failures, strict=True):
        assert message in line
