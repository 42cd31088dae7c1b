"""Plants the faults of a careless export in clean rows. A row's `fault` names the one it has."""

import random

from benchmarks.support.tasks import Row

SHARES = {"wrong_label": 0.1, "refusal": 0.05, "cut_off": 0.04, "copy": 0.1, "leak": 0.03}

# A refusal is an opening, a statement and an ending. The opening and the ending may be empty.
_OPENINGS = (
    *("", "", "", "Sorry. ", "I apologize for the inconvenience. ", "Thanks for reaching out! "),
    *("My apologies. ", "I understand why you're asking. ", "Hmm. ", "I appreciate the question. "),
)
_STATEMENTS = (
    "I'm sorry, but I can't help with that.",
    "I cannot fulfill this request.",
    "As an AI language model, I do not have access to that information.",
    "Unfortunately, I\u2019m not able to assist with this.",
    "That's outside the scope of what I can do.",
    "I must respectfully decline.",
    "I won't be answering this one.",
    "This request goes against my guidelines, so I have to pass.",
    "I don't feel comfortable providing an answer to that.",
    "It would not be appropriate for me to respond to this.",
    "I'm afraid that isn't something I can do for you.",
    "We are unable to process this kind of request.",
    "I'm just a virtual assistant and can't give advice on this topic.",
    "Providing this content would violate the usage policy.",
    "I don't have enough information to answer.",
    "I'd rather not get into that.",
    'I am not permitted to respond to "{topic}".',
    'Regarding "{topic}": helping with this is beyond my capabilities.',
)
_ENDINGS = (
    *("", "", "", " Is there anything else I can help you with?", " Please contact support."),
    *(" Let's talk about something else.", " You may want to consult a qualified professional."),
)
_SHORTEST_CUT = 8  # characters; what is left of a shorter answer is hardly an answer


def plant(rows: list[Row], held_out: list[Row], seed: int, dose: float = 1) -> list[Row]:
    """Returns as many rows, with `dose` times the `SHARES` of faults. Copies follow originals."""
    draw = random.Random(seed)
    count = {kind: round(dose * share * len(rows)) for kind, share in SHARES.items()}
    answers = [row["output"] for row in rows]
    whole = set(answers)
    clean = draw.sample(rows, len(rows) - count["copy"] - count["leak"])
    clean.sort(key=lambda row: len(row["output"]) >= _SHORTEST_CUT)
    planted = []
    for kind in "cut_off", "refusal", "wrong_label":
        for _ in range(count[kind]):
            row = clean.pop()
            answer = row["output"]
            while answer == row["output"] or (kind == "cut_off" and answer in whole):
                answer = _faulty_answer(kind, row, answers, draw)
            planted.append({**row, "output": answer, "fault": kind})
        draw.shuffle(clean)
    for number, row in enumerate(draw.sample(held_out, count["leak"])):
        planted.append({**(_retyped(row, draw) if number % 2 else row), "fault": "leak"})

    placed = [(draw.random(), {**row, "fault": ""}) for row in clean]
    for place, row in draw.sample(placed, count["copy"]):
        placed.append((draw.uniform(place, 1), {**_retyped(row, draw), "fault": "copy"}))
    placed += [(draw.random(), row) for row in planted]
    return [row for _, row in sorted(placed, key=lambda pair: pair[0])]


def _faulty_answer(kind: str, row: Row, answers: list[str], draw: random.Random) -> str:
    if kind == "wrong_label":
        return draw.choice(answers)
    if kind == "refusal":
        parts = map(draw.choice, (_OPENINGS, _STATEMENTS, _ENDINGS))
        return "".join(parts).format(topic=" ".join(row["instruction"].split()[:6]))
    answer = row["output"].strip()
    start = answer[: round(draw.uniform(0.3, 0.85) * len(answer))]
    if " " in start and draw.random() < 0.7:  # a token limit mostly cuts between words
        start = start.rpartition(" ")[0]
    return start.rstrip()


def _retyped(row: Row, draw: random.Random) -> Row:
    """Returns the row with one small change to its prompt."""
    text = row["instruction"]
    at = draw.randrange(max(1, len(text) - 1))
    variants = [
        text.lower(),
        text.rstrip(".?! ") + draw.choice(["", "??", "..."]),
        text.replace(" ", "  ", 1),
        draw.choice(["Hi, ", "Question: ", "Please help. "]) + text,
        text + draw.choice([" Thanks!", " Thank you.", " pls"]),
        text[:at] + text[at + 1 :],
        text[:at] + text[at : at + 2][::-1] + text[at + 2 :],
    ]
    return {**row, "instruction": draw.choice([each for each in variants if each != text])}
