"""From another trainer's file to a finished run, as docs/migrating.md describes it."""

import dataclasses
import json
import re
import shlex

import pytest

from tests.config.composing import refusal
from tests.convert.test_axolotl import SMALLEST
from tests.support import forked, tiny
from tests.support.commands import CHECKOUT, Run, in_process
from tests.support.reference import Replay

PAGE = (CHECKOUT / "docs/migrating.md").read_text(encoding="utf-8")
CHAT = [{"role": "user", "content": "red"}, {"role": "assistant", "content": "blue"}]


def test_a_converted_job_trains_as_its_file_says(convert, model_dir, data_file, tmp_path):
    source = {"path": str(data_file), "type": "alpaca_chat.load_no_prompt"}
    theirs = {"base_model": str(model_dir), "datasets": [source], "sequence_len": 256}
    theirs |= {"micro_batch_size": 3, "gradient_accumulation_steps": 2, "num_epochs": 0.5}
    theirs |= {"optimizer": "sgd", "learning_rate": "5e-2", "warmup_steps": 2, "output_dir": "out"}
    convert(theirs, "workers=2")
    forked.train(1, "my.yaml", cwd=tmp_path)

    run = Run(tmp_path / "out")
    assert [len(step["rows"]) for step in run.metrics] == [12] * 3
    assert [step["lr"] for step in run.metrics] == pytest.approx([0, 0.025, 0.05])
    assert Replay(run, tiny.ROWS).error < 1e-4
    assert convert(theirs).keys["output_dir"] == "out-cluster-ds"


@pytest.mark.parametrize(
    ("template", "prompt"),
    [
        ("default", "Human: red</s>\nAssistant:"),
        ("chatml", "<|im_start|>user\nred<|im_end|>\n<|im_start|>assistant\n"),
        ("alpaca", "completes the request.\n\n### Instruction:\nred\n\n### Response:\n"),
    ],
)
def test_a_template_that_is_carried_over_gives_its_prompt(
    template, prompt, convert, model_dir, tmp_path, capfd
):
    tiny.write_rows(tmp_path / "rows.jsonl", [{"messages": CHAT}])
    (tmp_path / "dataset_info.json").write_text(json.dumps({"rows": {"file_name": "rows.jsonl"}}))
    convert({"model_name_or_path": str(model_dir), "dataset": "rows", "template": template})

    assert not in_process("inspect", "my.yaml", cwd=tmp_path)
    assert f"{prompt}⟦blue" in capfd.readouterr().out


def test_the_files_text_stays_text(convert):
    hostile = '${oc.env:HOME}\nseed: 1 # \\${x} "\x1b[2J'
    result = convert(SMALLEST | {"wandb_project": "p", "wandb_name": hostile, hostile: True})

    assert (result.keys["wandb.name"], result.keys["seed"]) == (hostile, 42)
    assert "\x1b" not in result.file + result.notes
    assert "cannot be read" not in convert("base_model: !!python/object/apply:print [x]")


def test_a_repeated_key_counts_as_in_the_peers(convert):
    text = "base_model: a/b\ndatasets: [{path: c/d}]\nlearning_rate: 1\nlearning_rate: 2"

    assert convert(text).keys["optimizer.lr"] == 2


@pytest.mark.parametrize(
    ("content", "answer"),
    [
        ("base_model: a\nbf16: true\nbf16: auto", "of Axolotl. .*\n  cluster-ds convert "),
        ("model_name_or_path: a\nstage: sft", "of LLaMA-Factory. .*\n  cluster-ds convert "),
        ("model_name_or_path: a\ndataset_name: b", "of TRL. docs/migrating.md"),
    ],
)
def test_train_names_convert_in_place_of_its_errors(content, answer, tmp_path):
    (tmp_path / "their.yml").write_text(content)

    assert re.search(answer, refusal(tmp_path / "their.yml"))


def test_anything_else_is_refused_with_the_fix(convert):
    assert "needs no converting" in convert({"model": {"name": "a/b"}})
    assert "line 2" in convert("base_model: a\n\tb: c")
    assert "takes one file and workers=N" in convert(SMALLEST, "peft=lora")


def test_the_pages_last_command_composes_over_a_converted_file(convert, tmp_path, capfd):
    convert(SMALLEST | {"learning_rate": 1e-4, "micro_batch_size": 8})
    _, *command = shlex.split(PAGE.splitlines()[-2])

    assert not in_process(*command, "--cfg", "job", cwd=tmp_path)
    printed = capfd.readouterr()
    assert command[0] == "compare"
    assert not printed.err
    for line in "method: balanced", "lr: 0.0001", "global_batch: 8", "budget: 0.5":
        assert line in printed.out


def test_the_page_has_trls_real_keys_and_defaults():
    from trl import SFTConfig

    defaults = {field.name: field.default for field in dataclasses.fields(SFTConfig)}
    rows = PAGE.partition("| `SFTConfig` |")[2].partition("\n\n")[0].splitlines()[2:]
    ours = {key: float(value) for key, value in re.findall(r"([\w.]+)=(\d[\de.-]*)", PAGE)}

    assert {key for row in rows for key in re.findall(r"`(\w+)`", row.split("|")[1])} <= set(
        defaults
    )
    assert ours["optimizer.lr"] == defaults["learning_rate"]
    assert ours["train.epochs"] == defaults["num_train_epochs"]
    assert ours["train.global_batch"] == defaults["per_device_train_batch_size"]
    assert ours["data.max_length"] == defaults["max_length"]
