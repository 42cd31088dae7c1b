"""A Modelfile keeps the model's way of generating, and says where Ollama cannot follow it."""

import copy

import pytest

from cluster_ds.export.gguf.modelfile import modelfile
from tests.support import tiny

TURNS = "{% for m in messages %}{{ m.role }}: {{ m.content }}</s>{% endfor %}assistant:"


def written(template=TURNS, model_type="llama", **generation):
    tokenizer = copy.copy(tiny.make_tokenizer())
    tokenizer.chat_template = template
    return modelfile("m.gguf", tokenizer, [tokenizer.eos_token_id], generation, model_type)


@pytest.mark.parametrize(
    ("generation", "parameters"),
    [
        ({"temperature": 0.6}, "repeat_penalty 1.0, temperature 0"),
        (
            {"do_sample": True, "top_p": 0.9, "repetition_penalty": 1.05},
            "repeat_penalty 1.05, temperature 1.0, top_k 50, top_p 0.9, min_p 0.0",
        ),
    ],
)
def test_ollama_samples_as_transformers_would(generation, parameters):
    text, differences = written(**generation)

    assert text.rstrip().split("\nPARAMETER ")[1:] == ['stop "</s>"', *parameters.split(", ")]
    assert differences == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"template": TURNS.replace("m.role", "loop.index")}, "for a chat of several turns"),
        ({"template": TURNS.replace("content", "content.split('</think>')[-1]")}, "hold reasoning"),
        ({"template": TURNS.replace("m.content", "m.content | upper")}, "cannot be translated"),
        ({"template": "{{ strftime_now('%d %b') }}" + TURNS}, "keeps the day of the export"),
        ({"model_type": "gemma4"}, "a prompt of its own for gemma4"),
    ],
)
def test_a_prompt_that_ollama_cannot_give_exactly_is_named(options, message):
    (difference,) = written(**options)[1]

    assert message in difference
