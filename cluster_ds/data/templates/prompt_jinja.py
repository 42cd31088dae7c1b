"""Writes a prompt format as a chat template, so that a server renders the trained prompt.

The Jinja mirrors `Prompt.render`, and keeps to what llama.cpp's own engine implements too.
"""

import json
import re
from typing import Any

from cluster_ds.data.rows.conversation import REASONING_KEYS
from cluster_ds.data.templates.prompts import PLACEHOLDER, TOOL_RESULT, Prompt
from cluster_ds.data.templates.reasoning import THINK

_ORIGIN = re.compile(r"\{#- Written by cluster_ds for data\.template=(\".*\") -#\}\n")
_TEXT_OF = """\
{%- macro text_of(content) -%}
    {%- if content is string -%}
        {{- content -}}
    {%- elif content -%}
        {%- for part in content -%}{{- part["text"] or "" -}}{%- endfor -%}
    {%- endif -%}
{%- endmacro -%}
"""


def prompt_as_jinja(prompt: Prompt, origin: str, backend: Any, bos: list[int]) -> str:
    """Returns the chat template. `origin` is the `data.template` that gave `prompt`.

    `bos` holds the id that training puts before a row, if there is one. Alpaca's input is the
    template's variable `input`.
    """
    preamble = literal(prompt.preamble)
    if prompt.preamble_with_input:
        preamble = f"{literal(prompt.preamble_with_input)} if row_input else {preamble}"
    reasoning = " or ".join(f"message[{literal(key)}]" for key in REASONING_KEYS)
    comment = json.dumps(origin).replace("#", "\\u0023")  # or `#}` would end the comment
    return f"""\
{{#- Written by cluster_ds for data.template={comment} -#}}
{_TEXT_OF}\
{{%- set ns = namespace(text="", gap="", system="", system_gap="", last_user=-1, reply="") -%}}
{{%- set row_input = input if input is defined and input else "" -%}}
{{%- set preamble = {preamble} -%}}
{{%- for message in messages -%}}
    {{%- if message["role"] in ["system", "developer"] -%}}
        {{%- set ns.system = ns.system + ns.system_gap + text_of(message["content"]) -%}}
        {{%- set ns.system_gap = "\\n\\n" -%}}
    {{%- elif message["role"] == "user" -%}}
        {{%- set ns.last_user = loop.index0 -%}}
    {{%- endif -%}}
{{%- endfor -%}}
{{%- if tools is defined and tools -%}}
    {{%- set listed = (ns.system or preamble) + "\\n\\nTools: " + (tools | tojson) -%}}
    {{%- set ns.system = listed.lstrip("\\n") -%}}
{{%- endif -%}}
{{%- if ns.system or preamble -%}}
    {{%- set ns.text = {_filled(prompt.system, system="(ns.system or preamble)")} -%}}
{{%- endif -%}}
{{%- for message in messages -%}}
    {{%- set content = text_of(message["content"]) -%}}
    {{%- if message["role"] == "assistant" -%}}
        {{%- set reasoning = ({reasoning} or "").strip("\\n") -%}}
        {{%- set ns.reply = content -%}}
        {{%- if reasoning -%}}
            {{%- set ns.reply = {literal(THINK.opener)} + reasoning + {literal(THINK.closer)} \
+ content -%}}
        {{%- endif -%}}
        {{%- for call in message["tool_calls"] or [] -%}}
            {{%- set function = {{"name": call["function"]["name"], \
"arguments": call["function"]["arguments"]}} -%}}
            {{%- set ns.reply = ns.reply + ("\\n" if ns.reply else "") + (function | tojson) -%}}
        {{%- endfor -%}}
        {{%- set ns.text = ns.text + ns.gap + {literal(prompt.response)} + ns.reply \
+ {literal(backend.eos_token)} -%}}
        {{%- set ns.gap = "\\n\\n" -%}}
    {{%- elif message["role"] == "tool" -%}}
        {{%- set ns.text = ns.text + ns.gap + {_filled(TOOL_RESULT, input="content")} -%}}
        {{%- set ns.gap = "" -%}}
    {{%- elif message["role"] == "user" -%}}
        {{%- set own_input = row_input if loop.index0 == ns.last_user else "" -%}}
        {{%- set ns.text = ns.text + ns.gap + {_user_turn(prompt)} -%}}
        {{%- set ns.gap = "" -%}}
    {{%- endif -%}}
{{%- endfor -%}}
{{%- if add_generation_prompt -%}}
    {{%- set ns.text = ns.text + ns.gap + {literal(prompt.response)} -%}}
    {{#- A space before the answer is a part of the answer's first token. -#}}
    {{%- if ns.text.endswith(" ") -%}}{{%- set ns.text = ns.text[:-1] -%}}{{%- endif -%}}
{{%- endif -%}}
{_beginning(backend, bos)}\
{{{{- ns.text -}}}}
"""


def origin_of(chat_template: object) -> str | None:
    """Returns the `data.template` that a chat template says it was written for, if any."""
    found = _ORIGIN.match(chat_template) if isinstance(chat_template, str) else None
    try:
        return json.loads(found[1]) if found else None
    except ValueError:
        return None


def literal(value: object) -> str:
    """Spells a value in Jinja. A string stays text, whatever it holds."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{literal(k)}: {literal(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(literal, value))}]"
    text = "none" if value is None else json.dumps(value, ensure_ascii=False, default=str)
    # llama.cpp knows no \u escape, which JSON uses for control characters.
    return re.sub(r"\\u(\w{4})|\\.", lambda m: chr(int(m[1], 16)) if m[1] else m[0], text)


def _filled(format_string: str, **expressions: str) -> str:
    """Returns the Jinja expression for a format string whose placeholders take `expressions`."""
    pieces = PLACEHOLDER.split(format_string)
    terms = [
        expressions.get(piece) or literal(f"{{{piece}}}") if index % 2 else literal(piece)
        for index, piece in enumerate(pieces)
        if piece
    ]
    return " + ".join(terms) or '""'


def _user_turn(prompt: Prompt) -> str:
    if prompt.input is not None:
        user, input = (
            _filled(section, instruction="content", input="own_input")
            for section in (prompt.user, prompt.input)
        )
        return f'({user} if content else "") + ({input} if own_input else "")'
    instruction = "content"
    if "{input}" not in prompt.user:
        instruction = '(content + ("\\n\\n" if content and own_input else "") + own_input)'
    return _filled(prompt.user, instruction=instruction, input="own_input", system="ns.system")


def _beginning(backend: Any, bos: list[int]) -> str:
    """Returns the Jinja that writes the BOS, which `apply_chat_template` does not add itself."""
    if not bos:
        return ""
    token = literal(backend.bos_token)

    def encode(text: str) -> list[int]:
        return backend(text, add_special_tokens=False)["input_ids"]

    def gap_before(text: str) -> str:
        """SentencePiece puts a space before a text's first word, but not after a BOS in it."""
        spaced = encode(f"{backend.bos_token} {text}") == bos + encode(text)
        unspaced = encode(backend.bos_token + text) == bos + encode(text)
        return literal(" " if spaced and not unspaced else "")

    word, space = gap_before("a"), gap_before(" a")
    gap = word if word == space else f'({space} if ns.text.startswith(" ") else {word})'
    return (
        f"{{%- if not ns.text.startswith({token}) -%}}{{{{- {token} + {gap} -}}}}{{%- endif -%}}\n"
    )
