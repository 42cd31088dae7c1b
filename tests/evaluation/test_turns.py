"""Rows are split into turns at the tokens that end a turn."""

import numpy as np

from cluster_ds.data.examples import Example
from cluster_ds.evaluation.turns import turns_of


def test_a_gap_in_a_turns_labels_starts_no_new_turn(tokenizer):
    ids = np.array([0, 70, 71, 72, 73, 1, 74, 75, 1])
    trained = np.array([0, 0, 1, 0, 1, 1, 0, 1, 1], dtype=bool)
    turns = list(turns_of(Example(0, ids, trained), tokenizer, [1]))

    assert [(len(turn.prompt), turn.reference, turn.is_whole) for turn in turns] == [
        (2, tokenizer.backend.decode([71, 72, 73]), True),
        (7, tokenizer.backend.decode([75]), True),
    ]
