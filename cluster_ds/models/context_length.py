"""Reads a model's context length from its configuration, allowing for scaled rotary positions."""

from typing import Any


def context_length_of(hf_config: Any) -> int | None:
    """Returns how many tokens the model takes, or None if it states no limit.

    Those who turn on RoPE scaling often leave `max_position_embeddings` as it was.
    """
    settings = hf_config.get_text_config()
    limits = (getattr(settings, name, None) for name in ("max_position_embeddings", "max_seq_len"))
    stated = next((limit for limit in limits if limit and limit > 0), None)
    if stated is None:
        return None
    rope = getattr(settings, "rope_parameters", None) or {}
    if "full_attention" in rope:  # the other types of layer see only a window
        rope = rope["full_attention"] or {}
        if rope.get("rope_type") == "linear":  # Gemma 3 states the length after scaling
            return stated
    kind, original = rope.get("rope_type"), rope.get("original_max_position_embeddings") or stated
    # Llama 3.2's factor overstates its context, so these count only if the length was not raised.
    is_left_as_it_was = kind in ("llama3", "longrope") and stated <= original
    if kind in ("yarn", "linear", "dynamic") or is_left_as_it_was:
        return max(stated, int(original * (rope.get("factor") or 1)))
    return stated
