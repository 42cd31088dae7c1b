"""Helpers that compare loaded data with the reference tokenisation of the same rows."""

import itertools

from tests.support import reference, tiny


def tokens(data):
    return [(example.input_ids.tolist(), example.labels.tolist()) for example in data.pool]


def expected(rows):
    return [reference.tokens(tiny.make_tokenizer(), row) for row in rows]


def marked(data, backend=None):
    """Decodes the pool's only row, and puts the trained text «in guillemets»."""
    (example,) = data.pool
    pairs = zip(example.trained, example.input_ids, strict=True)
    text = ""
    for trained, run in itertools.groupby(pairs, key=lambda pair: pair[0]):
        piece = (backend or tiny.make_tokenizer()).decode([token for _, token in run])
        text += f"«{piece}»" if trained else piece
    return text
