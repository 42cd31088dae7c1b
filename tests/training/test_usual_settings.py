"""The settings that users bring from other trainers mean what they do in transformers and peft."""

import json
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from transformers import AutoModelForCausalLM, get_scheduler

import cluster_ds
from cluster_ds.config import Config, ModelConfig, PeftConfig, ScheduleConfig, with_overrides
from cluster_ds.data.examples import Example
from cluster_ds.data.prefixes import with_prompts_trained
from cluster_ds.errors import UserError
from cluster_ds.memory.model_size import ModelSize
from cluster_ds.training.optimizer import build_optimizer, build_schedule
from tests.config.composing import refusal, values
from tests.support import reference, tiny
from tests.support.commands import in_process, sweep
from tests.support.reference import Replay

WHOLE = {"peft.method": "lora", "peft.r": 4, "peft.modules_to_save": "[embed_tokens,lm_head]"}
EIGHT_BITS = {"optimizer.name": "adamw_8bit", "optimizer.eps": 1e-5, "optimizer.weight_decay": 0.1}
CASES = {
    "8bit": EIGHT_BITS,
    "8bit_bfloat16": {**EIGHT_BITS, "model.dtype": "bfloat16", "train.save_every": 3},
    "fraction": {"train.epochs": 1.3, "train.evals_per_epoch": 3, "train.saves_per_epoch": 2},
    "by_tokens": {"train.global_batch": "auto", "train.batch_tokens": 600},
    "prompts": {"data.train_on_prompt": True, "train.sample_answers": 1},
    "whole": WHOLE,
}


@pytest.fixture(scope="module")
def wide_model(tmp_path_factory):
    """Its matrices are large enough for bitsandbytes to keep their moments in 8 bits."""
    folder = tmp_path_factory.mktemp("wide")
    return tiny.save_model(folder, hidden_size=96, head_dim=24, initializer_range=0.05)


@pytest.fixture(scope="module")
def runs(wide_model, data_file, tmp_path_factory):
    shared = {"model.name": wide_model, "data.path": data_file, "data.holdout": 0.1}
    shared |= {"data.holdout_by": "position"}  # exactly 6 rows
    shared |= {"selection.method": "full", "train.global_batch": 9, "optimizer.lr": 0.003}
    return sweep(2, CASES, shared, tmp_path_factory.mktemp("usual"))


def test_8_bit_adamw_takes_the_steps_of_the_transformers_trainers(runs):
    run = runs["8bit"]
    error = Replay(run, tiny.ROWS).error
    run.config.optimizer.name = "adamw"

    # A last bit of a gradient can decide which way a moment is rounded.
    assert error < Replay(run, tiny.ROWS).error / 10


def test_master_weights_keep_float32_moments_for_the_embedding_and_the_norms(runs):
    (file,) = (runs["8bit_bfloat16"].folder / "checkpoints").glob("*3/deepspeed/*states.pt")
    state = torch.load(file, weights_only=False)["optimizer"]["optimizer_state_dict"]["state"]
    moments = [each["__bnb_optimizer_quant_state__"]["state1"] for each in state.values()]

    wide = [tuple(moment.shape) for moment in moments if moment.dtype == torch.float32]
    assert sorted(wide) == [*[(96,)] * 5, (tiny.VOCABULARY, 96)]


@pytest.mark.parametrize(
    "overrides", ["optimizer=adamw_8bit", "peft=lora peft.modules_to_save=[a]"]
)
def test_a_stage_that_would_change_the_update_is_refused_with_the_cause(overrides):
    assert "cannot be used with zero.stage=3" in refusal(*overrides.split(), "zero.stage=3")


@pytest.mark.parametrize(
    ("name", "theirs", "options"),
    [
        ("cosine", "cosine_with_min_lr", {"min_lr_rate": 0.2}),
        ("linear", "polynomial", {"lr_end": 0.2}),
    ],
)
def test_the_rate_falls_to_its_floor_as_in_transformers(name, theirs, options):
    def rates(build):
        optimizer = torch.optim.SGD([torch.zeros(1)], lr=1)
        schedule = build(optimizer)
        for _ in range(21):
            yield schedule.get_last_lr()[0]
            optimizer.step()
            schedule.step()

    ours = ScheduleConfig(name=name, warmup=4, min_lr_ratio=0.2)
    expected = list(rates(lambda optimizer: get_scheduler(theirs, optimizer, 4, 20, options)))

    assert list(rates(lambda each: build_schedule(each, ours, 20))) == pytest.approx(expected)


def test_a_fraction_of_an_epoch_is_rounded_up_and_intervals_follow_the_epoch(runs):
    run = runs["fraction"]  # 54 rows give 6 steps an epoch

    assert len(run.metrics) == math.ceil(1.3 * 6)
    assert run.metrics[-1]["lr"] == pytest.approx(0.003 / 8)
    assert [step["step"] for step in run.metrics[:-1] if step.get("eval_loss")] == [2, 4, 6]
    assert [
        int(path.name.split("-")[-1]) for path in sorted(run.folder.glob("checkpoints/step*"))
    ] == [3, 6]


