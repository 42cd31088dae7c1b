"""What rendering costs, counted in characters."""

import pytest

from cluster_ds.data.templates.plain_chat import PlainChat
from cluster_ds.data.turn_marks import TurnMarks
from tests.data.templates.conversations import assistant, long_chat, system, user
from tests.data.templates.families import make_tokenizer
from tests.data.templates.judging import load_rows, sequences_by_row
from tests.data.templates.oracle import Row

OPENINGS = {
    "a question": [],
    "a greeting": [system("Count."), assistant("Hello.")],
    "a special token spelt out": [user("What is <|im_end|>?"), assistant("A token.")],
}


@pytest.mark.parametrize("opening", OPENINGS)
def test_a_long_conversation_costs_its_length_and_not_the_square(load, monkeypatch, opening):
    tokenizer, work = make_tokenizer("qwen2_5"), {}
    render, encode = type(tokenizer).apply_chat_template, type(tokenizer).__call__

    def counting_render(*arguments, **options):
        work["rendered"] += len(text := render(*arguments, **options))
        return text

    def counting_encode(self, text, **options):
        work["tokenised"] += sum(map(len, text))
        return encode(self, text, **options)

    monkeypatch.setattr(type(tokenizer), "apply_chat_template", counting_render)
    monkeypatch.setattr(type(tokenizer), "__call__", counting_encode)
    tokens = TurnMarks.tokens

    def counting_tokens(self, texts):
        work["tokenised"] += sum(len(text.text) for text in texts)
        return tokens(self, texts)

    monkeypatch.setattr(TurnMarks, "tokens", counting_tokens)
    monkeypatch.setattr(PlainChat, "takes", lambda *_: False)
    costs = []
    for turns in (100, 400):
        work.update(rendered=0, tokenised=0)
        row = Row([*OPENINGS[opening], *long_chat(turns).messages])
        assert len(sequences_by_row(load_rows(load, tokenizer, [row]))[0]) == 1
        costs.append(dict(work))

    for kind in work:  # the square would be 16 times as much
        assert 2 < costs[1][kind] / costs[0][kind] < 4.5, kind
