"""What rendering costs, counted in characters, and that the shortcuts change nothing."""

import jinja2
import pytest
from jinja2.exceptions import SecurityError

from cluster_ds.data.templates.chat_runner import ChatRunner
from tests.data.templates.conversations import assistant, long_chat, system, user
from tests.data.templates.families import TRL_TEMPLATES, make_tokenizer
from tests.data.templates.judging import load_rows, sequences_by_row
from tests.data.templates.oracle import Row
from tests.support.extent import some

OPENINGS = {
    "a question": [],
    "a greeting": [system("Count."), assistant("Hello.")],
    "a special token spelt out": [user("What is <|im_end|>?"), assistant("A token.")],
}


@pytest.mark.parametrize("opening", OPENINGS)
def test_a_long_conversation_costs_its_length_and_not_the_square(load, monkeypatch, opening):
    tokenizer, work = make_tokenizer("qwen2_5"), {}
    render, encode = ChatRunner.__call__, type(tokenizer).__call__

    def counting_render(*arguments):
        work["rendered"] += len(text := render(*arguments))
        return text

    def counting_encode(self, text, **options):
        work["tokenised"] += sum(map(len, text))
        return encode(self, text, **options)

    monkeypatch.setattr(ChatRunner, "__call__", counting_render)
    monkeypatch.setattr(type(tokenizer), "__call__", counting_encode)
    costs = []
    for turns in (100, 400):
        work.update(rendered=0, tokenised=0)
        row = Row([*OPENINGS[opening], *long_chat(turns).messages])
        assert len(sequences_by_row(load_rows(load, tokenizer, [row]))[0]) == 1
        costs.append(dict(work))

    for kind in work:  # the square would be 16 times as much
        assert 2 < costs[1][kind] / costs[0][kind] < 4.5, kind


def not_called(*_, **__):
    pytest.fail("The rendering went through apply_chat_template.")


def warmed_up(tokenizer, monkeypatch):
    """A runner that has rendered so many rows that it no longer calls `apply_chat_template`."""
    runner = ChatRunner(tokenizer)
    for _ in range(200):
        runner([user("a"), assistant("b")], None, False, {})
    monkeypatch.setattr(tokenizer, "apply_chat_template", not_called)
    return runner


def outcome(function, *arguments, **options):
    try:
        return function(*arguments, **options)
    except (jinja2.TemplateError, TypeError) as error:
        return str(error)


TAKING_TEXT = [name for name in TRL_TEMPLATES if not name.startswith("llava")]


@pytest.mark.parametrize(
    "name", some("gemma3", "gptoss", "llama3_1", "qwen3_training", "laguna", of=TAKING_TEXT)
)
def test_many_rows_are_rendered_as_apply_chat_template_renders_them(monkeypatch, name):
    runner, reference = warmed_up(make_tokenizer(name), monkeypatch), make_tokenizer(name)
    messages = [system(" S "), user("é\n"), assistant("<think>R</think>A"), user("U"), user("V")]

    for variables in ({}, {"enable_thinking": False, "date_string": "1 May", "bos_token": "^"}):
        for end in range(2, len(messages) + 1):
            for generate in (False, True):
                options = {"add_generation_prompt": generate, "tokenize": False, **variables}
                wanted = outcome(reference.apply_chat_template, messages[:end], **options)
                assert outcome(runner, messages[:end], None, generate, variables) == wanted


@pytest.mark.parametrize(
    "expression",
    [
        "messages.__class__.__mro__",
        "messages[0].__class__.__mro__",
        "messages[0].content.__class__.__mro__",
        "messages[0].clear()",
        "messages.append(1)",
        "'{0.__class__.__mro__}'.format(messages)",
    ],
)
def test_the_sandbox_holds_after_many_rows(monkeypatch, expression):
    tokenizer = make_tokenizer("smollm2")
    tokenizer.chat_template = (
        "{{ '{}'.format(messages[0].get('content').strip()) }}"
        f"{{{{ {expression} if add_generation_prompt }}}}"
    )
    runner = warmed_up(tokenizer, monkeypatch)

    for _ in range(2):
        with pytest.raises(SecurityError):
            runner([user("a")], None, True, {})
