"""The baselines' rules for picking, and LESS's projection."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

from cluster_ds.data.templates.template import Template
from cluster_ds.models.lora import attention_layers
from cluster_ds.models.packed.model import PackedModel
from cluster_ds.selection.methods.ifd import keep_hardest, marker_tokens, sample_interquartile
from cluster_ds.selection.methods.less import Projection
from cluster_ds.selection.methods.s2l import quotas
from tests.selection.methods.naive import s2l_counts
from tests.support import tiny

SIZES = st.lists(st.integers(1, 40), min_size=1, max_size=12)


@given(SIZES, st.floats(0, 1))
def test_s2l_spends_exactly_its_budget(sizes, share):
    budget = int(share * sum(sizes))
    taken = quotas(np.array(sizes), budget)

    assert taken.tolist() == s2l_counts(sizes, budget)
    assert taken.sum() == budget


def test_ifd_fills_up_from_just_above_one():
    scores = np.array([0.2, 1.5, np.nan, 1.0, 0.9, 1.1])
    kept = keep_hardest(scores, tiny.random_examples([9] * 6), 0, lambda choose: choose(6))

    assert kept.tolist() == [3, 4, 0, 5, 1, 2]


@given(SIZES)
def test_ifd_warms_up_on_the_middle_half_of_every_cluster(sizes):
    clusters = np.repeat(np.arange(len(sizes)), sizes)
    losses = np.random.default_rng(0).random(len(clusters))
    drawn = sample_interquartile(clusters, losses, 10, seed=0)

    for cluster, size in enumerate(sizes):
        own, every = losses[drawn[clusters[drawn] == cluster]], losses[clusters == cluster]
        low, high = np.percentile(every, [25, 75]) if size > 2 else (0, 1)
        middle = every[(low <= every) & (every <= high)]
        assert set(own) <= set(middle) and len(own) == min(10, len(middle))


CHAT = (
    "{% for m in messages %}<{{ m.role }}>{{ m.content }}</s>{% endfor %}"
    "{% if add_generation_prompt %}<assistant>{% endif %}"
)
INST = "{% for m in messages %}{{ '[I] ' + m.content + ' [/I]' if m.role == 'user' else m.content + '</s>' }}{% endfor %}"  # noqa: E501


@pytest.mark.parametrize(
    ("template", "marker"),
    [
        ("alpaca", "### Response:\n"),
        ("magicoder", "@@ Response\n"),
        ("Q: {instruction}\\nGiven: {input}\\nA:", "A:"),
        ("none", ""),
        (CHAT, "<assistant>"),
        (INST, "[/I]"),
    ],
)
def test_the_response_marker_holds_nothing_of_the_prompt(model_dir, template, marker):
    from cluster_ds.config import DataConfig, ModelConfig
    from cluster_ds.models.hub import load_tokenizer

    tokenizer = load_tokenizer(ModelConfig(name=str(model_dir)))
    settings = DataConfig(template=template)

    assert Template(settings, tokenizer.backend).response_marker == marker
    assert tokenizer.backend.decode(marker_tokens(settings, tokenizer)) == f"<s>{marker}"


@pytest.mark.parametrize(
    ("architecture", "layers"),
    [
        ("llama", [f"self_attn.{part}_proj" for part in "koqv"]),
        ("gpt2", ["attn.c_attn", "attn.c_proj"]),
        ("gpt_neox", ["attention.dense", "attention.query_key_value"]),
        ("mamba", None),
    ],
)
def test_less_adapts_attention_alone(architecture, layers):
    assert attention_layers(PackedModel(tiny.make_model(architecture))) == layers


def test_the_projection_is_one_matrix_of_independent_signs():
    matrix = Projection(1000, seed=1)(torch.eye(2500))  # two blocks
    vectors = torch.randn(3, 2500, generator=torch.Generator().manual_seed(0))
    overlaps = (matrix @ matrix.T).fill_diagonal_(0) / 1000**0.5

    assert matrix.abs().eq(1).all() and matrix.mean().abs() < 0.005
    assert overlaps.std() == pytest.approx(1, abs=0.01) and overlaps.abs().max() < 6.5
    assert torch.allclose(Projection(1000, seed=1)(vectors), vectors @ matrix, atol=1e-3)
    assert not torch.equal(Projection(1000, seed=2)(torch.eye(2500)), matrix)


def test_the_projections_memory_does_not_grow_with_the_parameters():
    class Largest(TorchDispatchMode):
        entries = 0

        def __torch_dispatch__(self, function, types, args, kwargs=None):
            result = function(*args, **(kwargs or {}))
            if torch.is_tensor(result):
                self.entries = max(self.entries, result.numel())
            return result

    sizes = []
    for parameters in (2_000, 20_000):
        vectors = torch.ones(1, parameters)
        with Largest() as largest:
            Projection(8192, seed=0)(vectors)
        sizes.append(largest.entries)

    assert sizes[0] == sizes[1] < 2_000 * 8192 / 4
