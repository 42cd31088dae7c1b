"""A job whose numbers have gone wrong never ends as a plain success, and a sound one is let be."""

import json

import numpy as np
import pytest
import torch
from safetensors.torch import load_file, save_file

import cluster_ds
from cluster_ds.training.divergence import LossCurve
from tests.support import forked, tiny
from tests.support.commands import write_cases
from tests.support.extent import slow, some
from tests.training.test_equivalence import on_stages

JOB = {"selection.method": "full", "train.global_batch": 8, "train.sample_answers": 0}
JOB |= {"train.max_steps": 6, "schedule.name": "constant", "schedule.warmup": 0}
ODD_ROW = {"instruction": "Say ~", "output": "no"}
EMBEDDING = "model.embed_tokens.weight"
# The only step's update is beyond float16's range, and no later loss would show it.
OVERFLOW = {"model.dtype": "float16", "optimizer.lr": 1e5, "train.max_steps": 1, "data.holdout": 0}
LAST_UPDATES = {
    **on_stages({"full": OVERFLOW}, some(3)),
    **on_stages({"lora": {**OVERFLOW, "peft.method": "lora"}}, some(2)),
    "checkpoint": {**OVERFLOW, "train.save_every": 1},
    "bfloat16": {**OVERFLOW, "model.dtype": "bfloat16", "optimizer.lr": 1e39},
    "float32": {**OVERFLOW, "model.dtype": "float32", "optimizer.lr": 1e39},
    "best": {**OVERFLOW, "data.holdout": 0.1, "train.patience": 1, "train.max_steps": 3},
}


@pytest.fixture
def finetune(model_dir, data_file, tmp_path):
    def call(settings, data=data_file, model=model_dir, **arguments):
        overrides = {**JOB, **settings}
        return cluster_ds.finetune(
            data, model, output_dir=tmp_path / "out", overrides=overrides, **arguments
        )

    return call


def with_embedding_row(folder, value, token="~"):
    """Saves an untied model, in which the embedding of `token` is `value` throughout."""
    tiny.save_model(folder, "qwen2")
    weights = load_file(folder / "model.safetensors")
    weights[EMBEDDING][tiny.make_tokenizer().convert_tokens_to_ids(token)] = value
    save_file(weights, folder / "model.safetensors", {"format": "pt"})
    return folder


def write_second_file(folder):
    """The odd row is the file's third, and lies on its fourth line."""
    lines = [*map(json.dumps, tiny.ROWS[:2]), "", *map(json.dumps, [ODD_ROW, *tiny.ROWS[2:5]])]
    (folder / "second.jsonl").write_text("\n".join(lines))
    return folder / "second.jsonl"


def test_weights_that_the_last_update_spoils_are_named_and_never_saved(
    model_dir, data_file, tmp_path
):
    shared = {**JOB, "model.name": model_dir, "data.path": data_file}
    forked.train(2, *write_cases(LAST_UPDATES, shared, tmp_path), cwd=tmp_path, fails=True)

    for number, name in enumerate(LAST_UPDATES):
        summary = cluster_ds.load_run(tmp_path / f"out/{number}").summary
        tensor = "lora_B" if "lora" in name else EMBEDDING
        assert summary.status == "failed", name
        assert tensor in summary.error.partition("These weights are not finite:")[2], name
    assert not [*tmp_path.glob("out/*/model"), *tmp_path.glob("out/*/checkpoints/*")]


@pytest.mark.parametrize(
    ("is_held_out", "settings"),
    [
        (True, {"train.patience": 1}),
        (False, {"peft.method": "lora", "zero.stage": 3}),
        (False, {"selection.method": "cluster", "selection.k": 2}),
    ],
    ids=["held out", "trained", "embedded"],
)
def test_the_row_that_uses_a_faulty_weight_is_named_before_training(
    finetune, data_file, tmp_path, is_held_out, settings
):
    model, second = with_embedding_row(tmp_path / "m", torch.nan), write_second_file(tmp_path)
    data = {"eval_data": second} if is_held_out else {"data": [data_file, second]}
    with pytest.raises(cluster_ds.UserError) as raised:
        finetune({**settings, **({} if is_held_out else {"data.holdout": 0})}, model=model, **data)

    assert f"row at {second}, line 4. These weights are not finite: {EMBEDDING}." in str(
        raised.value
    )
    assert "optimizer.lr" not in str(raised.value)
    assert not (tmp_path / "out/metrics.jsonl").exists()


