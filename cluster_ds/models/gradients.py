"""One row's own gradient. No engine is involved, which would average it across the workers."""

from collections.abc import Iterator

import torch

from cluster_ds.data.examples import Example
from cluster_ds.models.forward import PackedModel
from cluster_ds.models.packing import PackedBatch

_FLOAT16_LOSS_SCALE = 256.0


def trainable(model: torch.nn.Module) -> list[torch.nn.Parameter]:
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


def row_gradients(model: PackedModel, row: Example, device: torch.device) -> Iterator[torch.Tensor]:
    """Of the row's loss without dropout, in float32, for each trainable parameter in turn."""
    if model.training:
        model.eval()
    parameters = trainable(model)
    scale = _FLOAT16_LOSS_SCALE if parameters[0].dtype == torch.float16 else 1.0
    loss = model(PackedBatch.of([row]).to(device), scale).total
    for gradient in torch.autograd.grad(loss, parameters, materialize_grads=True):
        flat = gradient.to_dense().reshape(-1).float()
        yield flat if scale == 1 else flat / scale
