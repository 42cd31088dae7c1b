"""A stopped `generate output=FILE` goes on, and gives the file of one that was never stopped."""

import shutil
from unittest import mock

import pytest

from cluster_ds.errors import UserError
from cluster_ds.generation import file_answers
from cluster_ds.generation.output_file import open_answers
from tests.support import tiny
from tests.support.commands import CHECKOUT, in_process

ASKED = ["model.name=base", "data.template=plain", "data.path=rows.jsonl", "max_new_tokens=2"]
ASKED += ["batch_size=1", "temperature=1", "seed=0"]
ROWS = [{"prompt": "Shout."}] * 20  # 16 of them are written at once


def generate(folder, *keys, output="a.jsonl"):
    return in_process("generate", *ASKED, f"output={output}", *keys, cwd=folder)


def stopping():
    prepare = file_answers._prepare

    def stop_after_the_first_rows(model, questions, first_row):
        if first_row:
            raise KeyboardInterrupt
        return prepare(model, questions, first_row)

    return mock.patch.object(file_answers, "_prepare", stop_after_the_first_rows)


@pytest.fixture(scope="module")
def stopped(tmp_path_factory, model_dir):
    folder = tmp_path_factory.mktemp("stopped")
    shutil.copytree(model_dir, folder / "base")
    tiny.write_rows(folder / "rows.jsonl", ROWS)
    with stopping():
        assert generate(folder) == 130
    return folder


@pytest.fixture
def folder(stopped, tmp_path):
    return shutil.copytree(stopped, tmp_path / "copy")


def test_it_goes_on_after_a_line_that_was_cut_and_samples_the_same(folder, capfd):
    with (folder / "a.jsonl").open("ab") as file:
        file.write('{"row": 16, "prompt": "水'.encode()[:-1])

    assert generate(folder) is None and "after the 16 rows" in capfd.readouterr().err
    assert generate(folder, output="whole.jsonl") is None
    assert (folder / "a.jsonl").read_bytes() == (folder / "whole.jsonl").read_bytes()
    assert not list(folder.glob(".*")) and "exists. Choose another" in generate(folder)


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("max_new_tokens=3", "max_new_tokens was 2, and is now 3"),
        ("system=Hi", "system was null"),
        ("data.max_rows=19", "the rows of data.path changed"),
        ("data.template=alpaca", "the template or the tokenizer changed"),
        (None, "the model changed"),
    ],
)
def test_it_mixes_no_other_answers_in(folder, key, message):
    before = (folder / "a.jsonl").read_bytes()
    if key is None:
        tiny.make_model(seed=1).save_pretrained(folder / "base")

    assert message in generate(folder, *filter(None, [key]))
    assert (folder / "a.jsonl").read_bytes() == before


def test_it_goes_on_in_other_batches_but_not_in_an_edited_file(folder):
    lines = (folder / "a.jsonl").read_text().splitlines(keepends=True)
    (folder / "a.jsonl").write_text("".join(lines[1:]))
    assert "was edited" in generate(folder)

    (folder / "a.jsonl").write_text("".join(lines))
    assert generate(folder, "batch_size=4") is None
    assert (folder / "a.jsonl").read_bytes().count(b"\n") == 20


def test_another_adapter_on_the_same_base_is_another_model(tmp_path):
    shutil.copytree(CHECKOUT / "tests/stored/v1", tmp_path, dirs_exist_ok=True)
    shutil.copytree(CHECKOUT / "tests/stored/b50fc9c/lora", tmp_path / "lora")
    asked = ["data.path=rows.jsonl", "max_new_tokens=1", "batch_size=1", "output=a.jsonl"]
    with stopping():
        assert in_process("generate", "run=lora/stopped", *asked, cwd=tmp_path) == 130

    assert "the model changed" in in_process("generate", "run=lora/finished", *asked, cwd=tmp_path)
    assert in_process("generate", "run=lora/stopped", *asked, cwd=tmp_path) is None


def test_a_stored_file_goes_on_in_one_job_at_a_time(tmp_path):
    shutil.copytree(CHECKOUT / "tests/stored/answers_v1", tmp_path, dirs_exist_ok=True)
    same = str(tmp_path / "a.jsonl"), {"max_new_tokens": 2}, {}

    with open_answers(*same) as (_, records):
        assert len(records) == 16
        with pytest.raises(UserError, match="Another job"), open_answers(*same):
            pass
