"""Conversations of every kind that the rule covers: fixed ones, and a strategy for random ones."""

from dataclasses import replace

from hypothesis import strategies as st

from tests.data.templates.oracle import Row

STORAGES = ("reasoning_content", "reasoning", "thinking", "content", "part")
TOOLS = [
    {
        "type": "function",
        "function": {
            "name": name,
            "description": f"Gives the {name} at a port.",
            "parameters": {
                "type": "object",
                "properties": {"port": {"type": "string", "description": "The port's name."}},
                "required": ["port"],
            },
        },
    }
    for name in ("tide", "wind")
]


def system(text):
    return {"role": "system", "content": text}


def user(text):
    return {"role": "user", "content": text}


def assistant(text="", reasoning=None, calls=None, **rest):
    optional = {"reasoning_content": reasoning, "tool_calls": calls}
    return {
        "role": "assistant",
        "content": text,
        **{k: v for k, v in optional.items() if v},
        **rest,
    }


def call(name, port, id=None):
    function = {"name": name, "arguments": {"port": port}}
    return {**({"id": id} if id else {}), "type": "function", "function": function}


def result(text, id=None):
    return {"role": "tool", "content": text, **({"tool_call_id": id} if id else {})}


def thinking(row, on):
    """Sets the switch under each name that a template has for it."""
    return replace(row, variables={"enable_thinking": on, "thinking": on})


def long_chat(turns, reasoning=None):
    pairs = ((user(f"Count {n}."), assistant(f"It is {n}.", reasoning)) for n in range(turns // 2))
    return Row([message for pair in pairs for message in pair])


def _round(id, text="", reasoning=None):
    return [
        user("When is high water at Brest?"),
        assistant(text, reasoning, [call("tide", "Brest", id)]),
        result("06:40", id),
        assistant("At twenty to seven.", reasoning and "The table gives 06:40."),
    ]


_PLAIN = [user("Name a river."), assistant("The Loire.")]
_MORE = [user("And a longer one?"), assistant("The Danube.")]
_REASONED = Row([user("Is 91 prime?"), assistant("No.", "Seven times thirteen is 91.")])
_REASONED_TWICE = Row(
    [*_REASONED.messages, user("And 97?"), assistant("Yes.", "Nothing divides it.")]
)
_CALLS = [call("tide", "Brest", "a1b2c3d4e"), call("wind", "Cork", "f5g6h7i8j")]
_PARALLEL = [
    user("Can I sail today?"),
    assistant(calls=_CALLS),
    *(result("06:40", "a1b2c3d4e"), result("Force 4", "f5g6h7i8j")),
    assistant("Yes, after seven."),
]

CONVERSATIONS = {
    "plain": Row(_PLAIN),
    "multi-turn": Row([*_PLAIN, *_MORE]),
    "system": Row([system("Answer briefly."), *_PLAIN, *_MORE]),
    "untrained turn": Row([_PLAIN[0], assistant("The Alps.", weight=0), *_MORE]),
    "white space": Row([user(" Name a river.\n"), assistant("\nThe Loire. \n"), *_MORE]),
    "short texts": Row([system("s"), user("a"), assistant("t"), user("t"), assistant("<")]),
    "thinking on": thinking(Row([*_PLAIN, *_MORE]), True),
    "thinking off": thinking(Row([*_PLAIN, *_MORE]), False),
    **{f"reasoning in {key}": replace(_REASONED, reasoning_in=key) for key in STORAGES},
    "reasoning that the answer repeats": Row(
        [user("Is 91 prime?"), assistant("No, it is not.", "No")]
    ),
    "reasoning twice": _REASONED_TWICE,
    "reasoning twice in content": replace(_REASONED_TWICE, reasoning_in="content"),
    "reasoning, thinking on": thinking(_REASONED_TWICE, True),
    "reasoning, thinking off": thinking(_REASONED, False),
    "tool round": Row(_round("a1b2c3d4e"), TOOLS),
    "tool round, then chat": Row([*_round("a1b2c3d4e"), *_MORE], TOOLS),
    "last call": Row(_round("a1b2c3d4e")[:2], TOOLS),
    "parallel calls": Row(_PARALLEL, TOOLS),
    "three calls": Row(
        [_PARALLEL[0], assistant(calls=[*_CALLS, call("tide", "Hull", "k9l8m7n6o")])], TOOLS
    ),
    "string arguments": Row(_round("a1b2c3d4e"), TOOLS, string_arguments=True),
    "no ids": Row(_round(None), TOOLS),
    "parallel calls, no ids": Row(
        [
            _PARALLEL[0],
            assistant(calls=[call("tide", "Brest"), call("wind", "Cork")]),
            result("06:40"),
            result("Force 4"),
            _PARALLEL[-1],
        ],
        TOOLS,
    ),
    "odd ids": Row(_round("call_#1"), TOOLS),
    "text beside a call": Row(_round("a1b2c3d4e", "I will look."), TOOLS),
    "reasoning before a call": thinking(
        Row(_round("a1b2c3d4e", "", "I need the table."), TOOLS), True
    ),
}

_PIECES = ["The", " river", "a", "t", "7", ".", ":", " ", "  ", "\n", "\n\n", "\t", "é", "水", "🌊"]
_PIECES += ['"', "'", "\\", "<", ">", "{{", "}", "]", "user", "assistant", "think"]
texts = st.lists(st.sampled_from(_PIECES), min_size=1, max_size=5).map("".join).filter(str.strip)


@st.composite
def rows(draw, min_exchanges=1, max_exchanges=3):
    """A random conversation. At least one of its turns is trained."""
    reasons, has_tools = draw(st.booleans()), draw(st.booleans())
    storage = draw(st.sampled_from(STORAGES))

    def turn(text, calls=None):
        reasoning = draw(st.none() | texts.map(str.strip)) if reasons else None
        if reasoning and storage == "content":  # line breaks after a block belong to the block
            text = text.lstrip("\n")
        return assistant(text, reasoning, calls, weight=draw(st.sampled_from([1, 1, 1, 0])))

    messages = [system(draw(texts))] if draw(st.booleans()) else []
    for _ in range(draw(st.integers(min_exchanges, max_exchanges))):
        messages.append(user(draw(texts)))
        for _ in range(draw(st.sampled_from([0, 0, 1, 2])) if has_tools else 0):
            ids = [f"id{len(messages):06}{n}" for n in range(draw(st.sampled_from([1, 1, 2])))]
            calls = [call(draw(st.sampled_from(["tide", "wind"])), draw(texts), id) for id in ids]
            messages.append(turn(draw(st.just("") | texts), calls))
            messages += [result(draw(texts), id) for id in ids]
        messages.append(turn(draw(texts)))
    if not Row(messages).trained:
        messages[-1]["weight"] = 1
    row = Row(messages, TOOLS if has_tools else None, reasoning_in=storage)
    switch = draw(st.sampled_from([None, None, True, False]))
    return row if switch is None else thinking(row, switch)
