"""Real jobs on rows that share a system prompt and a document, and train shared tokens too."""

import numpy as np
import pytest

from tests.models.packed.test_support_check import LONGROPE
from tests.support import reference, tiny
from tests.support.commands import in_process, sweep
from tests.support.extent import some

SYSTEM = "You answer briefly, and in the words of the text. " * 2
DOCUMENTS = ["red green blue " * 4, "stone river cloud " * 4, "apple north glass " * 4]
ROWS = [
    {"instruction": SYSTEM + DOCUMENTS[n % 3], "input": row["input"][:8], "output": row["output"]}
    for n, row in enumerate(tiny.ROWS[:40])
]
LORA = {"peft.method": "lora", "peft.r": 4, "train.gradient_checkpointing": True}
SHARING = {
    **{f"z{stage}": {"zero.stage": stage} for stage in some(0, 2, 3)},
    **{f"small_z{s}": {"zero.stage": s, "train.micro_batch_tokens": 230} for s in some(3)},
    **{f"lora_z{stage}": {"zero.stage": stage, **LORA} for stage in some(3)},
    "pinned": {"train.placement": "pinned"},
    "first_layer_z3": {"selection.embed_layers": 1, "zero.stage": 3},
    "windows": {"model.name": "qwen3", "zero.stage": 1},
}
DROPOUT = {"model.name": "dropout", "train.max_steps": 1}
CASES = {
    **SHARING,
    "off": {"train.share_prefixes": False, "cache_dir": "cache_off"},
    "dropout": DROPOUT,
    "dropout_anyway": {**DROPOUT, "train.share_prefixes": True},
}


@pytest.fixture(scope="module")
def job(model_dir, tmp_path_factory):
    rows = tiny.write_rows(tmp_path_factory.mktemp("rows") / "rows.jsonl", ROWS)
    return {"model.name": model_dir, "data.path": rows, "data.holdout": 0.1}


@pytest.fixture(scope="module")
def runs(job, tmp_path_factory):
    folder = tmp_path_factory.mktemp("prefixes")
    models = {
        "qwen3": tiny.save_model(folder / "qwen3", "qwen3"),
        "dropout": tiny.save_model(folder / "with_dropout", attention_dropout=0.1),
    }
    cases = {
        name: {key: models.get(value, value) for key, value in case.items()}
        for name, case in CASES.items()
    }
    shared = {**job, "selection.k": 2, "selection.budget": 0.7, "train.global_batch": 12}
    shared |= {"optimizer.name": "sgd", "optimizer.lr": 0.05, "train.sample_answers": 0}
    return sweep(2, cases, {**shared, "cache_dir": "cache"}, folder)


@pytest.mark.parametrize("case", SHARING)
def test_the_update_is_that_of_the_rows_alone(runs, case):
    run = runs[case]
    replay = reference.Replay(run, ROWS)

    assert replay.error < 1e-4
    assert [step["loss"] for step in run.metrics] == pytest.approx(replay.losses, rel=1e-4)
    assert max(run.plan["weights"]) > 1.1 * min(run.plan["weights"])
    assert run.summary["tokens_computed"] < 0.75 * run.summary["tokens_trained"]


def test_sharing_changes_neither_the_steps_nor_the_embeddings_nor_the_held_out_loss(runs):
    on, off = runs["z0"], runs["off"]
    own = on.folder.parents[1] / "cache/embeddings"
    (alone,) = (on.folder.parents[1] / "cache_off/embeddings").glob("*.npy")

    assert [step["rows"] for step in on.metrics] == [step["rows"] for step in off.metrics]
    assert on.summary["eval_loss"] == pytest.approx(off.summary["eval_loss"], rel=1e-5)
    assert off.summary["tokens_computed"] == off.summary["tokens_trained"]
    np.testing.assert_allclose(np.load(own / alone.name), np.load(alone), atol=1e-5)


def test_the_tokens_computed_are_those_of_each_workers_trie(runs):
    run, tokenizer = runs["pinned"], tiny.make_tokenizer()
    cluster_of = dict(zip(run.rows["row"], run.rows["cluster"], strict=True))
    tries = (
        [reference.tokens(tokenizer, ROWS[row])[0] for row in step["rows"] if cluster_of[row] == c]
        for step in run.metrics
        for c in (0, 1)
    )

    assert run.summary["tokens_computed"] == sum(map(reference.distinct_prefixes, tries))


def test_dropout_stops_the_sharing_and_says_so_unless_it_is_asked_for(runs):
    automatic, anyway = runs["dropout"].summary, runs["dropout_anyway"].summary

    assert automatic["tokens_computed"] == automatic["tokens_trained"]
    assert anyway["tokens_computed"] < 0.75 * anyway["tokens_trained"]
    assert runs["dropout"].result.stderr.count("masks of dropout (attention_dropout=0.1)") == 1


def test_inspect_says_what_sharing_saves(job, tmp_path, capfd):
    sequences = [reference.tokens(tiny.make_tokenizer(), row)[0] for row in ROWS]
    saved = 1 - reference.distinct_prefixes(sequences) / sum(map(len, sequences))
    job = [f"{key}={value}" for key, value in job.items()]

    in_process("inspect", *job, "train.global_batch=40", cwd=tmp_path)
    assert f"can save {saved:.0%} of the tokens in a step of 40 rows" in capfd.readouterr().out
    in_process("inspect", *job, "peft=lora", "peft.dropout=0.1", cwd=tmp_path)
    assert "masks of dropout (peft.dropout=0.1)" in capfd.readouterr().out


@pytest.mark.parametrize(
    ("architecture", "settings", "last_line"),
    [
        ("llama", {}, "Shared prefixes can save"),
        ("llama", {"rope_parameters": LONGROPE}, "This model cannot share them, because its posi"),
        ("mamba", {}, "That needs packed rows"),
    ],
)
def test_inspect_promises_no_saving_to_a_model_that_may_not_pack(
    job, architecture, settings, last_line, tmp_path, capfd
):
    model = tiny.save_model(tmp_path / "model", architecture, **settings)
    in_process("inspect", f"model.name={model}", f"data.path={job['data.path']}", cwd=tmp_path)
    (paragraph,) = (p for p in capfd.readouterr().out.split("\n\n") if "can save" in p)

    assert paragraph.splitlines()[-1].startswith(last_line)
