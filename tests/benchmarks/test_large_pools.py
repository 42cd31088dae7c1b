"""The benchmark of large pools, on a few rows."""

import copy
import csv
import sys

import pytest

from benchmarks import large_pools
from benchmarks.support import harness
from tests.support import tiny
from tests.support.extent import slow


@slow
def test_every_part_runs_and_a_second_start_measures_nothing(
    tmp_path, model_dir, monkeypatch, capsys
):
    def renamed(task, *names):
        rows = tiny.task_rows(task, 60)
        pairs = ((f"{row['instruction']} {row.get('input', '')}", row["output"]) for row in rows)
        return [dict(zip(names, pair, strict=True)) for pair in pairs]

    tiny.write_rows(tmp_path / "t0_short.jsonl", renamed("reverse", "prompt", "completion"))
    tiny.write_rows(tmp_path / "gsm8k_train.jsonl", renamed("reverse", "question", "answer"))
    with (tmp_path / "banking77_train.csv").open("w", newline="") as file:
        csv.writer(file).writerows(
            [("text", "category"), *((f"card {n}", "card") for n in range(9))]
        )
    chat = copy.deepcopy(tiny.make_tokenizer())
    chat.chat_template = "{% for m in messages %}{{ m.role }}: {{ m.content }}</s>{% endfor %}"
    chat.save_pretrained(tiny.save_model(tmp_path / "chat"))
    options = f"--model {model_dir} --chat-model {tmp_path}/chat --chat-rows 400 --repeats 1"
    options += f" --embedded-rows 100 --rows 300 --out {tmp_path}/out"
    monkeypatch.setattr(sys, "argv", ["large_pools", str(tmp_path), *options.split()])

    large_pools.main()
    first = capsys.readouterr().out
    for name in "measure", "run_command":
        monkeypatch.setattr(harness, name, lambda *_: pytest.fail("It measures again."))
    large_pools.main()

    assert "| data.holdout=0 | 10 | True |" in first and "| cluster-ds audit |" in first
    assert capsys.readouterr().out == first
