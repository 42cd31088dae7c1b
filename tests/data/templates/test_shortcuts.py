"""The shortcuts for plain chats give what transformers' own calls give."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cluster_ds.data.templates.plain_chat import PlainChat
from cluster_ds.data.templates.rendered import Rendered
from cluster_ds.data.tokenizer import Tokenizer
from tests.data.templates.conversations import assistant, system, user
from tests.data.templates.families import KINDS, OWN_TEMPLATES, TRL_TEMPLATES, make_tokenizer

CHAT = [user(" Hi\n"), assistant("<think>a</think> b"), user("/no_think"), assistant("é ")]
PIECES = st.sampled_from(["a", " river", " ", "\n", "\n\n", "é", "水", "<|im_", "<think>", "."])
TEXTS = st.lists(PIECES, max_size=5).map("".join)


def outcome(render, *arguments, **options):
    try:
        return render(*arguments, **options)
    except Exception as error:
        return repr(error)


@pytest.mark.parametrize("name", [*TRL_TEMPLATES, *OWN_TEMPLATES])
def test_plain_messages_are_rendered_as_apply_chat_template_renders_them(name):
    backend = make_tokenizer(name)
    plain = PlainChat.of(backend)

    for chat in CHAT[:1], CHAT[:2], CHAT, [system("Be brief."), *CHAT[:3]]:
        for generate in False, True:
            options = {"add_generation_prompt": generate, "tokenize": False}
            wanted = outcome(backend.apply_chat_template, chat, **options)
            assert plain.takes(chat) and outcome(plain.render, chat, generate) == wanted


def test_anything_but_plain_strings_is_left_to_transformers():
    class Text(str):
        pass

    backend = make_tokenizer("smollm2")

    class Own(type(backend)):
        def apply_chat_template(self, *_, **__):
            return "its own"

    assert not PlainChat.takes([user(Text("a"))])
    assert not PlainChat.takes([assistant("a", "reasoning")])
    assert not PlainChat.takes([])
    assert PlainChat.of(Own(tokenizer_object=backend.backend_tokenizer)) is None


@pytest.mark.parametrize("kind", KINDS)
def test_turns_found_by_their_marks_have_the_tokens_that_offsets_give(kind):
    tokenizer = Tokenizer(make_tokenizer("qwen3", kind), None)
    assert (tokenizer._marks is None) == (kind == "rstrip")

    @settings(max_examples=60)
    @given(TEXTS, st.lists(st.lists(st.tuples(TEXTS, TEXTS), min_size=1, max_size=3), min_size=1))
    def check(start, chats):
        texts = []
        for turns in chats:
            text, spans = start, []
            for question, answer in turns:
                text += f"<|im_start|>user\n{question}<|im_end|>\n<|im_start|>assistant\n"
                spans.append((len(text), len(text := f"{text}{answer}<|im_end|>")))
                text += "\n"
            texts.append(Rendered(text, spans, "chat"))

        found, wanted = (
            [[(ids.tolist(), mask.tolist()) for ids, mask in row] for row in rows]
            for rows in (tokenizer.encode(texts, 1000), tokenizer._encode_with_offsets(texts))
        )
        assert found == wanted

    check()
