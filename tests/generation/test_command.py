"""`cluster-ds generate` prints what plain transformers generates from the saved folder."""

import io
import json
import os
import pty
import sys

import pytest
from transformers import AutoTokenizer, pipeline

from cluster_ds.console import printable
from tests.support import chatbot, commands, reference, tiny
from tests.support.chatbot import IM_END, chat
from tests.support.commands import in_process, read_lines


@pytest.fixture
def generate(chatbot_run, capfd):
    def run(*arguments, error=False, model=("run=run",)):
        capfd.readouterr()
        failure = in_process("generate", *model, *arguments, cwd=chatbot_run.folder.parent)
        assert (failure is not None) == error, failure
        return failure or capfd.readouterr().out

    return run


@pytest.fixture(scope="module")
def expected(chatbot_run):
    folder = chatbot_run.folder / "model"
    model, tokenizer = reference.load(folder), AutoTokenizer.from_pretrained(folder)

    def answer(messages, limit=12):
        ids = tokenizer.apply_chat_template(messages, add_generation_prompt=True).input_ids
        return tokenizer.decode(reference.greedy(model, ids, {1, IM_END}, limit)[0])

    return answer


def test_an_untuned_model_continues_the_prompt_as_transformers_does(model_dir, tmp_path, capfd):
    arguments = [f"model.name={model_dir}", "data.template=plain", "max_new_tokens=4"]
    assert in_process("generate", *arguments, "prompt=Shout.", cwd=tmp_path) is None
    printed, tokenizer = capfd.readouterr().out, AutoTokenizer.from_pretrained(model_dir)
    ids, labels = reference.tokens(tokenizer, {"instruction": "Shout.", "output": "A"})
    answer = reference.greedy(reference.load(model_dir), ids[: labels.count(-100)], {1}, 4)[0]

    assert printed == printable(tokenizer.decode(answer)) + "\n"


def test_the_saved_model_stops_in_a_plain_pipeline(chatbot_run):
    ask = pipeline("text-generation", model=chatbot_run.folder / "model")
    (result,) = ask(chat("Say river."), max_new_tokens=30, do_sample=False)

    assert result["generated_text"][-1]["content"] == "river"
    assert "will also stop at <|im_end|>" in chatbot_run.result.stderr


@pytest.mark.parametrize(
    "model",
    [["run=run"], ["run=run", "checkpoint=200"], ["model.name=run"], ["model.name=run/model"]],
)
def test_it_prints_only_the_answer(generate, model):
    assert generate("prompt=Say é水.", model=model) == "é水\n"


@pytest.mark.parametrize(
    ("typed", "prompt"),
    [
        *((text, text) for text in ("a=b, [c] ${d}: it's", "007", "null", '"a" or "b"', "-x\n\\")),
        ("'Say red, now.'", "Say red, now."),
    ],
)
def test_a_prompt_is_taken_as_it_is_typed(generate, expected, monkeypatch, typed, prompt):
    from cluster_ds.generation import assistant

    asked, question = [], assistant.question
    monkeypatch.setattr(assistant, "question", lambda *a: asked.append(a[0]) or question(*a))
    messages = [{"role": "system", "content": "Be brief, please."}, *chat(prompt)]
    printed = generate(f"prompt={typed}", "system=Be brief, please.", "max_new_tokens=12")

    assert asked == [prompt]
    assert printed.strip() == expected(messages).strip()


def test_an_answer_that_is_cut_off_says_so(chatbot_run, capfd):
    untuned = ["model.name=base", "data.template=chatml.jinja", "max_new_tokens=5"]

    assert in_process("generate", *untuned, "prompt=Hi", cwd=chatbot_run.folder.parent) is None
    assert "did not stop within 5 tokens" in capfd.readouterr().err


def test_sampling_varies_with_the_seed_and_repeats_with_it(generate):
    def sample(seed, *keys):
        return generate(
            "prompt=Say red.", "max_new_tokens=9", "temperature=5", f"seed={seed}", *keys
        )

    assert sample(0) == sample(0) != sample(1)
    assert sample(0, "top_k=1") == sample(0, "temperature=0") == "red\n"


