"""Turns tokenised rows back into the text of their turns."""

import re

import numpy as np

from cluster_ds.data.examples import Example, Examples
from cluster_ds.data.templates.template import Template
from cluster_ds.data.tokenizer import Tokenizer

_MIN_ENDING, _MAX_ENDING = 8, 24  # characters of a response by which it is found in a later context


class DecodedRows:
    """Decodes rows on demand into [prompt, response, prompt, response, …].

    A prompt is all that is new since the response before it, without the template's fixed text.
    """

    def __init__(self, examples: Examples, tokenizer: Tokenizer, template: Template) -> None:
        self.examples, self._backend = examples, tokenizer.backend
        self._decoded: dict[int, list[str]] = {}
        special_tokens = filter(None, (self._backend.bos_token, self._backend.eos_token))
        pieces = sorted({*template.fixed_text, *special_tokens}, key=len, reverse=True)
        patterns = (r"\s*".join(map(re.escape, piece.split())) for piece in pieces)
        self._fixed_text = re.compile("|".join(patterns))
        self._before_question = next(filter(str.strip, template.between_turns), None)

    def __getitem__(self, index: int | np.integer) -> list[str]:
        if (index := int(index)) not in self._decoded:
            self._decoded[index] = self.decode(self.examples[index])
        return self._decoded[index]

    def decode(self, example: Example) -> list[str]:
        """Decodes any row, and does not remember it."""
        decode, sequences = self._backend.decode, example.sequences
        texts: list[str] = []
        if sequences[0].trained[1:].all():  # plain text has no prompt, only an untrained token
            return [
                "",
                decode(sequences[0].input_ids.tolist(), skip_special_tokens=True).strip("\n"),
            ]
        for sequence in sequences:
            ids, start = sequence.input_ids, 0  # transformers checks each item of a list
            # A target's row may end with a prompt, whose response is then empty.
            unanswered = [slice(len(ids), len(ids))] if not example.trained.any() else []
            for span in sequence.responses or unanswered:
                prompt = decode(ids[start : span.start])
                if texts and not start:
                    prompt = self._after_history(prompt, texts[-1])
                response = decode(ids[span], skip_special_tokens=True)
                parts = map(str.strip, self._fixed_text.split(prompt))
                texts += ["\n".join(parts).strip(), response.strip("\n")]
                start = span.stop
        return texts

    def _after_history(self, context: str, response: str) -> str:
        """A later sequence repeats the conversation up to `response`, perhaps rewritten."""
        if self._before_question:
            context = context.rpartition(self._before_question)[2]
        ending = response.strip()[-_MAX_ENDING:]  # it is still there if a tool's result follows
        return context.rpartition(ending)[2] if len(ending) >= _MIN_ENDING else context
