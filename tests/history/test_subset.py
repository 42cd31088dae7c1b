"""A run's rows go to another trainer."""

import datasets
import pytest
from trl import SFTConfig, SFTTrainer

from tests.support import forked, reference, tiny
from tests.support.commands import read_lines

TEMPLATE = "{% for m in messages %}{{ m.role }}: {{ m.content }}</s>{% endfor %}"


def test_the_rows_of_all_epochs_are_written_with_their_numbers(weeks, command, tmp_path):
    run, earlier = weeks.first, f"data.path={weeks.folder / 'first.jsonl'}"
    command("subset", f"run={run.folder}", earlier, "output_dir=out")
    train, held_out = (read_lines(tmp_path / f"out/{name}.jsonl") for name in ("train", "held_out"))

    assert [line["row"] for line in train] == sorted(run.trained)
    assert [line["row"] for line in held_out] == run.held_out
    assert sum(line["times"] for line in train) == run.summary["rows_trained"]
    assert all(run.data[line["source_row"]].items() <= line.items() for line in train + held_out)
    assert "is not empty" in command("subset", f"run={run.folder}", earlier, "output_dir=out")


def test_nothing_is_written_if_a_row_has_left_the_file(weeks, command, tmp_path):
    assert {20, 21} & {*weeks.first.trained, *weeks.first.held_out}
    assert "no longer has" in command("subset", f"run={weeks.first.folder}", "output_dir=out")
    assert not (tmp_path / "out").exists()


@pytest.fixture(scope="module")
def selection(model_dir, tmp_path_factory):
    """A selection from three sources with three layouts."""
    folder = tmp_path_factory.mktemp("sources")
    alpaca, pairs, chats = (tiny.task_rows(task, 20) for task in ("add", "reverse", "label"))
    tiny.write_rows(folder / "a.jsonl", [{**row, "input": "now"} for row in alpaca])
    lines = [f"{row['instruction']},{row['output']}\n" for row in pairs]
    (folder / "b.csv").write_text("".join(["prompt,completion\n", *lines]))
    turns = [[("human", row["instruction"]), ("gpt", row["output"])] for row in chats]
    shared = [{"conversations": [{"from": a, "value": b} for a, b in each]} for each in turns]
    tiny.write_rows(folder / "c.jsonl", shared)
    paths = ",".join(str(folder / name) for name in ("a.jsonl", "b.csv", "c.jsonl"))
    keys = "selection=random selection.budget=0.3 selection.resample=true data.holdout=0.2".split()  # noqa: SIM905
    forked.train(
        1,
        "--select-only",
        f"model.name={model_dir}",
        f"data.path=[{paths}]",
        *keys,
        "output_dir=run",
        cwd=folder,
    )
    return folder / "run"


def test_sources_with_other_columns_get_files_of_their_own(selection, command, tmp_path):
    said = command("subset", f"run={selection}", "output_dir=out")

    assert "3 layouts of columns" in said
    for file in (tmp_path / "out").iterdir():
        assert len({frozenset(line) for line in read_lines(file)}) == 1


def test_trl_trains_on_the_messages_of_three_sources(selection, model_dir, command, tmp_path):
    command("subset", f"run={selection}", "epochs=1", "output_dir=one")
    command("subset", f"run={selection}", "epochs=2", "format=messages", "output_dir=out")
    files = {name: str(tmp_path / f"out/{name}.jsonl") for name in ("train", "held_out")}
    rows = datasets.load_dataset("json", data_files=files, cache_dir=tmp_path / "cache")

    assert len(rows["train"]) == 2 * sum(len(read_lines(f)) for f in tmp_path.glob("one/train*"))
    assert len(set(rows["train"]["source"])) == 3
    assert rows["train"][0]["messages"][0]["content"].endswith("=\n\nnow")
    tokenizer = reference.AutoTokenizer.from_pretrained(model_dir, chat_template=TEMPLATE)
    settings = {"max_steps": 2, "use_cpu": True, "bf16": False, "save_strategy": "no"}
    trainer = SFTTrainer(
        reference.load(model_dir),
        SFTConfig(tmp_path / "trl", **settings),
        train_dataset=rows["train"],
        eval_dataset=rows["held_out"],
        processing_class=tokenizer,
    )
    assert trainer.train().global_step == 2
    assert trainer.evaluate()["eval_loss"] > 0
