"""The code suite's prompts, stops and limits, beside those of EvalPlus's own command."""

import json
from unittest import mock

import pytest
import torch
from evalplus import codegen
from evalplus.eval import query_maximum_memory_bytes
from evalplus.provider import base, hf

from cluster_ds.config import DataConfig, EvaluateConfig
from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.evaluation.evalplus_prompts import CodePrompts
from cluster_ds.evaluation.evalplus_suite import setting_differences
from tests.support import tiny

PROBLEM = '\n\ndef double(x):\n    """Returns 2x."""\n\n'
ANSWER = "\tif x:<s>\n\t\treturn 2 * x\n"
CHAT = (
    "{% for m in messages %}[{{ m.role }}]\n{{ m.content }}</s>{% endfor %}"
    "{% if add_generation_prompt %}[assistant]\n{% endif %}"
)


def tokenizer_with(chat_template, bos):
    backend = tiny.make_tokenizer(bos)
    backend.chat_template = chat_template
    return Tokenizer(backend, None)


def run_evalplus(backend, benchmark, folder, **options):
    """Runs EvalPlus on a model that says ANSWER. Returns its input, limit, stops and program."""
    answer = torch.tensor([backend.encode(ANSWER, add_special_tokens=False)])
    problems = mock.Mock(return_value={"a/0": {"prompt": PROBLEM, "entry_point": "double"}})
    with (
        mock.patch.multiple(codegen, get_human_eval_plus=problems, get_mbpp_plus=problems),
        mock.patch.object(base, "EOS", list(base.EOS)),  # EvalPlus appends to this list
        mock.patch.object(hf.AutoTokenizer, "from_pretrained", return_value=backend),
        mock.patch.object(hf, "AutoModelForCausalLM"),
        mock.patch.object(hf, "StopSequencer") as sequencer,
    ):
        register = sequencer.return_value.register_stop_texts
        generate = register.return_value.generate
        generate.side_effect = lambda ids, **_: torch.cat([ids, answer], 1)
        codegen.run_codegen("model", benchmark, str(folder), greedy=True, backend="hf", **options)
    (raw,) = folder.glob("*/*.raw.jsonl")
    return {
        "ids": generate.call_args.args[0][0].tolist(),
        "max_new_tokens": generate.call_args.kwargs["max_new_tokens"],
        "stop_strings": register.call_args.kwargs["stop_texts"],
        "program": json.loads(raw.read_text())["solution"],
    }


@pytest.mark.parametrize("benchmark_name", ["humaneval", "mbpp"])
@pytest.mark.parametrize(
    ("chat_template", "bos", "template"),
    [(CHAT, False, "auto"), (None, True, "auto"), (CHAT, True, "none")],
    ids=["chat", "base", "chat as base"],
)
def test_a_problem_is_posed_and_read_as_evalplus_does(
    tmp_path, benchmark_name, chat_template, bos, template
):
    tokenizer = tokenizer_with(chat_template, bos)
    prompts = CodePrompts(DataConfig(template=template), tokenizer, is_tuned=False)

    assert run_evalplus(
        tokenizer.backend, benchmark_name, tmp_path, force_base_prompt=template == "none"
    ) == {
        "ids": prompts.ids(PROBLEM).tolist(),
        "max_new_tokens": EvaluateConfig().max_new_tokens,
        "stop_strings": prompts.stop_strings(benchmark_name),
        "program": prompts.program(PROBLEM, ANSWER),
    }
    assert list(prompts.differences(PROBLEM)) == []


@pytest.mark.parametrize(
    ("chat_template", "template", "note"),
    [
        ("<s>" + CHAT, "auto", "one more BOS"),
        (CHAT, "alpaca", "EvalPlus uses the model's chat template"),
        (None, "auto", "only the problem's code"),
    ],
    ids=["bos", "alpaca", "plain"],
)
def test_a_prompt_that_follows_the_training_instead_is_noted(
    tmp_path, chat_template, template, note
):
    tokenizer = tokenizer_with(chat_template, bos=True)
    prompts = CodePrompts(DataConfig(template=template), tokenizer, is_tuned=True)
    (found,) = prompts.differences(PROBLEM)

    assert prompts.ids(PROBLEM).tolist() != run_evalplus(tokenizer.backend, "mbpp", tmp_path)["ids"]
    assert note in found


def test_only_the_memory_limit_differs_by_default(monkeypatch):
    for name in "HUMANEVAL_OVERRIDE_PATH", "MBPP_OVERRIDE_PATH", "EVALPLUS_MAX_MEMORY_BYTES":
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("psutil.virtual_memory", lambda: mock.Mock(total=2**40))
    (note,) = setting_differences(EvaluateConfig(), "bfloat16")

    assert note.endswith(f" {query_maximum_memory_bytes() / 2**30:g} GiB.")
