"""Poses problems as EvalPlus does, and says where a prompt still differs from EvalPlus's."""

from collections.abc import Iterator

import numpy as np
from evalplus.provider.utility import EOS, extra_eos_for_direct_completion, make_raw_chat_prompt

from cluster_ds.config import DataConfig
from cluster_ds.data.rows.conversation import Conversation
from cluster_ds.data.templates.rendered import Rendered
from cluster_ds.data.templates.template import Template
from cluster_ds.data.tokenizer import Tokenizer

# EvalPlus keeps these in local variables, so they cannot be imported. A test compares them.
INSTRUCTION = (
    "Please provide a self-contained Python script that solves the following problem in a "
    "markdown code block:"
)
RESPONSE_START = (
    "Below is a Python script with a self-contained function that solves the problem and passes "
    "corresponding tests:"
)
_CLOSING_FENCE = "\n```\n"


class CodePrompts:
    """The prompts and stops for one model, in the template that `settings` gives it."""

    def __init__(self, settings: DataConfig, tokenizer: Tokenizer, is_tuned: bool) -> None:
        self._tokenizer, self._template = tokenizer, Template(settings, tokenizer.backend)
        is_base_model = not (is_tuned or tokenizer.backend.chat_template)
        self.template_name = (
            "none" if is_base_model and settings.template == "auto" else self._template.name
        )
        self._is_completion = self.template_name == "none"

    def ids(self, problem: str) -> np.ndarray:
        return self._encode(self._render(problem))[0]

    def stop_strings(self, benchmark: str) -> list[str]:
        if self._is_completion:
            return [*EOS, *extra_eos_for_direct_completion(benchmark)]
        return [*EOS, _CLOSING_FENCE]

    def stop_ids(self) -> set[int]:
        """A chat template may end a turn with a token other than EOS, so this renders one."""
        exchange = Conversation()
        exchange.add("user", "a")
        exchange.add("assistant", "b")
        ids, trained = self._encode(self._template.render(exchange)[0])
        return {self._tokenizer.backend.eos_token_id, int(ids[trained][-1])}

    def program(self, problem: str, answer: str) -> str:
        """Returns the text that EvalPlus would hand to its sanitiser."""
        for token in self._tokenizer.backend.added_tokens_decoder.values():
            if token.special:
                answer = answer.replace(str(token), "")
        answer = answer.replace("\t", "    ")
        return _code_of(problem) + answer if self._is_completion else answer

    def differences(self, problem: str) -> Iterator[str]:
        """Compares a problem's prompt with the one that EvalPlus builds for this tokenizer."""
        backend, ours = self._tokenizer.backend, self.ids(problem).tolist()
        text = _code_of(problem)
        if not self._is_completion:
            text = make_raw_chat_prompt(text, INSTRUCTION, RESPONSE_START, backend)
        theirs = backend.encode(text)
        if text != self._render(problem).text:
            yield (
                f"The prompts are in the template {self.template_name!r} with this job's settings. "
                + (
                    "EvalPlus uses the model's chat template with its defaults."
                    if backend.chat_template
                    else "EvalPlus gives a model without a chat template only the problem's code."
                )
            )
        elif theirs == [backend.bos_token_id, *ours]:
            yield "The prompts are tokenised as in training. EvalPlus adds one more BOS token."
        elif theirs != ours:
            yield "The prompts are tokenised as in training. EvalPlus has other tokens for them."

    def _render(self, problem: str) -> Rendered:
        if self._is_completion:
            return Rendered(_code_of(problem), [])
        return self._template.render_generation_prompt(
            f"{INSTRUCTION}\n```\n{problem.strip()}\n```\n", f"{RESPONSE_START}\n```python\n"
        )

    def _encode(self, text: Rendered) -> tuple[np.ndarray, np.ndarray]:
        return next(self._tokenizer.encode([text], len(text.text) + 1))[0]


def _code_of(problem: str) -> str:
    return problem.strip() + "\n"
