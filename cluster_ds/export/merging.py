"""Makes one plain model of a base and its adapter."""

from typing import Any

import torch

from cluster_ds.models.forward import PackedModel


def merged(model: PackedModel) -> Any:
    transformer = model.transformer
    if model.causal_lm is transformer:
        return transformer
    ends = transformer.get_input_embeddings(), transformer.get_output_embeddings()
    embedding, head = (getattr(layer, "base_layer", layer) for layer in ends)
    if (embedding, head) != ends and embedding.weight is head.weight:
        # The adapter changed one of the two, and merging into a shared matrix would change both.
        head.weight = torch.nn.Parameter(head.weight.detach().clone())
        transformer.config.tie_word_embeddings = False
    return model.causal_lm.merge_and_unload()
