"""`selection.plan`: training from another run's plan."""

import csv
from collections import Counter

import pytest
from tokenizers import Tokenizer, models, pre_tokenizers
from transformers import PreTrainedTokenizerFast

from cluster_ds.config import Config, with_overrides
from cluster_ds.selection.loading import with_settings_of_plan
from tests.support import forked, reference, tiny
from tests.support.commands import Run

TRAINING = ["optimizer=sgd", "optimizer.lr=0.05", "train.global_batch=6"]


@pytest.fixture(scope="module")
def planned(model_dir, data_file, tmp_path_factory):
    folder = tmp_path_factory.mktemp("planned")
    job = [f"model.name={model_dir}", f"data.path={data_file}", "data.holdout=0.2"]
    job += ["selection.k=3", "selection.budget=0.5", "data.holdout_seed=5", "output_dir=out"]
    job += ["selection.restarts=2"]
    forked.train(1, "--select-only", *job, cwd=folder)
    return Run(folder / "out")


@pytest.fixture(scope="module")
def by_letter(tmp_path_factory):
    """Another architecture, with a token for each byte."""
    folder = tiny.save_model(tmp_path_factory.mktemp("by_letter"), "gpt2")
    letters = ["<s>", "</s>", *sorted(pre_tokenizers.ByteLevel.alphabet())]
    backend = Tokenizer(models.BPE({letter: n for n, letter in enumerate(letters)}, []))
    backend.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    PreTrainedTokenizerFast(tokenizer_object=backend, eos_token="</s>").save_pretrained(folder)
    return folder


def train(planned, folder, *overrides, workers=1, fails=False):
    job = [f"selection.plan={planned.folder}", *TRAINING, *overrides, "output_dir=out"]
    return forked.train(workers, *job, cwd=folder, fails=fails).stderr


def test_a_key_that_the_plan_overrules_is_named_even_at_its_default(planned, log):
    config = with_overrides(Config(), {"selection.plan": str(planned.folder)})
    with_settings_of_plan(config, written={"selection.plan", "selection.alpha", "selection.k"})
    assert not log.messages

    with_settings_of_plan(config, written={"selection.restarts"})
    assert "selection.restarts=10 has no effect" in log.text


def test_another_model_trains_on_the_plan_from_the_same_rows_in_another_format(
    planned, by_letter, tmp_path
):
    with (tmp_path / "rows.csv").open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.DictWriter(file, ["output", "input", "instruction"])
        writer.writeheader()
        writer.writerows(tiny.ROWS)
    job = [f"model.name={by_letter}", "data.path=rows.csv", "selection.alpha=3"]
    stderr = train(planned, tmp_path, *job, workers=2)
    run = Run(tmp_path / "out")

    assert "Embedding" not in stderr
    assert "selection.alpha=3.0 has no effect" in stderr
    assert run.plan == planned.plan
    assert (run.config.selection.k, run.summary["data"]["held_out"]) == (
        3,
        60 - planned.plan["n_rows"],
    )
    assert run.rows["tokens"] != planned.rows["tokens"]
    assert sorted(row for step in run.metrics for row in step["rows"]) == planned.kept
    assert reference.Replay(run, tiny.ROWS).error < 1e-4


def test_rows_that_the_new_model_cannot_use_are_counted_and_steps_stay_even(
    planned, by_letter, data_file, tmp_path
):
    job = [f"model.name={by_letter}", f"data.path={data_file}", "data.max_length=100"]
    stderr = train(planned, tmp_path, *job)
    run = Run(tmp_path / "out")
    prompts = [
        len(f"### Instruction:\n{r['instruction']}\n\n### Input:\n{r['input']}\n\n### Response:\n")
        for r in tiny.ROWS
    ]
    usable = [row for row in planned.kept if prompts[row] < 100]
    cluster_of = dict(zip(planned.rows["row"], planned.rows["cluster"], strict=True))

    assert f"{len(planned.kept) - len(usable)} of the plan's kept rows are unusable" in stderr
    assert {row for step in run.metrics for row in step["rows"]} == set(usable)
    for step in run.metrics:
        counts = Counter(cluster_of[row] for row in step["rows"])
        assert len(counts) == 3 and len(set(counts.values())) == 1


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (tiny.ROWS[:-1], "59 rows were read, and the plan is for 60"),
        ([*tiny.ROWS[:-1], {**tiny.ROWS[-1], "output": "no"}], "their text or their order is not"),
        (tiny.ROWS[::-1], "their text or their order is not"),
    ],
)
def test_other_data_is_refused_before_the_model_loads(planned, model_dir, tmp_path, rows, message):
    tiny.write_rows(tmp_path / "rows.jsonl", rows)
    stderr = train(planned, tmp_path, f"model.name={model_dir}", "data.path=rows.jsonl", fails=True)

    assert message in stderr
    assert "Loaded" not in stderr
