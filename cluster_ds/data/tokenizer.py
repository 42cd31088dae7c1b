"""Turns instructions into tokens, and marks the ones that are trained."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from cluster_ds.data.shapes import Instruction


def render_prompt(row: Instruction) -> str:
    sections = (("Instruction", row.prompt), ("Input", row.input))
    return (
        "".join(f"### {name}:\n{text}\n\n" for name, text in sections if text) + "### Response:\n"
    )


@dataclass(frozen=True)
class Tokenizer:
    """A model's tokenizer, with the number of tokens that the model can attend to."""

    backend: Any
    context: int | None

    def encode(self, rows: Sequence[Instruction]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Each row's token ids, and which are trained: the response and one EOS."""
        prompts = [render_prompt(row) for row in rows]
        responses = [row.response.removesuffix(self.backend.eos_token) for row in rows]
        wholes = [prompt + response for prompt, response in zip(prompts, responses, strict=True)]
        for prompt, whole, response in zip(
            self._ids(prompts), self._ids(wholes), responses, strict=True
        ):
            # A token that straddles the boundary would hide the prompt as generation presents it.
            if whole[: len(prompt)] != prompt:
                whole = prompt + self._ids([response])[0]
            input_ids = np.array([*self._bos, *whole, self.backend.eos_token_id], dtype=np.int32)
            yield input_ids, np.arange(len(input_ids)) >= len(self._bos) + len(prompt)

    @cached_property
    def _bos(self) -> list[int]:
        first = self.backend("a")["input_ids"][:1]
        return first if first == [self.backend.bos_token_id] else []

    def _ids(self, texts: list[str]) -> list[list[int]]:
        # A row that spells out a special token is only talking about it.
        return self.backend(texts, add_special_tokens=False, split_special_tokens=True)["input_ids"]
