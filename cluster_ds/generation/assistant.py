"""A model behind its chat template, which answers one prompt or holds a chat."""

import json
import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, TextIO

import numpy as np
import torch
import xxhash

from cluster_ds.config import Config, GenerateConfig
from cluster_ds.config.command_schema import SAMPLING_KEYS
from cluster_ds.console import log, printable
from cluster_ds.data.questions import context_of
from cluster_ds.data.rows.conversation import Conversation, Message
from cluster_ds.data.templates.rendered import Unrenderable
from cluster_ds.data.templates.template import Template
from cluster_ds.distributed.cpu_setup import tune_cpu
from cluster_ds.distributed.workers import Workers
from cluster_ds.errors import UserError
from cluster_ds.evaluation.eval_model import EvalModel
from cluster_ds.models.generation import Answer, Generator
from cluster_ds.models.identity import hash_settings
from cluster_ds.models.loading import hash_weights
from cluster_ds.run_dir.run import Run

_SEED_STRIDE = 2654435761  # odd, since the CPU's generator takes only a seed's low 32 bits


def hash_of(content: Any) -> str:
    return xxhash.xxh3_64_hexdigest(json.dumps(content, default=str).encode())


def _sampling(settings: GenerateConfig) -> dict[str, Any]:
    """Returns the arguments of `GenerationConfig`. A filter that is not given is off."""
    given = {k: value for k in SAMPLING_KEYS if (value := getattr(settings, k)) is not None}
    penalty = {"repetition_penalty": settings.repetition_penalty or 1.0}
    if settings.temperature == 0 or not (settings.do_sample or given):
        return penalty
    return {"do_sample": True, "top_k": 0, **given, **penalty}


def question(prompt: str, input: str | None = None) -> Conversation:
    return Conversation([{"role": "user", "content": prompt}], input=input or "")


class Assistant:
    """A model with its template. The weights load when the first answer is asked for."""

    def __init__(self, settings: GenerateConfig, config: Config, source: Run | None) -> None:
        tune_cpu(local_workers=1)
        self.settings, self._loaded = settings, EvalModel.on_local_device(config, source)
        self._tokenizer = self._loaded.tokenizer
        self._template = Template(config.data, self._tokenizer.backend)
        for warning in self._template.unused_variables(config.data.chat_template_kwargs):
            log.warning(f"{warning[0].upper()}{warning[1:]}.")

    @cached_property
    def generator(self) -> Generator:
        model = self._loaded.model().unpacked()
        self.seed_from_row(0)
        stop_ids, sampling = self._loaded.stop_ids, _sampling(self.settings)
        return Generator(model, self._tokenizer, stop_ids, options=sampling)

    def seed_from_row(self, row: int) -> None:
        """Seeds sampling from `row` on, so that a command that goes on there draws the same."""
        seed = self.settings.seed
        torch.manual_seed(torch.seed() if seed is None else seed + row * _SEED_STRIDE)

    def answer_settings(self) -> dict[str, Any]:
        """Returns the keys that an answer depends on. `batch_size` changes only its rounding."""
        keys = (
            "system",
            "max_new_tokens",
            "do_sample",
            *SAMPLING_KEYS,
            "repetition_penalty",
            "seed",
        )
        return {key: getattr(self.settings, key) for key in keys}

    def hashes(self) -> dict[str, str]:
        """Returns hashes of the model and of its prompt, by what a message calls them."""
        source, model = self._loaded.source, self._loaded.model()
        # The hash of a model that was loaded with an adapter does not cover later training.
        weights = hash_weights(model, Workers()) + hash_settings(self._loaded.config.model, model)
        if source and source.summary.continued_adapter:
            weights += f" {source.summary.id} {source.summary.steps}"
        prompt = [self._template.definition, self._tokenizer.definition]
        return {"the model": weights, "the template or the tokenizer": hash_of(prompt)}

    def context(self, conversation: Conversation) -> np.ndarray:
        """Returns the prompt's tokens, or raises `Unrenderable`."""
        messages = conversation.messages
        if self.settings.system and not any(m["role"] == "system" for m in messages):
            messages = [{"role": "system", "content": self.settings.system}, *messages]
        ids = context_of(replace(conversation, messages=messages), self._template, self._tokenizer)
        if len(ids) >= (limit := self._tokenizer.context_length or 2**31):
            raise Unrenderable(f"its {len(ids):,} tokens fill the model's context of {limit:,}")
        return ids

    def reply(self, conversation: Conversation, stdout: TextIO) -> Answer:
        """Prints the answer as it is generated."""
        try:
            context = self.context(conversation)
        except Unrenderable as error:
            raise UserError(f"The prompt cannot be answered, because {error}.") from None
        pending, has_begun = "", False

        def write(text: str) -> None:
            nonlocal pending, has_begun
            pending += text
            if has_begun or pending.strip(" "):
                text = pending if has_begun else without_joining_space(pending)
                print(printable(text) if stdout.isatty() else text, end="", file=stdout, flush=True)
                pending, has_begun = "", True

        answer = self.generator.stream(context, self.settings.max_new_tokens, write)
        print(file=stdout, flush=True)
        if not answer.stopped:
            limit = min(self.settings.max_new_tokens, self.generator.room_after(context))
            log.warning(f"The model did not stop within {limit:,} tokens.")
        return answer._replace(text=without_joining_space(answer.text))


def without_joining_space(text: str) -> str:
    """Removes the one space that joins an answer to its prompt, but no indentation."""
    return text if text.startswith("  ") else text.removeprefix(" ")


def chat(model: Assistant, stdout: TextIO) -> None:
    """Reads a message from each line of standard input. Only the answers go to standard output."""
    history: list[Message] = []
    if is_typed := sys.stdin.isatty():
        model.generator  # noqa: B018  (loads the weights before the first question)
        log.info("Type a message. /clear starts afresh, Ctrl-C stops an answer, and Ctrl-D ends.")
    for text in _lines(is_typed):
        if text.strip() == "/clear":
            history = []
            continue
        asked = [*history, *question(text).messages]
        try:
            answer = model.reply(Conversation(asked), stdout)
            history = [*asked, {"role": "assistant", "content": answer.text}]
        except (UserError, KeyboardInterrupt) as error:
            if not is_typed:
                raise
            log.info(f"{error}\nThat message is forgotten, and /clear forgets the others.")


def _lines(is_typed: bool) -> Iterator[str]:
    while True:
        if is_typed:
            print("> ", end="", file=sys.stderr, flush=True)
        if not (line := sys.stdin.buffer.readline()):
            if is_typed:
                print(file=sys.stderr)
            return
        if (text := line.decode("utf-8-sig", errors="replace").rstrip("\r\n")).strip():
            yield text