def test_whole_epochs_stay_whole_numbers():
    assert repr(values("train.epochs=3.0")["train.epochs"]) == "3"
    assert "Give a number above 0" in refusal("train.epochs=0")
    assert "train.epochs" in refusal("train.epochs=true")


def test_a_batch_can_be_given_in_tokens(runs, tokenizer):
    run = runs["by_tokens"]
    lengths = [len(reference.tokens(tokenizer.backend, tiny.ROWS[row])[0]) for row in run.kept]

    assert run.config.train.global_batch == round(600 / np.mean(lengths))


def test_under_train_on_prompt_held_out_rows_are_still_judged_by_their_responses(runs):
    run = runs["prompts"]

    assert run.summary["eval_loss_before"] == pytest.approx(
        runs["8bit"].summary["eval_loss_before"]
    )
    assert json.loads((run.folder / "sample_answers.json").read_text())["samples"]


def test_inspect_shows_the_trained_prompts_and_warns_of_a_turn_of_weight_0(
    model_dir, tmp_path, capfd
):
    turns = [{"role": role, "content": "red"} for role in ("user", "assistant") * 2]
    turns[1]["weight"] = 0
    tiny.write_rows(tmp_path / "rows.jsonl", [{"messages": turns}])
    keys = [f"model.name={model_dir}", "data.path=rows.jsonl", "data.train_on_prompt=true"]
    assert not in_process("inspect", *keys, "data.holdout=0", "inspect.jsonl=true", cwd=tmp_path)

    printed = capfd.readouterr()
    row = json.loads(printed.out)
    assert row["labels"] == [-100, *row["input_ids"][1:]]
    assert "also trains the turns" in printed.err


@given(st.lists(st.lists(st.integers(0, 2), min_size=2, max_size=6), min_size=1, max_size=4))
@settings(derandomize=True, deadline=None)
def test_each_token_of_a_prompt_is_trained_once_in_each_context(sequences):
    sequences = sorted(sequences)  # as in a conversation, what is shared is shared with the last
    row = Example.of(0, [(np.array(ids), np.zeros(len(ids), bool)) for ids in sequences])

    parts = with_prompts_trained(row).sequences
    trained = [tuple(s.input_ids[: n + 1]) for s in parts for n in np.flatnonzero(s.trained)]
    contexts = {tuple(ids[: n + 1]) for ids in sequences for n in range(1, len(ids))}
    assert sorted(trained) == sorted(contexts)


def test_whole_modules_are_planned_exported_and_tuned_further(
    runs, wide_model, data_file, tmp_path
):
    run = runs["whole"]
    tuned = reference.load_tuned(run)
    peft = PeftConfig(method="lora", r=4, modules_to_save=["embed_tokens", "lm_head"])
    size = ModelSize.read(ModelConfig(name=str(wide_model)))
    assert size.tuned_parameters(peft) == len(reference.trainable(tuned))
    assert "one at a time" not in run.result.stderr

    assert not in_process("export", f"run={run.folder}", cwd=tmp_path)
    ids = torch.arange(2, 12)[None]
    exported = AutoModelForCausalLM.from_pretrained(run.folder / "export")
    torch.testing.assert_close(exported(ids).logits, tuned(ids).logits, atol=1e-4, rtol=0)

    with pytest.raises(UserError, match="use_rslora=True, but the adapter"):
        cluster_ds.finetune(
            data_file,
            run.folder,
            output_dir=tmp_path / "on",
            overrides=["peft=lora", "peft.use_rslora=true"],
        )


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        (["peft=lora", "peft.modules_to_save=[lm_haed]"], "names no module .* lm_head"),
        (["peft=qlora", "peft.modules_to_save=[mlp]"], "whose weights are quantised"),
    ],
)
def test_a_module_that_cannot_be_tuned_is_refused(overrides, cause, model_dir, data_file, tmp_path):
    with pytest.raises(UserError, match=cause):
        cluster_ds.finetune(data_file, model_dir, output_dir=tmp_path / "run", overrides=overrides)


def test_the_plan_counts_the_bytes_that_bitsandbytes_keeps(wide_model):
    config = with_overrides(Config(), {"optimizer.name": "adamw_8bit"})
    model, size = reference.load(wide_model), ModelSize.read(ModelConfig(name=str(wide_model)))
    optimizer = build_optimizer(model, config.optimizer)
    reference.row_loss(model, [2, 3], [2, 3]).backward()
    optimizer.step()

    states = [state.items() for state in optimizer.state.values()]
    kept = sum(v.nbytes for s in states for key, v in s if key.startswith(("state", "absmax")))
    planned = config.optimizer.traits.state_bytes(
        size.parameters, size.tuned_embeddings(config.peft), 4
    )
    assert planned == pytest.approx(kept, rel=0.01)
