"""Completes a saved model's settings so that transformers 4 reads them as transformers 5 does.

Many servers still run 4. It passes over the keys that 5 has renamed, and so takes a default in
silence, such as a RoPE base of 10,000 (vllm-project/vllm#42624).
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from transformers import PreTrainedTokenizerFast

Settings = dict[str, Any]

# The tables hold what transformers 4.57, the last of its line, does differently for a model_type.
_ROPE_NAMES = {"rope_theta": "rope_theta", "partial_rotary_factor": "partial_rotary_factor"}
_NEOX_ROPE_NAMES = {"rope_theta": "rotary_emb_base", "partial_rotary_factor": "rotary_pct"}
# The key of each type of layer's base, for the models that have several.
_THETA_NAMES = {
    "gemma3_text": {"full_attention": "rope_theta", "sliding_attention": "rope_local_base_freq"},
    "gemma3n_text": {"full_attention": "rope_theta", "sliding_attention": "rope_local_base_freq"},
    "olmo3": {"full_attention": "rope_theta"},
    "modernbert-decoder": {
        "full_attention": "global_rope_theta",
        "sliding_attention": "local_rope_theta",
    },
}
# These refuse a `rope_scaling` that has more than `type` and these keys.
_SCALING_KEYS = {
    "phi3": ("short_factor", "long_factor"),
    "phi4_multimodal": ("short_factor", "long_factor"),
    "olmo": ("factor",),
    "olmo2": ("factor",),
}
_LAYER_TYPE_KEYS = {
    "granitemoehybrid": "layer_types",
    "zamba": "layers_block_type",
    "zamba2": "layers_block_type",
}
_LAYER_TYPES = {"linear_attention": "mamba", "full_attention": "attention"}


def complete_for_transformers4(folder: Path) -> None:
    """Rewrites the folder's config.json and tokenizer_config.json, where it has them."""
    _edit(folder / "config.json", _complete_model)
    if (rules := folder / "tokenizer.json").exists():
        _edit(folder / "tokenizer_config.json", lambda own: _complete_tokenizer(own, rules))


def _edit(path: Path, complete: Callable[[Settings], None]) -> None:
    if path.exists():
        settings = json.loads(path.read_bytes())
        complete(settings)
        text = json.dumps(settings, indent=2, sort_keys=True, ensure_ascii=False)
        path.write_text(text + "\n", encoding="utf-8")


def _complete_model(settings: Settings) -> None:
    kind = settings.get("model_type", "")
    for key, part in settings.items():
        if key.endswith("_config") and isinstance(part, dict) and "model_type" in part:
            _complete_model(part)
    if settings.get("dtype"):
        settings["torch_dtype"] = settings["dtype"]
    if settings.get("rope_parameters"):
        settings |= _rope_keys(settings["rope_parameters"], kind)
    if settings.get("tie_word_embeddings") and settings.get("text_config"):
        settings["text_config"]["tie_word_embeddings"] = True  # 4 goes by the decoder's flag
    if kind.startswith("qwen3") and "num_local_experts" in settings:
        settings["num_experts"] = settings["num_local_experts"]
    if (key := _LAYER_TYPE_KEYS.get(kind, "")) and settings.get(key):
        settings[key] = [_LAYER_TYPES.get(layer, layer) for layer in settings[key]]
    if kind == "mamba2" and "time_step_limit" in settings:  # 5 writes {"__float__": "Infinity"}
        limits = settings["time_step_limit"]
        settings["time_step_limit"] = [
            float(limit["__float__"]) if isinstance(limit, dict) else limit for limit in limits
        ]


def _rope_keys(rope: Settings, kind: str) -> Settings:
    """Returns the keys that transformers 4 has in place of `rope_parameters`."""
    if kind in _THETA_NAMES:
        keys = {name: rope[layer]["rope_theta"] for layer, name in _THETA_NAMES[kind].items()}
        return keys | {"rope_scaling": _scaling(rope["full_attention"], kind)}
    if "rope_type" not in rope:  # it differs by layer, in a model that 4 does not have
        return {}
    names = _NEOX_ROPE_NAMES if kind.startswith("gpt_neox") else _ROPE_NAMES
    keys = {name: rope[key] for key, name in names.items() if rope.get(key) is not None}
    return keys | {"rope_scaling": _scaling(rope, kind)}


def _scaling(rope: Settings, kind: str) -> Settings | None:
    scaling = {key: value for key, value in rope.items() if key not in _ROPE_NAMES}
    if scaling in ({"rope_type": "default"}, {"rope_type": "axial"}):
        return None
    if kind in _SCALING_KEYS:
        strict = {key: scaling.get(key) for key in _SCALING_KEYS[kind]}
        # Anything else is more than 4 can compute, and it must refuse the model.
        implied = {"type", "rope_type", "original_max_position_embeddings"}
        if scaling.keys() - implied == strict.keys() and scaling["rope_type"] != "yarn":
            return {"type": scaling["rope_type"], **strict}
    return scaling


def _complete_tokenizer(settings: Settings, rules: Path) -> None:
    # 4 has no TokenizersBackend. Its LlamaTokenizer wants a tokenizer.model to apply
    # add_prefix_space, which is true by default, and which tokenizer.json holds already.
    name = settings.get("tokenizer_class")
    if name == "LlamaTokenizer" and settings.get("add_prefix_space"):
        del settings["add_prefix_space"]
    is_unprefixed_llama = name == "LlamaTokenizer" and settings.get("add_prefix_space") is False
    if name == "TokenizersBackend" or is_unprefixed_llama:
        settings["tokenizer_class"] = "PreTrainedTokenizerFast"
        # It would add token_type_ids, which `generate` refuses.
        settings.setdefault("model_input_names", ["input_ids", "attention_mask"])

    # In 4, `extra_special_tokens` holds the tokens that have a name, and a list is an error.
    if isinstance(settings.get("extra_special_tokens"), list):
        settings["additional_special_tokens"] = settings.pop("extra_special_tokens")
    if named := settings.get("model_specific_special_tokens"):
        settings["extra_special_tokens"] = named

    # Several classes of 4 replace tokenizer.json's rule for these tokens by the flags' defaults.
    tokenizer = PreTrainedTokenizerFast(tokenizer_file=str(rules))
    is_added = tokenizer("a", return_special_tokens_mask=True)["special_tokens_mask"]
    settings["add_bos_token"], settings["add_eos_token"] = is_added[:1] == [1], is_added[-1:] == [1]