def test_a_chat_remembers_its_turns_until_it_is_cleared(generate, expected, monkeypatch):
    typed = "\ufeffSay stone.\r\n\nTwice.\n/clear\nTwice."
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(typed.encode())))

    assert (
        generate("max_new_tokens=12") == f"stone\nstone stone\n{expected(chat('Twice.')).strip()}\n"
    )


def test_on_a_terminal_the_chat_outlives_a_message_that_is_too_long(chatbot_run):
    keyboard, terminal = pty.openpty()
    command = [commands.SCRIPTS / "cluster-ds", "generate", "run=."]
    process = commands.start(command, chatbot_run.folder, stdin=terminal)
    os.write(keyboard, b"x!" * 200 + b"\nSay blue.\n\x04")
    result = commands.finish(process)

    assert result.stdout == "blue\n"
    assert "fill the model's context of 256" in result.stderr


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", "prompt\nSay red.\nSay blue.\n"),
        ("a.csv", 'prompt;\nSay red.;\n"Say blue.";\n'),
        ("a.txt", "Say red.\r\n\r\nSay blue.\r\n"),
        ("a.jsonl", '{"question": "Say red.", "answer": "x"}\n{"question": "Say blue."}\n'),
        (
            "a.json",
            json.dumps([{"messages": chat("Say red.")}, {"messages": chat("Say blue.", "x")}]),
        ),
    ],
)
def test_a_file_needs_no_answers_of_its_own(generate, tmp_path, name, content):
    (tmp_path / name).write_text(content)
    records = map(json.loads, generate(f"data.path={tmp_path / name}").splitlines())

    assert [(r["row"], r["prompt"], r["answer"], r["stopped"]) for r in records] == [
        (0, "Say red.", "red", True),
        (1, "Say blue.", "blue", True),
    ]


def test_batches_give_each_row_the_answer_that_it_gets_alone(generate, expected, tmp_path):
    rows = [*chatbot.HELD_OUT, {"messages": chat("x!" * 200)}, {"messages": chat("")}]
    arguments = [f"data.path={tiny.write_rows(tmp_path / 'rows.jsonl', rows)}", "batch_size=4"]

    assert generate(*arguments, "max_new_tokens=12", f"output={tmp_path}/out.jsonl") == ""
    *answered, too_long, empty = read_lines(tmp_path / "out.jsonl")
    for record, row in zip(answered, chatbot.HELD_OUT, strict=True):
        assert record["answer"].strip() == expected(row["messages"][:-1]).strip()
        assert record["reference"] == row["messages"][-1]["content"]
    assert too_long["answer"] is None and "fill the model's context" in too_long["error"]
    assert empty["answer"] is None and "line 8: it has no prompt" in empty["error"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["model.name=base"], "Name either a run or a model"),
        (["prompt= "], "prompt is empty"),
        (["prompt=a", "data.path=rows.jsonl"], "both say what to answer"),
        (["data.path=absent.jsonl"], "absent.jsonl"),
        (["data.path=rows.jsonl", "output=held_out.jsonl"], "exists. Choose another"),
        (["data.path=rows.jsonl", "output=rows.jsonl/a"], "cannot be written"),
        (["data.path=rows.jsonl", "data.columns.prompt=typo"], "there is no such column"),
        (["prompt=a", "output=a.jsonl"], "output has no effect without data.path"),
        (["prompt=a", "top_p=0.5", "do_sample=false"], "top_p has no effect"),
        (["prompt=a", "top_p=2"], "top_p=2.0 cannot be used"),
        (["promt=a"], "Did you mean prompt?"),
        (["prompt=Say", "red"], "red is not an override"),
    ],
)
def test_what_cannot_be_answered_says_why(generate, arguments, message):
    assert message in generate(*arguments, error=True)