def test_a_weight_beyond_float16_is_refused_though_no_row_uses_it_and_bfloat16_helps(
    finetune, tmp_path
):
    model = with_embedding_row(tmp_path / "m", 1e5)
    with pytest.raises(cluster_ds.UserError, match=f"{EMBEDDING}.*set model.dtype=bfloat16"):
        finetune({"model.dtype": "float16"}, model=model)

    assert finetune({"model.dtype": "bfloat16", "train.max_steps": 1}, model=model).summary.steps


@slow
@pytest.mark.parametrize("stage", [0, 3])
def test_a_row_that_overflows_in_a_step_is_told_from_its_micro_batch(data_file, tmp_path, stage):
    # These weights are finite. A layer norm overflows on the row that has the token.
    model = tiny.make_model("gpt2", tie_word_embeddings=False)
    model.transformer.wte.weight.data[tiny.make_tokenizer().convert_tokens_to_ids("~")] = 3e38
    model.transformer.wte.weight.data[:, ::2] *= -1
    model.save_pretrained(tmp_path / "m")
    tiny.make_tokenizer().save_pretrained(tmp_path / "m")
    job = ["model.name=m", f"data.path=[{data_file},{write_second_file(tmp_path)}]"]
    job += ["selection=full", "data.holdout=0", f"zero.stage={stage}"]
    stderr = forked.train(2, *job, cwd=tmp_path, fails=True).stderr

    assert f"not finite for the row at {tmp_path}/second.jsonl, line 4. Check" in stderr


@pytest.mark.parametrize(
    ("settings", "diverges"),
    [
        ({"optimizer.lr": 1}, True),
        ({"optimizer.lr": 1, "train.max_steps": 1}, True),
        ({"optimizer.lr": 0.01, "train.global_batch": 1, "train.max_steps": 12}, False),
    ],
    ids=["at once", "in the last update", "sound"],
)
def test_a_rising_loss_is_warned_of_in_the_log_and_the_report(finetune, log, settings, diverges):
    run = finetune({**settings, "data.holdout": 0})

    assert run.summary.diverged == diverges
    assert len({text for text in log.messages if "training loss has risen" in text}) == diverges
    page = (run.path / "report.html").read_text()
    assert ("The training loss has risen" in page) == diverges
    assert ('"verdict">Training diverged' in page) == diverges


def has_risen(losses, rows_per_step, vocabulary=50_000):
    curve = LossCurve(rows_per_step, vocabulary)
    return any(curve.add(step, loss) for step, loss in enumerate(losses, 1))


@pytest.mark.parametrize("rows_per_step", [1, 2, 4, 16, 64])
def test_noise_is_no_rise(rows_per_step):
    """The model learns nothing, and its rows' losses vary as much as their mean."""
    generator = np.random.default_rng(rows_per_step)
    for mean in generator.uniform(0.05, 3, 60):
        losses = generator.exponential(mean, (300, rows_per_step)).mean(axis=1)
        losses[generator.integers(300)] += 20  # a single spike

        assert not has_risen(losses.tolist(), rows_per_step)


@pytest.mark.parametrize(
    "losses",
    [[1.5, 19, 25, 18, 6, 2, 1], [2, 1.5, *[1] * 50, 4, 6, 5], [1.4, 1.5, 7, 8, 7, 7]],
    ids=["and falls again", "late", "early"],
)
def test_a_loss_that_blows_up_is_a_rise(losses):
    assert has_risen(losses, rows_per_step=16)
