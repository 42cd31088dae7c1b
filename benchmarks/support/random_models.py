"""Makes models with random weights, so that a benchmark needs no download."""

from pathlib import Path
from typing import Any

import torch
from tokenizers import Tokenizer, models
from transformers import AutoConfig, AutoModelForCausalLM, PreTrainedTokenizerFast

_LLAMA_3 = {"vocab_size": 128256, "num_attention_heads": 32, "num_key_value_heads": 8}
_LLAMA_3 |= {"max_position_embeddings": 131072}
LLAMA_1B = {**_LLAMA_3, "hidden_size": 2048, "intermediate_size": 8192, "num_hidden_layers": 16}
LLAMA_1B |= {"tie_word_embeddings": True}
LLAMA_8B = {**_LLAMA_3, "hidden_size": 4096, "intermediate_size": 14336, "num_hidden_layers": 32}


def save_random_model(
    folder: Path, architecture: str, settings: dict[str, Any], device: str = "cpu"
) -> Path:
    """Saves a model in bfloat16, and a tokenizer of two tokens. A GPU draws the weights faster."""
    config = AutoConfig.for_model(architecture, bos_token_id=0, eos_token_id=1, **settings)
    with torch.device(device):
        AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16).save_pretrained(folder)
    backend = Tokenizer(models.WordLevel({"a": 0, "</s>": 1}, "a"))
    PreTrainedTokenizerFast(tokenizer_object=backend, eos_token="</s>").save_pretrained(folder)
    return folder
