"""The LoRA layer that a GPU runs computes what peft's does. The CPU can run its code too."""

import pytest
import torch
from peft import LoraConfig, get_peft_model

from cluster_ds.models import lora_linear


@pytest.mark.parametrize("bias", [False, True])
@pytest.mark.parametrize("is_first_layer", [False, True])
def test_the_output_and_the_gradients_are_pefts(monkeypatch, bias, is_first_layer):
    monkeypatch.setattr(lora_linear, "_adds_in_matmuls", lambda *_: True)
    torch.manual_seed(0)
    settings = LoraConfig(r=3, lora_alpha=5, target_modules=["0"], init_lora_weights=False)
    model = get_peft_model(torch.nn.Sequential(torch.nn.Linear(6, 9, bias)), settings)
    layer, states = model.base_model.model[0], torch.randn(1, 6, 7).mT
    inputs = [p for p in layer.parameters() if p.requires_grad]
    if not is_first_layer:
        inputs.append(states.requires_grad_())

    results = []
    for output in layer(states), lora_linear.lora_forward(layer, states):
        results.append([output, *torch.autograd.grad(output.square().sum(), inputs)])

    torch.testing.assert_close(*results)
