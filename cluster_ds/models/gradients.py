"""One row's own gradient. No engine is involved, which would average it across the workers."""

import torch

from cluster_ds.data.examples import Example
from cluster_ds.models.forward import PackedModel
from cluster_ds.models.packing import PackedBatch

_FLOAT16_LOSS_SCALE = 256.0


def trainable(model: torch.nn.Module) -> list[torch.nn.Parameter]:
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


def row_gradient(model: PackedModel, row: Example, device: torch.device) -> torch.Tensor:
    """Of the row's loss without dropout, for the trainable parameters end to end, in float32."""
    if model.training:
        model.eval()
    parameters = trainable(model)
    scale = _FLOAT16_LOSS_SCALE if parameters[0].dtype == torch.float16 else 1.0
    loss = model(PackedBatch.of([row]).to(device), scale)
    gradients = torch.autograd.grad(loss, parameters, materialize_grads=True)
    flat = torch.cat([gradient.to_dense().reshape(-1) for gradient in gradients]).float()
    return flat if scale == 1 else flat.div_(scale)
