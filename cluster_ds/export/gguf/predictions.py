"""Compares the converted model's predictions with those of transformers.

The converter passes over settings that it does not know, such as Qwen's sliding window, and then
writes a file that loads and is another model.
"""

import math
import statistics
from dataclasses import dataclass
from typing import Any

import torch
from transformers import AutoModelForCausalLM, AutoModelForImageTextToText

from cluster_ds.config import ModelConfig
from cluster_ds.errors import UserError
from cluster_ds.export.gguf.probes import CHATS, encode, render
from cluster_ds.export.gguf.server import Server
from cluster_ds.models.hub import load_hf_config
from cluster_ds.models.towers import is_multimodal

_MOST_TOKENS, _POSITIONS, _CANDIDATES = 64, 7, 10
# Rounding has given distances of up to 0.05 in float32 and float16, and of 0.37 in bfloat16.
_ROUNDING, _BFLOAT16_ROUNDING, _ANOTHER_MODEL = 0.15, 0.5, 1.0


@dataclass(frozen=True)
class Predictions:
    ids: list[int]
    log_probabilities: torch.Tensor  # [the last positions, vocabulary]
    letter: int  # a token that is a whole character
    architecture: str
    rounding: float  # the distance that rounding can explain

    @classmethod
    def of_transformers(cls, saved: ModelConfig, tokenizer: Any) -> "Predictions":
        chat = CHATS["a single question"]
        ids = encode(tokenizer, render(tokenizer, chat) or chat[0]["content"])[:_MOST_TOKENS]
        multimodal = is_multimodal(load_hf_config(saved))
        loader = AutoModelForImageTextToText if multimodal else AutoModelForCausalLM
        model = loader.from_pretrained(saved.name, trust_remote_code=saved.trust_remote_code)
        with torch.no_grad():
            logits = model(input_ids=torch.tensor([ids])).logits[0, -_POSITIONS:]
        rounding = _BFLOAT16_ROUNDING if model.dtype == torch.bfloat16 else _ROUNDING
        letter = encode(tokenizer, "a")[-1]
        return cls(ids, logits.float().log_softmax(-1), letter, type(model).__name__, rounding)

    def differences(self, server: Server) -> list[str]:
        """Raises if the server has another model, and returns a sentence if it may have."""
        distance = self._distance(server)
        finding = (
            f"llama.cpp's log-probabilities are {distance:.2f} away from those of transformers for "
            f"this {self.architecture}, before any quantisation. The converter may have passed "
            "over one of its settings. Export with dtype=float32 to rule out rounding"
        )
        if distance > _ANOTHER_MODEL:
            raise UserError(
                f"{finding}, give a newer llama.cpp with llama_cpp=FOLDER, or drop format=gguf."
            )
        return [f"{finding}."] if distance > self.rounding else []

    def _distance(self, server: Server) -> float:
        """Returns the typical error, in nats, in the server's likeliest next tokens.

        It is a median over positions, because rounding can send one token to another expert.
        """
        errors, first = [], len(self.ids) - len(self.log_probabilities) + 1
        # The server fails if it ends on half of a character. The bias leaves its report unchanged.
        forced = {"logit_bias": [[self.letter, 1e4]], "temperature": 0}
        options = {"n_predict": 1, "n_probs": _CANDIDATES, **forced}
        for length, wanted in enumerate(self.log_probabilities, first):
            reply = server.ask("/completion", prompt=self.ids[:length], **options)
            top = reply["completion_probabilities"][0]["top_logprobs"]
            served = [math.nan if t["logprob"] is None else t["logprob"] for t in top]
            gaps = torch.tensor(served) - wanted[[t["id"] for t in top]]
            errors.append(gaps.abs().mean().nan_to_num(math.inf, math.inf).item())
        return statistics.median(errors)
