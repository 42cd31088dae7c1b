"""Generates answers to tokenised prompts, through transformers' `generate`."""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from transformers import GenerationConfig

from cluster_ds.data.tokenizer import Tokenizer
from cluster_ds.distributed.zero import is_sharded
from cluster_ds.models.packed.attention import without_cudnn_attention

_TAIL_TOKENS = 32  # how far back to look for a stop string; none is this long


class Answer(NamedTuple):
    text: str  # without the token or string at which it stopped
    stopped: bool  # False if it ran into the limit on new tokens, or the end of the context


def own_stop_ids(model: Any) -> list[int]:
    """Returns the tokens at which the model's generation config stops it."""
    own = getattr(getattr(model, "generation_config", None), "eos_token_id", None)
    return [] if own is None else np.ravel(own).tolist()


def decode_after(tokenizer: Tokenizer, prompt: list[int], new: list[int]) -> str:
    """Decodes with the prompt, or SentencePiece drops the indentation of the first line."""
    whole, start = (
        tokenizer.backend.decode(ids, clean_up_tokenization_spaces=False)
        for ids in (prompt + new, prompt)
    )
    return whole[len(start) :]


class Generator:
    """Generates until a stop token, one of `eos_ids`, or any of the `stop_strings`.

    `options` are arguments of `GenerationConfig`, and without them it is greedy. Under ZeRO-3 every
    rank must make the same calls.
    """

    def __init__(
        self,
        model: Any,
        tokenizer: Tokenizer,
        eos_ids: Collection[int] = (),
        stop_strings: Sequence[str] = (),
        options: dict[str, Any] | None = None,
    ) -> None:
        self._model, self._tokenizer, self._stop_strings = model, tokenizer, stop_strings
        self._eos_ids = sorted({*eos_ids, *tokenizer.stop_ids, *own_stop_ids(model)})
        self._settings = GenerationConfig(
            **{"do_sample": False, **(options or {})},
            eos_token_id=self._eos_ids,
            pad_token_id=tokenizer.backend.eos_token_id,
        )

    def __call__(
        self,
        prompts: Sequence[np.ndarray],
        max_new_tokens: int,
        batch_size: int,
        on_progress: Callable[[int], object] = lambda answered: None,
    ) -> list[Answer]:
        """Answers in batches of similar length. A prompt that fills the context gets no text."""
        answers = [Answer("", False)] * len(prompts)
        for batch, limit in self._batches(prompts, max_new_tokens, batch_size):
            if limit > 0:
                new = self._generate([prompts[n].tolist() for n in batch], limit)
                for n, answer in zip(batch, new, strict=True):
                    answers[n] = answer
            on_progress(len(batch))
        return answers

    def stream(
        self, prompt: np.ndarray, max_new_tokens: int, write: Callable[[str], object]
    ) -> Answer:
        """Answers one prompt, and passes each piece of the text to `write` as it is generated."""
        ids, written = prompt.tolist(), 0

        def show(new: list[int]) -> None:
            nonlocal written
            text = self._answer(ids, new).text.rstrip("\ufffd")  # a character may lack its end
            if len(text) > written:
                write(text[written:])
                written = len(text)

        (answer,) = self._generate([ids], min(max_new_tokens, self.room_after(prompt)), show)
        write(answer.text[written:])
        return answer

    def room_after(self, prompt: np.ndarray) -> int:
        """Returns how many tokens the model's context holds after the prompt."""
        return (self._tokenizer.context_length or 2**31) - len(prompt)

    def _batches(
        self, prompts: Sequence[np.ndarray], max_new_tokens: int, batch_size: int
    ) -> Iterator[tuple[list[int], int]]:
        """A batch has one token limit, so a prompt that nearly fills the context runs alone."""
        order = np.argsort([-len(prompt) for prompt in prompts], kind="stable").tolist()
        rooms = [self.room_after(prompt) for prompt in prompts]
        yield from (([n], rooms[n]) for n in order if rooms[n] < max_new_tokens)
        rest = [n for n in order if rooms[n] >= max_new_tokens]
        for start in range(0, len(rest), batch_size):
            yield rest[start : start + batch_size], max_new_tokens

    @without_cudnn_attention()
    def _generate(
        self,
        prompts: list[list[int]],
        max_new_tokens: int,
        show: Callable[[list[int]], None] | None = None,
    ) -> list[Answer]:
        model, longest = self._model, max(map(len, prompts))
        padded = [[self._settings.pad_token_id] * (longest - len(p)) + p for p in prompts]
        mask = [[0] * (longest - len(prompt)) + [1] * len(prompt) for prompt in prompts]

        def has_stop_string(ids: torch.Tensor, *_: Any, **__: Any) -> torch.Tensor:
            if show:
                show(ids[0, longest:].tolist())
            tails = ids[:, longest:][:, -_TAIL_TOKENS:].tolist()
            texts = (decode_after(self._tokenizer, [], tail) for tail in tails)
            return ids.new_tensor([any(map(t.__contains__, self._stop_strings)) for t in texts]) > 0

        # transformers fills in unset arguments from the model's config, which may sample.
        own, model.generation_config = model.generation_config, self._settings
        try:
            output = model.generate(
                input_ids=torch.tensor(padded, device=model.device),
                attention_mask=torch.tensor(mask, device=model.device),
                max_new_tokens=max_new_tokens,
                stopping_criteria=[has_stop_string] if show or self._stop_strings else None,
                synced_gpus=is_sharded(model),
            )
        finally:
            model.generation_config = own
        return list(map(self._answer, prompts, output[:, longest:].tolist()))

    def _answer(self, prompt: list[int], new: list[int]) -> Answer:
        end = next((n for n, token in enumerate(new) if token in self._eos_ids), None)
        text = decode_after(self._tokenizer, prompt, new[:end])
        cut = min((text.index(stop) for stop in self._stop_strings if stop in text), default=None)
        return Answer(text[:cut], end is not None or cut is not None)
