"""Made-up tasks whose right answers are known, and a way to audit them without a tokenizer."""

import random
import string

import numpy as np

from cluster_ds.audit.checks import audit_texts
from cluster_ds.audit.texts import Texts


def made_up_words(count, seed):
    generator = random.Random(seed)
    sizes = (generator.randint(4, 8) for _ in range(count))
    return ["".join(generator.choices(string.ascii_lowercase, k=size)) for size in sizes]


FILLERS = made_up_words(300, "fillers")


def tickets(count, labels=range(12), seed=0):
    """Each prompt has two of its label's six keywords among words that say nothing."""
    generator, rows = random.Random(seed), []
    for label in generator.choices(list(labels), k=count):
        words = generator.sample(made_up_words(6, label), 2) + generator.sample(FILLERS, 6)
        generator.shuffle(words)
        rows.append((" ".join(words) + "?", "_".join(made_up_words(2, f"name {label}"))))
    return rows


def descriptions(count, seed=0):
    """Free text: each answer is a sentence that names the prompt's three things."""
    generator, things, rows = random.Random(seed), made_up_words(400, "things"), []
    for _ in range(count):
        first, second, third = generator.sample(things, 3)
        link, verb = generator.sample(FILLERS, 2)
        answer = f"The {first} will {verb} near the {second}, and {link} is by the {third}."
        rows.append((f"Describe {first}, {second} and {third}", answer))
    return rows


def planted(rows, share, change, seed=0):
    """Returns the rows with `change(answer, generator)` applied to some, and their numbers."""
    generator, rows = random.Random(seed), list(rows)
    numbers = generator.sample(range(len(rows)), round(share * len(rows)))
    for number in numbers:
        rows[number] = rows[number][0], change(rows[number][1], generator)
    return rows, set(numbers)


def another_of(rows):
    answers = sorted({answer for _, answer in rows})
    return lambda answer, generator: generator.choice([a for a in answers if a != answer])


def audit(rows, eval_rows=(), held_out=()):
    """`eval_rows` stand for data.eval_path, and `held_out` for a split of data.path."""
    every, n_audited = [*rows, *held_out, *eval_rows], len(rows) + len(held_out)
    numbers = np.append(np.arange(n_audited), np.arange(len(eval_rows)))
    prompts, answers = ([row[side] for row in every] for side in (0, 1))
    uncut = np.zeros(len(every), bool)
    return audit_texts(Texts(numbers, len(rows), n_audited, prompts, answers, [], uncut))


def flagged(result, *kinds, safe=False):
    chosen = (each for each in result.findings if each.kind in kinds or not kinds)
    return {each.row for each in chosen if each.safe or not safe}
