"""Greedy continuations of prompts, through transformers' `generate`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from transformers import GenerationConfig

from cluster_ds.console import log, progress
from cluster_ds.data.tokenizer import Tokenizer

_TAIL_TOKENS = 32  # more than any text to stop at has


class Generator:
    """Stops at any of the `ends`, which are tokens, or before any of the `stops`."""

    def __init__(
        self, model: Any, tokenizer: Tokenizer, ends: set[int], stops: Sequence[str]
    ) -> None:
        self._model, self._tokenizer, self._stops = model, tokenizer, stops
        own = model.generation_config.eos_token_id
        self._ends = sorted(ends | set(np.ravel([] if own is None else own).tolist()))
        # A model's own settings may sample, or penalise repetition.
        model.generation_config = GenerationConfig(
            do_sample=False, eos_token_id=self._ends, pad_token_id=self._ends[0]
        )

    def __call__(
        self, prompts: list[np.ndarray], max_new_tokens: int, batch_size: int, label: str
    ) -> list[str]:
        context = self._tokenizer.context or np.inf
        room = [int(min(max_new_tokens, context - len(prompt))) for prompt in prompts]
        if unanswered := sum(tokens < 1 for tokens in room):
            log.warning(f"{unanswered} prompts fill the model's context, and count as failed.")
        order = np.argsort([-len(prompt) for prompt in prompts], kind="stable").tolist()
        # One that is short of room goes alone, so that it cuts no other's answer short.
        batches = [[n] for n in order if 0 < room[n] < max_new_tokens]
        roomy = [n for n in order if room[n] == max_new_tokens]
        batches += [roomy[start : start + batch_size] for start in range(0, len(roomy), batch_size)]

        texts = [""] * len(prompts)
        with progress(label, len(prompts) - unanswered, "problems") as bar:
            for batch in batches:
                answers = self._generate([prompts[n].tolist() for n in batch], room[batch[0]])
                for n, answer in zip(batch, answers, strict=True):
                    texts[n] = answer
                bar.update(len(batch))
        return texts

    def _generate(self, prompts: list[list[int]], max_new_tokens: int) -> list[str]:
        longest, device = max(map(len, prompts)), self._model.device
        padded = [[self._ends[0]] * (longest - len(prompt)) + prompt for prompt in prompts]
        mask = [[0] * (longest - len(prompt)) + [1] * len(prompt) for prompt in prompts]

        def has_stopped(ids: torch.Tensor, *_: Any, **__: Any) -> torch.Tensor:
            tails = map(self._decode, ids[:, longest:][:, -_TAIL_TOKENS:].tolist())
            return ids.new_tensor([any(s in tail for s in self._stops) for tail in tails]).bool()

        output = self._model.generate(
            input_ids=torch.tensor(padded, device=device),
            attention_mask=torch.tensor(mask, device=device),
            max_new_tokens=max_new_tokens,
            stopping_criteria=[has_stopped],
        )
        return list(map(self._answer, prompts, output[:, longest:].tolist()))

    def _answer(self, prompt: list[int], new: list[int]) -> str:
        end = next((n for n, token in enumerate(new) if token in self._ends), len(new))
        # Decoded alone, SentencePiece would drop the first line's indentation.
        text = self._decode(prompt + new[:end])[len(self._decode(prompt)) :]
        return text[: min((text.index(s) for s in self._stops if s in text), default=None)]

    def _decode(self, ids: list[int]) -> str:
        return self._tokenizer.backend.decode(ids, clean_up_tokenization_spaces=False)
