"""Scaled rotary positions extend the context, unless config.json has allowed for them already."""

import pytest
from transformers import AutoConfig

from cluster_ds.models.context_length import context_length_of

ORIGINAL = {"factor": 4.0, "original_max_position_embeddings": 128}
LLAMA3 = {"rope_type": "llama3", "low_freq_factor": 1.0, "high_freq_factor": 4.0, **ORIGINAL}
LONGROPE = {"rope_type": "longrope", "short_factor": [1.0] * 64, "long_factor": [2.0] * 64}


@pytest.mark.parametrize(
    ("kind", "stated", "scaling", "context"),
    [
        ("llama", 128, None, 128),
        ("qwen3", 128, {"rope_type": "yarn", **ORIGINAL}, 512),
        ("qwen3", 160, {"rope_type": "yarn", **ORIGINAL}, 512),
        ("qwen3", 512, {"rope_type": "yarn", **ORIGINAL}, 512),
        ("qwen2", 128, {"type": "yarn", "factor": 4.0}, 512),
        ("olmo3", 128, {"rope_type": "yarn", **ORIGINAL}, 512),
        ("llama", 128, {"type": "linear", "factor": 2.5}, 320),
        ("llama", 128, {"type": "dynamic", "factor": 2.0}, 256),
        ("llama", 128, LLAMA3, 512),
        ("llama", 256, LLAMA3, 256),
        ("llama", 128, LONGROPE | ORIGINAL, 512),
        ("gemma3_text", 128, {"rope_type": "linear", "factor": 8.0}, 128),
    ],
)
def test_the_context_follows_the_scaling(kind, stated, scaling, context):
    settings = AutoConfig.for_model(kind, max_position_embeddings=stated, rope_scaling=scaling)

    assert context_length_of(settings) == context
