import pytest
import torch
from deepspeed.runtime.zero.linear import zero3_linear_wrap
from torch.utils.checkpoint import checkpoint

import cluster_ds
from cluster_ds.training.weight_hook import checkpointing_drops_hooks


@pytest.mark.parametrize("reentrant", [False, True])
def test_under_checkpointing_the_weight_is_applied_or_its_loss_is_an_error(reentrant):
    weight, states = torch.nn.Parameter(torch.ones(2, 3)), torch.ones(1, 3, requires_grad=True)
    cluster_ds.ClusterWeightHook([weight]).weight = 3.0
    total = checkpoint(
        lambda x: zero3_linear_wrap(x, weight), states, use_reentrant=reentrant
    ).sum()

    if checkpointing_drops_hooks() and not reentrant:
        with pytest.raises(cluster_ds.UserError, match="use_reentrant=True"):
            total.backward()
    else:
        total.backward()
        assert weight.grad.tolist() == [[3.0] * 3] * 2
