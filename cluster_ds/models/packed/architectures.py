"""Lists the architectures that the tests cover, and finds the text decoder within a model."""

import re
from typing import Any

import torch
from transformers import PreTrainedModel

from cluster_ds.models.packed.chunked_loss import LOGIT_KEYS

# The tests show that under these architectures, a packed row has the same loss as it has alone.
# support_check.py checks any other architecture when the job starts.
TESTED_ARCHITECTURES = frozenset(
    """
    cohere gemma2 gemma3_text gpt2 gpt_neox granite llama mistral mixtral phi phi3 qwen2 qwen3
    qwen3_moe
    """.split()  # noqa: SIM905
)

# The text decoders whose convolutions and recurrences all go through the kernels of recurrence.py.
HYBRID_DECODERS = frozenset(
    """
    falcon_h1 granitemoehybrid lfm2 lfm2_moe qwen3_5_text qwen3_5_moe_text qwen3_next
    """.split()  # noqa: SIM905
)

# The text decoders whose sliding windows or attention chunks packed attention is tested to follow.
# The start-up check cannot show that, because its rows are shorter than a window.
WINDOWED_DECODERS = TESTED_ARCHITECTURES | {"gemma4_text", "gpt_oss", "llama4_text", "ministral3"}

# The architectures that patches.py is tested on. Its patches change the rounding, so adding an
# architecture that already packs changes the last bits of its runs.
PATCHED_ARCHITECTURES = (
    TESTED_ARCHITECTURES | HYBRID_DECODERS | {"gpt_oss", "mistral3", "qwen3_5", "qwen3_5_moe"}
)

# The architectures that the tests cover, but that are checked at start-up all the same, because
# their results depend on the installed kernels or on the decoder inside them.
TESTED_AND_CHECKED = (PATCHED_ARCHITECTURES - TESTED_ARCHITECTURES) | frozenset(
    ("gemma3", "gemma4", "gemma4_text", "llama4", "llama4_text", "ministral3")
)

KNOWN_ARCHITECTURES = TESTED_ARCHITECTURES | TESTED_AND_CHECKED

# The mixtures of experts to which transformers gives the load-balancing loss of routing.py.
BALANCED_DECODERS = frozenset(
    """
    gpt_oss granitemoehybrid mixtral olmoe qwen2_moe qwen3_5_moe_text qwen3_moe qwen3_next
    """.split()  # noqa: SIM905
)
# The mixtures of experts whose load routing.py is tested to count.
ROUTED_DECODERS = BALANCED_DECODERS | {"lfm2_moe"}

# The rates of a classifier's dropout stand in many configs, but a language model has no classifier.
_NOISE = re.compile(r"(?!classifier|summary).*(dropout|pdrop|jitter_noise).*")


def architecture(model: Any) -> str | None:
    """Returns the name under which the tables above may list a model, or None for remote code.

    A model's own code may keep the `model_type` of the family that it was derived from.
    """
    return model.config.model_type if type(model).__module__.startswith("transformers.") else None


def needs_no_check(causal_lm: Any) -> bool:
    """Whether the tests vouch for the architecture, with the options that its config has."""
    config = causal_lm.config
    if architecture(causal_lm) not in TESTED_ARCHITECTURES:
        return False
    is_bidirectional = getattr(config, "use_bidirectional_attention", None)  # the Gemmas
    if is_bidirectional or not getattr(config, "is_causal", True):
        return False
    # A config keeps the keys of other families too, which this one's forward pass does not read.
    return all(hasattr(type(config), key) or not getattr(config, key, None) for key in LOGIT_KEYS)


def body_and_decoder_names(causal_lm: Any) -> tuple[str, str]:
    """Returns the names of two submodules, which in most text-only models are the same.

    The body turns tokens into the head's input, and may hold vision or audio towers. The decoder
    is the part of it that handles text. They are the outermost and the innermost transformers
    model that holds the token embeddings but not the head.
    """
    embeddings, head = causal_lm.get_input_embeddings(), causal_lm.get_output_embeddings()
    names = [
        name
        for name, module in causal_lm.named_modules()
        if isinstance(module, PreTrainedModel)
        and embeddings in (parts := set(module.modules()))
        and head not in parts
    ]
    if not names:  # remote code may build its body from plain modules
        names = ["" if causal_lm.base_model is causal_lm else causal_lm.base_model_prefix]
    return names[0], names[-1]


def active_dropout(decoder: Any) -> str | None:
    """Names the first dropout, or other noise, that training applies to the decoder's tokens."""
    if configured := noise_in(decoder.config):
        return configured
    for path, module in decoder.named_modules():
        if isinstance(module, torch.nn.Dropout) and module.p > 0:
            return f"{'peft.dropout' if 'lora_dropout' in path else path}={module.p}"
        if kept := noise_in(module):  # a module may keep a rate, to call the function with
            return kept
    return None


def noise_in(holder: object) -> str | None:
    """Names the first positive rate of dropout among the attributes of a config or a module."""
    for name, rate in vars(holder).items():
        if isinstance(rate, float) and rate > 0 and _NOISE.fullmatch(name):
            return f"{name}={rate}"
    return None


def dropout_note(dropout: str) -> str:
    return (
        f"Training shares no prefixes, because rows would share the masks of dropout ({dropout}). "
        "train.share_prefixes=true shares them anyway."
    )
