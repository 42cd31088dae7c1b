"""Tiny random models and made-up rows, so that the tests download nothing."""

import copy
import json
import random
from functools import cache

import numpy as np
import torch
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors, trainers
from transformers import (
    AutoConfig,
    AutoModelForCausalLM,
    AutoModelForImageTextToText,
    PreTrainedTokenizerFast,
)

from cluster_ds.data.examples import Example, Examples

VOCABULARY = 320
_WORDS = ["red", "green", "blue", "stone", "river", "cloud", "seven", "apple", "north", "glass"]


def _row(generator):
    words = generator.choices(_WORDS, k=generator.randint(1, 12))
    a, b = generator.randint(1, 999), generator.randint(1, 999)
    return generator.choice(
        [
            {"instruction": f"Add {a} and {b}.", "input": "", "output": str(a + b)},
            {"instruction": "Reverse.", "input": " ".join(words), "output": " ".join(words[::-1])},
            {
                "instruction": "Shout.",
                "input": words[0],
                "output": words[0].upper() + "!" * (a % 9),
            },
        ]
    )


_generator = random.Random(0)
ROWS = [_row(_generator) for _ in range(60)]


def task_rows(task, count, seed=0):
    """Returns made-up rows of one task: "add", "reverse" or "label"."""
    generator, rows = random.Random(seed), []
    for _ in range(count):
        words = generator.choices(_WORDS, k=generator.randint(6, 12))
        a, b = generator.randint(1, 999), generator.randint(1, 999)
        instruction, output = {
            "add": (f"{a}+{b}=", str(a + b)),
            "reverse": (" ".join(words), " ".join(words[::-1])),
            "label": ("/".join(words[:4]).upper() + "?", generator.choice(["(YES)", "(NO)"])),
        }[task]
        rows.append({"instruction": instruction, "output": output, "category": task})
    return rows


def write_rows(path, rows):
    path.write_text("".join(json.dumps(row) + "\n" for row in rows), encoding="utf-8")
    return path


@cache
def make_tokenizer(bos=True):
    backend = Tokenizer(models.BPE())
    backend.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    backend.decoder = decoders.ByteLevel()
    trainer = trainers.BpeTrainer(
        vocab_size=VOCABULARY,
        special_tokens=["<s>", "</s>"],
        initial_alphabet=pre_tokenizers.ByteLevel.alphabet(),
        show_progress=False,
    )
    texts = [f"### Instruction: Input: Response:\n  {' '.join(row.values())}" for row in ROWS]
    backend.train_from_iterator(texts, trainer)
    if bos:
        backend.post_processor = processors.TemplateProcessing(
            "<s> $A", special_tokens=[("<s>", 0)]
        )
    return PreTrainedTokenizerFast(
        tokenizer_object=backend, bos_token="<s>", eos_token="</s>", pad_token="</s>"
    )


