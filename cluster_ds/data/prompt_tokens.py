"""Tells the parts of tokenised prompts apart: the template's, the system's and the user's."""

from dataclasses import replace

import numpy as np

from cluster_ds.data.examples import Example, Examples, token_places
from cluster_ds.data.rows.conversation import Conversation
from cluster_ds.data.templates.rendered import Refused, Unrenderable
from cluster_ds.data.templates.template import Template
from cluster_ds.data.tokenizer import Tokenizer

_MAX_LENGTH, _BLOCK_ROWS = 2**14, 1024


class TemplateTokens:
    """Learns what a template writes from a few made-up rows, whose turns are one letter each."""

    def __init__(self, template: Template, tokenizer: Tokenizer) -> None:
        self._template, self._tokenizer = template, tokenizer
        # Apart from the letters, these rows have only the template's tokens.
        self.blank = Examples.of([self._row("", "x"), self._row("", "x", "y")])
        self._user_marker = self._find_user_marker()

    def without_system(self, examples: Examples) -> Examples:
        """Cuts off what comes before each row's first user turn, if the template marks that."""
        marker, cuts = self._user_marker, np.zeros(len(examples), dtype=np.int64)
        for start in range(0, len(examples) if len(marker) else 0, _BLOCK_ROWS):
            block = examples.take(slice(start, start + _BLOCK_ROWS))
            row_index, at = token_places(block.starts, prompt_lengths(block) - len(marker))
            for offset, token in enumerate(marker):
                matches = examples.input_ids[at + offset] == token
                row_index, at = row_index[matches], at[matches]
            rows, firsts = np.unique(row_index, return_index=True)
            cuts[start + rows] = at[firsts] - block.starts[rows]
        return replace(examples, starts=examples.starts + cuts, lengths=examples.lengths - cuts)

    def _find_user_marker(self) -> np.ndarray:
        """Returns the tokens between a system message and the user's, without white space."""
        try:
            first, second = self._row("x", "x").input_ids, self._row("y", "y").input_ids
        except (Refused, Unrenderable):  # then no row has a system message
            return np.empty(0)
        letters = np.flatnonzero(first != second) if len(first) == len(second) else first[:0]
        between = first[letters[0] + 1 : letters[1]] if len(letters) == 2 else first[:0]
        # White space may merge with the text beside it into another token.
        solid = np.flatnonzero([bool(self._tokenizer.backend.decode([n]).strip()) for n in between])
        return between[solid[0] : solid[-1] + 1] if len(solid) else between[:0]

    def _row(self, system: str, user: str, input: str = "") -> Example:
        row = Conversation([{"role": "system", "content": system}] if system else [], input=input)
        row.add("user", user)
        row.add("assistant", "z")
        (sequences,) = self._tokenizer.encode(self._template.render(row)[-1:], _MAX_LENGTH)
        return Example.of(0, sequences)


def prompt_lengths(examples: Examples) -> np.ndarray:
    """Returns the tokens before each row's first response, which is all of a row without one."""
    row_index, at = token_places(examples.starts, examples.lengths)
    is_trained, lengths = examples.trained[at], examples.lengths.copy()
    row_index, at = row_index[is_trained], at[is_trained]
    firsts = np.diff(row_index, prepend=-1) > 0
    lengths[row_index[firsts]] = (at - examples.starts[row_index])[firsts]
    return lengths


def only_prompts(examples: Examples) -> Examples:
    return replace(examples, lengths=prompt_lengths(examples))
