"""Long sums of a gradient lose nothing in 16 bits."""

import pytest
import torch

from cluster_ds.models.packed.float32_sums import float32_forwards
from cluster_ds.models.packed.model import PackedModel
from tests.support import tiny


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32])
@pytest.mark.parametrize("sparse", [False, True])
def test_a_tokens_gradient_counts_every_position_but_none_of_the_padding(dtype, sparse):
    embedding = torch.nn.Embedding(5, 2, padding_idx=4, sparse=sparse, dtype=dtype)
    embedding.weight.grad = torch.zeros_like(embedding.weight)
    ids = torch.tensor([[3, 4, 1, 3] * 2048 + [0]])

    output = float32_forwards(embedding)[embedding](ids)
    output.sum().backward()

    assert torch.equal(output, embedding(ids))
    assert embedding.weight.grad[:, 0].tolist() == [1, 2048, 0, 4096, 0]
    assert embedding.padding_idx == 4


def test_a_layer_norms_gradient_counts_every_position():
    norm = torch.nn.LayerNorm(2, dtype=torch.bfloat16)
    states = torch.tensor([[-3.0, 3.0]] * 4096, dtype=torch.bfloat16)

    float32_forwards(norm)[norm](states).sum().backward()

    assert norm.bias.grad.tolist() == [4096, 4096]
    assert norm.weight.grad.tolist() == [-4096, 4096]


def test_a_packed_model_without_patches_has_them_until_it_is_unpacked():
    model = PackedModel(tiny.make_model("starcoder2").bfloat16())
    model.pack_rows(True)
    embedding = model.transformer.get_input_embeddings()
    embedding(torch.full((1, 1024), 7)).sum().backward()

    assert model.patches is None
    assert embedding.weight.grad[7, 0] == 1024
    assert not any("forward" in vars(module) for module in model.unpacked().modules())