_GROUPED = {"num_key_value_heads": 2, "intermediate_size": 48, "head_dim": 8}
_SLIDING = {"sliding_window": 5, "layer_types": ["sliding_attention", "full_attention"]}
_EXPERTS = {"num_experts": 6, "num_experts_per_tok": 2, "moe_intermediate_size": 16}
_DELTA_NET = {
    **_GROUPED,
    "layer_types": ["linear_attention", "full_attention"],
    "linear_key_head_dim": 8,
    "linear_value_head_dim": 8,
    "linear_num_key_heads": 2,
    "linear_num_value_heads": 4,
}
_DELTA_NET_EXPERTS = {**_DELTA_NET, **_EXPERTS, "shared_expert_intermediate_size": 16}
_MAMBA2 = {**_GROUPED, "mamba_n_heads": 4, "mamba_d_state": 8, "mamba_chunk_size": 8}
ARCHITECTURES = {
    "llama": {**_GROUPED, "tie_word_embeddings": True},
    "mistral": {**_GROUPED, "sliding_window": 5},
    "qwen2": {**_GROUPED, **_SLIDING, "use_sliding_window": True},
    "qwen3": {**_GROUPED, **_SLIDING, "use_sliding_window": True},
    "phi": {"intermediate_size": 48},
    "gpt2": {"resid_pdrop": 0.0, "embd_pdrop": 0.0, "attn_pdrop": 0.0},
    "gpt_neox": {"intermediate_size": 48},
    "phi3": {**_GROUPED, "sliding_window": 5},
    "gemma2": {
        **_GROUPED,
        **_SLIDING,
        "attn_logit_softcapping": 0.1,
        "final_logit_softcapping": 2.0,
    },
    "gemma3_text": {**_GROUPED, **_SLIDING, "final_logit_softcapping": 2.0},
    "granite": {**_GROUPED, "logits_scaling": 4.0, "attention_multiplier": 0.5},
    "cohere": {**_GROUPED, "logit_scale": 0.3},
    "mixtral": {**_GROUPED, "num_local_experts": 6, "num_experts_per_tok": 2},
    "qwen3_moe": {
        **_GROUPED,
        "num_experts": 6,
        "num_experts_per_tok": 2,
        "moe_intermediate_size": 16,
    },
    # The package does not list these architectures as tested, so it checks them at start-up.
    "olmo2": _GROUPED,
    "olmoe": {**_GROUPED, "num_experts": 6, "num_experts_per_tok": 2},
    "qwen2_moe": {**_GROUPED, **_EXPERTS, "shared_expert_intermediate_size": 24},
    "starcoder2": {**_GROUPED, "sliding_window": 100},
    "bloom": {},
    "mamba": {"state_size": 4},
    "roberta": {"intermediate_size": 48, "pad_token_id": 1},
    "gemma4_text": {
        **_GROUPED,
        "num_hidden_layers": 4,
        "sliding_window": 5,
        "layer_types": ["sliding_attention", "full_attention"] * 2,
        "num_kv_shared_layers": 2,
        "global_head_dim": 16,
        "vocab_size_per_layer_input": VOCABULARY,
        "hidden_size_per_layer_input": 4,
        "final_logit_softcapping": 2.0,
        "pad_token_id": 0,
    },
    "gpt_oss": {
        **_GROUPED,
        **_SLIDING,
        "num_local_experts": 6,
        "num_experts_per_tok": 2,
        "rope_parameters": {"rope_type": "default", "rope_theta": 1e4},
    },
    "llama4_text": {
        **_GROUPED,
        "intermediate_size_mlp": 48,
        "num_local_experts": 4,
        "interleave_moe_layer_step": 2,
        "no_rope_layer_interval": 2,
        "attention_chunk_size": 5,
        "floor_scale": 4,
    },
    "ministral3": {
        **_GROUPED,
        "sliding_window": 5,
        "rope_parameters": {
            "rope_type": "yarn",
            "rope_theta": 1e4,
            "factor": 32.0,
            "original_max_position_embeddings": 8,
            "llama_4_scaling_beta": 0.1,
        },
    },
    # Hybrids of attention with convolutions or recurrences.
    "qwen3_5_text": _DELTA_NET,
    "qwen3_5_moe_text": _DELTA_NET_EXPERTS,
    "qwen3_next": _DELTA_NET_EXPERTS,
    "lfm2": {**_GROUPED, "layer_types": ["conv", "full_attention"], "block_multiple_of": 8},
    "lfm2_moe": {
        **_GROUPED,
        **_EXPERTS,
        "layer_types": ["full_attention", "conv"],
        "num_dense_layers": 1,
    },
    "granitemoehybrid": {
        **_MAMBA2,
        "layer_types": ["linear_attention", "full_attention"],
        "num_local_experts": 4,
        "shared_intermediate_size": 48,
        "logits_scaling": 4.0,
    },
    "falcon_h1": {**_MAMBA2, "mamba_d_ssm": 32, "lm_head_multiplier": 0.3},
}

