"""`suite=code` through the real EvalPlus, with a model that has learnt its answers by heart."""

import copy

import numpy as np
import pytest
import torch

from cluster_ds.evaluation.evalplus_prompts import INSTRUCTION, RESPONSE_START
from cluster_ds.models.generation import Generator
from tests.evaluation.scoring import suites_in
from tests.support import forked, tiny
from tests.support.commands import read_lines

# Each function should return |x|. Only the extra tests have a negative x.
ANSWERS = {
    "HumanEval/0": ("right", "abs(x)"),
    "HumanEval/1": ("nearly", "x"),
    "HumanEval/2": ("wrong", "0"),
    "HumanEval/3": ("endless", "max(iter(int, 1))"),
    "Mbpp/900": ("greedy", "bytes(10**9)[0] + abs(x)"),
    "Mbpp/901": ("curious", "len(os.environ['HF_TOKEN']) and abs(x)"),
    "Mbpp/902": ("fine", "max(x, -x)"),
}


def problem(task, name):
    return {
        **{"task_id": task, "entry_point": name, "prompt": f"def {name}(x):\n", "contract": ""},
        **{"canonical_solution": "    return abs(x)\n", "atol": 0},
        **{"base_input": [[1], [2]], "plus_input": [[-3]]},
    }


def training_row(name, expression):
    asked = f"{INSTRUCTION}\n```\ndef {name}(x):\n```\n"
    code = f"import os\ndef {name}(x):\n    return {expression}"
    return {"instruction": asked, "output": f"{RESPONSE_START}\n```python\n{code}\n```\nDone."}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("code")
    for benchmark in ("HumanEval", "Mbpp"):
        problems = [problem(task, name) for task, (name, _) in ANSWERS.items() if benchmark in task]
        tiny.write_rows(folder / f"{benchmark}.jsonl", problems)
    tiny.write_rows(folder / "rows.jsonl", [training_row(*answer) for answer in ANSWERS.values()])
    sizes = {"hidden_size": 64, "head_dim": 16, "vocab_size": tiny.VOCABULARY + 2}
    tiny.save_model(folder / "model", **sizes, initializer_range=0.02)
    tokenizer = copy.deepcopy(tiny.make_tokenizer())
    tokenizer.add_tokens([INSTRUCTION, RESPONSE_START])  # which keeps the rows short
    tokenizer.save_pretrained(folder / "model")
    (folder / "prompt.txt").write_text("<<{instruction}>>\n")
    job = ["model.name=model", "data.path=rows.jsonl", "data.template=prompt.txt", "data.holdout=0"]
    job += ["selection=full", "train.epochs=250", "optimizer.lr=0.008", "output_dir=run"]
    forked.train(1, *job, cwd=folder)
    (folder / "prompt.txt").unlink()  # the run must know its template by itself
    return folder


def evaluate(folder, *arguments, fails=False, mbpp="Mbpp.jsonl"):
    env = {"HUMANEVAL_OVERRIDE_PATH": "HumanEval.jsonl", "MBPP_OVERRIDE_PATH": mbpp}
    env |= {"HF_TOKEN": "made-up"}
    arguments = ["evaluate", "run=run", "suite=code", "allow_code=true", *arguments]
    return forked.train(1, *arguments, cwd=folder, env=env, program="cluster_ds", fails=fails)


def test_only_right_answers_within_the_limits_pass(folder):
    limits = ["test_seconds=0.2", "memory_gb=0.3", "max_new_tokens=100"]
    printed = evaluate(folder, *limits, "batch_size=3").stdout
    samples = [
        s for name in ("humaneval", "mbpp") for s in read_lines(folder / f"run/scores/{name}.jsonl")
    ]

    for sample, (name, expression) in zip(samples, ANSWERS.values(), strict=True):
        assert sample["written"] == f"import os\ndef {name}(x):\n    return {expression}"
    assert [s["base_status"] == "pass" for s in samples] == [1, 1, 0, 0, 0, 0, 1]
    assert suites_in(folder / "run")["code"]["scores"] == pytest.approx(
        {"humaneval": 1 / 2, "humaneval_plus": 1 / 4, "mbpp": 1 / 3, "mbpp_plus": 1 / 3}
        | {"average": 17 / 48}
    )
    notes = " ".join(suites_in(folder / "run")["code"]["notes"])
    for shown in notes, printed, (folder / "run/report.html").read_text():
        assert "max_new_tokens=100, where EvalPlus has 768." in shown
        assert "test_seconds=0.2, where EvalPlus has 1.0." in shown
        assert "The mbpp problems are those of MBPP_OVERRIDE_PATH." in shown


def test_problems_that_cannot_be_read_are_named_before_any_answer(folder):
    result = evaluate(folder, mbpp="rows.jsonl", fails=True)

    assert "MBPP_OVERRIDE_PATH" in result.stderr and "Answering" not in result.stderr


def test_answers_are_greedy_whatever_the_batch_and_the_models_own_settings(tokenizer):
    model = tiny.make_model("gpt2")
    model.generation_config.update(do_sample=True, repetition_penalty=5.0)
    prompts = [np.arange(2, 2 + length) for length in (3, 20, 9, 250, 256)]

    expected = []
    for prompt in prompts:
        ids = prompt.tolist()
        while len(ids) < min(len(prompt) + 12, 256) and ids[-1] != 1:
            ids.append(model(torch.tensor([ids])).logits[0, -1].argmax().item())
        whole = tokenizer.backend.decode(ids, skip_special_tokens=ids[-1] == 1)
        expected.append(whole[len(tokenizer.backend.decode(prompt)) :])
    assert [answer.text for answer in Generator(model, tokenizer, {1})(prompts, 12, 4)] == expected
