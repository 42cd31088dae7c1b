"""Greedy generation from a list of prompts, through transformers' `generate`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from transformers import GenerationConfig

from cluster_ds.console import log, progress
from cluster_ds.data.tokenizer import Tokenizer

_TAIL_TOKENS = 32  # how far back to look for a stop string; none is this long


class Generator:
    """Generates until a token of `eos_ids` or any of the `stop_strings`, which it cuts off."""

    def __init__(
        self, model: Any, tokenizer: Tokenizer, eos_ids: set[int], stop_strings: Sequence[str]
    ) -> None:
        self._model, self._tokenizer, self._stop_strings = model, tokenizer, stop_strings
        model_eos = model.generation_config.eos_token_id
        self._eos_ids = sorted(
            eos_ids | set(np.ravel([] if model_eos is None else model_eos).tolist())
        )
        # Replace the model's generation config, which may sample or penalise repetition.
        model.generation_config = GenerationConfig(
            do_sample=False, eos_token_id=self._eos_ids, pad_token_id=self._eos_ids[0]
        )

    def __call__(
        self, prompts: list[np.ndarray], max_new_tokens: int, batch_size: int, description: str
    ) -> list[str]:
        context_length = self._tokenizer.context_length or np.inf
        limits = [int(min(max_new_tokens, context_length - len(prompt))) for prompt in prompts]
        if unanswered := sum(tokens < 1 for tokens in limits):
            log.warning(f"{unanswered} prompts fill the model's context, and count as failed.")
        order = np.argsort([-len(prompt) for prompt in prompts], kind="stable").tolist()
        # A batch has one token limit, so a prompt that nearly fills the context runs alone.
        batches = [[n] for n in order if 0 < limits[n] < max_new_tokens]
        full_length = [n for n in order if limits[n] == max_new_tokens]
        batches += [
            full_length[start : start + batch_size]
            for start in range(0, len(full_length), batch_size)
        ]

        texts = [""] * len(prompts)
        with progress(description, len(prompts) - unanswered, "problems") as bar:
            for batch in batches:
                answers = self._generate([prompts[n].tolist() for n in batch], limits[batch[0]])
                for n, answer in zip(batch, answers, strict=True):
                    texts[n] = answer
                bar.update(len(batch))
        return texts

    def _generate(self, prompts: list[list[int]], max_new_tokens: int) -> list[str]:
        longest, device = max(map(len, prompts)), self._model.device
        padded = [[self._eos_ids[0]] * (longest - len(prompt)) + prompt for prompt in prompts]
        mask = [[0] * (longest - len(prompt)) + [1] * len(prompt) for prompt in prompts]

        def has_stopped(ids: torch.Tensor, *_: Any, **__: Any) -> torch.Tensor:
            tails = map(self._decode, ids[:, longest:][:, -_TAIL_TOKENS:].tolist())
            return ids.new_tensor(
                [any(s in tail for s in self._stop_strings) for tail in tails]
            ).bool()

        output = self._model.generate(
            input_ids=torch.tensor(padded, device=device),
            attention_mask=torch.tensor(mask, device=device),
            max_new_tokens=max_new_tokens,
            stopping_criteria=[has_stopped],
        )
        return list(map(self._answer, prompts, output[:, longest:].tolist()))

    def _answer(self, prompt: list[int], new: list[int]) -> str:
        end = next((n for n, token in enumerate(new) if token in self._eos_ids), len(new))
        # Decode with the prompt, or SentencePiece drops the indentation of the first line.
        text = self._decode(prompt + new[:end])[len(self._decode(prompt)) :]
        return text[: min((text.index(s) for s in self._stop_strings if s in text), default=None)]

    def _decode(self, ids: list[int]) -> str:
        return self._tokenizer.backend.decode(ids, clean_up_tokenization_spaces=False)