_TOWER = {"hidden_size": 16, "intermediate_size": 24, "num_attention_heads": 2}
_IMAGES = {**_TOWER, "num_hidden_layers": 3, "image_size": 16, "patch_size": 4}
_QWEN_TOWER = {
    "vision_config": {
        "hidden_size": 16,
        "intermediate_size": 24,
        "num_heads": 2,
        "depth": 3,
        "patch_size": 4,
        "out_hidden_size": 32,
        "num_position_embeddings": 16,
    }
}
# The architectures that are published with towers: each one's text decoder, and its other settings.
MULTIMODAL = {
    "gemma3": ("gemma3_text", {"vision_config": _IMAGES, "mm_tokens_per_image": 4}),
    "gemma4": (
        "gemma4_text",
        {
            "vision_config": {
                **_TOWER,
                "num_hidden_layers": 3,
                "num_key_value_heads": 2,
                "head_dim": 8,
                "patch_size": 4,
                "position_embedding_size": 16,
            },
            "audio_config": {
                "hidden_size": 16,
                "num_hidden_layers": 1,
                "num_attention_heads": 2,
                "subsampling_conv_channels": [8, 4],
                "output_proj_dims": 16,
            },
        },
    ),
    "llama4": (
        "llama4_text",
        {
            "vision_config": {
                **_IMAGES,
                "intermediate_size": 64,
                "vision_output_dim": 16,
                "projector_input_dim": 16,
                "projector_output_dim": 16,
            }
        },
    ),
    "mistral3": ("mistral", {"vision_config": {**_IMAGES, "model_type": "pixtral"}}),
    "qwen3_5": ("qwen3_5_text", _QWEN_TOWER),
    "qwen3_5_moe": ("qwen3_5_moe_text", _QWEN_TOWER),
}


def make_model(architecture="llama", seed=0, **settings):
    """Builds a model of `ARCHITECTURES`, or of `MULTIMODAL` with `settings` for its decoder."""
    if architecture in MULTIMODAL:
        return make_multimodal(architecture, seed, **settings)
    shared = {
        "vocab_size": VOCABULARY,
        "hidden_size": 32,
        "num_hidden_layers": 2,
        "num_attention_heads": 4,
        "max_position_embeddings": 256,
        "bos_token_id": 0,
        "eos_token_id": 1,
        "pad_token_id": None,
        "initializer_range": 0.2,  # large enough for attention to matter
    }
    config = AutoConfig.for_model(
        architecture, **{**shared, **ARCHITECTURES[architecture], **settings}
    )
    torch.manual_seed(seed)
    model = AutoModelForCausalLM.from_config(config, attn_implementation="eager")
    if (bias := model.get_output_embeddings().bias) is not None:
        torch.nn.init.normal_(bias)
    return model.eval()


def make_multimodal(architecture, seed=0, decoder=None, **settings):
    """Builds a `…ForConditionalGeneration`. `decoder` replaces its usual text architecture."""
    usual, towers = MULTIMODAL[architecture]
    text = make_model(decoder or usual, **settings).config
    config = AutoConfig.for_model(
        architecture,
        text_config=text.to_dict(),
        tie_word_embeddings=text.tie_word_embeddings,
        **copy.deepcopy(towers),
    )
    torch.manual_seed(seed)
    return AutoModelForImageTextToText.from_config(config, attn_implementation="eager").eval()


def save_model(folder, architecture="llama", **settings):
    make_model(architecture, **settings).save_pretrained(folder)
    make_tokenizer().save_pretrained(folder)
    return folder


def random_examples(lengths, seed=0):
    """Returns examples of random tokens, of which a random part is trained."""
    generator = np.random.default_rng(seed)
    examples = []
    for row, length in enumerate(lengths):
        trained = generator.random(length) < 0.6
        trained[0], trained[-1] = False, True
        examples.append(
            Example(row, generator.integers(VOCABULARY, size=length, dtype=np.int32), trained)
        )
    return Examples.of(examples)


def forked_examples(n_rows, seed=0, run=6):
    """Returns rows that share prefixes on several levels, and train some shared tokens.

    A row goes on from any point of an earlier one, so it may also repeat it or be a part of it.
    """
    generator = np.random.default_rng(seed)
    ids, examples = generator.integers(VOCABULARY, size=run + 2), []
    for row in range(n_rows):
        trained = generator.random(len(ids)) < 0.6
        trained[0], trained[-1] = False, True
        examples.append(Example(row, ids.astype(np.int32), trained))
        parent = examples[generator.integers(row + 1)].input_ids
        kept = parent[: generator.integers(2, len(parent) + 3)]
        ids = np.append(kept, generator.integers(VOCABULARY, size=generator.integers(run + 1)))
    return Examples.of(examples)
