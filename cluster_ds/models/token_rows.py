"""Tunes the embedding and head rows of tokens that the base model never trained, beside LoRA.

Such rows are all alike, so with a frozen head the model cannot pick the one that ends its turn.
The rows are saved as peft's `trainable_token_indices`. peft's own layers are not used to train
them, because those copy the whole matrix in each pass, and cannot be sharded by ZeRO-3.
"""

from typing import Any

import numpy as np
import torch

from cluster_ds.distributed.workers import Workers
from cluster_ds.distributed.zero import gather_parameter, modify_parameters

# A row counts as untrained if it is this close to another row, to the mean or to zero, as a share
# of the usual distance between nearest neighbours. SmolLM2-135M's <|im_end|> is at 0.02, and at
# 0.23 in the instruction-tuned model. Ordinary tokens are above 0.4.
_ALIKE = 0.1
_SAMPLE_ROWS, _BLOCK_ROWS, _BLOCK_TOKENS = 64, 8192, 2**24


def peft_key(layer: str) -> str:
    """Returns the name under which peft saves the tuned rows of a layer."""
    return f"base_model.model.{layer}.token_adapter.trainable_tokens_delta"


def embedding_and_head(transformer: Any) -> dict[str, Any]:
    """Returns the input embedding and then the head, by their names in the model."""
    names = {module: name for name, module in transformer.named_modules()}
    layers = transformer.get_input_embeddings(), transformer.get_output_embeddings()
    return {names[layer]: layer for layer in layers}


def find_untrained_tokens(
    transformer: Any, input_ids: np.ndarray, added: list[int], workers: Workers
) -> list[int]:
    """Returns the `added` tokens in `input_ids` that look untrained. Every rank must call this."""

    def occurring() -> list[int]:
        is_used = np.zeros(max(added, default=0) + 1, dtype=bool)
        for start in range(0, len(input_ids), _BLOCK_TOKENS):
            counts = np.bincount(input_ids[start : start + _BLOCK_TOKENS], minlength=len(is_used))
            is_used |= counts[: len(is_used)] > 0
        return [token for token in added if is_used[token]]

    if not (candidates := workers.on_main(occurring)):
        return []
    found = set()
    padding = getattr(transformer.get_input_embeddings(), "padding_idx", None)
    weights = dict.fromkeys(layer.weight for layer in embedding_and_head(transformer).values())
    for weight in weights:
        with gather_parameter(weight) as matrix:
            if workers.is_main and matrix.is_floating_point():
                found.update(_alike_rows(matrix, candidates, padding))
    return workers.on_main(lambda: sorted(found))


def _alike_rows(matrix: torch.Tensor, candidates: list[int], padding: int | None) -> list[int]:
    sample = np.linspace(0, len(matrix) - 1, _SAMPLE_ROWS).astype(int).tolist()
    ids = torch.tensor([*candidates, *sample], device=matrix.device)
    rows = matrix[ids].float()
    mean = sum(block.float().sum(0) for block in matrix.split(_BLOCK_ROWS)) / len(matrix)
    nearest = torch.full_like(rows[:, 0], torch.inf)
    for start in range(0, len(matrix), _BLOCK_ROWS):
        block = matrix[start : start + _BLOCK_ROWS].float()
        is_itself = ids[:, None] == torch.arange(start, start + len(block), device=ids.device)
        distances = torch.cdist(rows - mean, block - mean).masked_fill_(is_itself, torch.inf)
        nearest = nearest.minimum(distances.amin(1))
    # Small vocabularies may be padded with many unused rows, so the median is not safe.
    usual = nearest[len(candidates) :].quantile(0.75)
    initial = rows.norm(dim=1).minimum((rows - mean).norm(dim=1))
    if padding is not None:  # that row is zero by design
        initial[ids == padding] = torch.inf
    nearest = nearest.minimum(initial)
    is_alike = (nearest[: len(candidates)] < _ALIKE * usual).tolist()
    return [token for token, alike in zip(candidates, is_alike, strict=True) if alike]


def write_rows(weight: torch.nn.Parameter, ids: list[int] | slice, rows: torch.Tensor) -> None:
    """Overwrites rows of a matrix. Under ZeRO-3, every rank must call this."""
    with modify_parameters([weight]):
        weight.data[ids] = rows.to(weight.device, weight.dtype)


class TokenRows(torch.nn.Module):
    """Trainable rows that stand in for some of those in the model's frozen embedding and head.

    `ids_by_layer` has the tokens by the name of their layer. A tied head shares the embedding's.
    """

    embedding_ids: torch.Tensor
    head_ids: torch.Tensor

    def __init__(self, transformer: Any, ids_by_layer: dict[str, list[int]]) -> None:
        super().__init__()
        self.layers = embedding_and_head(transformer)  # a plain dict does not register them again
        embedding, head = self.layers.values()
        embedding_ids, head_ids = (ids_by_layer.get(name, []) for name in self.layers)
        is_tied = embedding.weight is head.weight
        if is_tied:
            head_ids = embedding_ids
        # These are modules, so that ZeRO-3 gathers their weights when they are called.
        self.embedding = _copy_rows(embedding.weight, embedding_ids) if embedding_ids else None
        self.head = _copy_rows(head.weight, head_ids) if head_ids and not is_tied else None
        self.ids_by_layer = {name: ids_by_layer[name] for name in self.by_layer()}
        device = next(self.parameters()).device
        for name, ids in ("embedding_ids", embedding_ids), ("head_ids", head_ids):
            self.register_buffer(name, torch.tensor(ids, device=device), persistent=False)
        self._hooks = []
        if embedding_ids:
            self._hooks += [embedding.register_forward_hook(self._replace_embeddings, prepend=True)]
        if head_ids:
            self._hooks += [head.register_forward_hook(self._replace_logits, prepend=True)]

    def head_rows(self) -> torch.Tensor | None:
        """Returns the head's tuned rows, with shape [tokens, width], if it has any."""
        if not len(self.head_ids):
            return None
        return _all_rows(self.head or self.embedding, self.head_ids)

    def by_layer(self) -> dict[str, torch.Tensor]:
        """Returns the rows by the name of their layer. A tied head has none of its own."""
        tables = zip(self.layers, (self.embedding, self.head), strict=True)
        return {name: table.weight for name, table in tables if table is not None}

    def merge(self) -> None:
        """Writes the rows into the model's own weights, which must not be sharded."""
        for name, rows in self.by_layer().items():
            write_rows(self.layers[name].weight, self.ids_by_layer[name], rows.detach())
        for hook in self._hooks:
            hook.remove()

    def _replace_embeddings(
        self, layer: torch.nn.Module, inputs: tuple[torch.Tensor], output: torch.Tensor
    ) -> torch.Tensor:
        rows = _all_rows(self.embedding, self.embedding_ids)
        matches = inputs[0][..., None] == self.embedding_ids
        scale = torch.as_tensor(getattr(layer, "embed_scale", 1.0)).to(rows.dtype)  # Gemma's
        # A matmul sums the gradient of a frequent token in float32, and indexing would not.
        tuned = matches.to(rows.dtype) @ (rows * scale)
        return torch.where(matches.any(-1, keepdim=True), tuned.to(output.dtype), output)

    def _replace_logits(
        self, layer: Any, inputs: tuple[torch.Tensor], logits: torch.Tensor
    ) -> torch.Tensor | None:
        if "forward" in vars(layer):  # the chunked loss stands in for the head, and has no logits
            return None
        bias = None if layer.bias is None else layer.bias[self.head_ids]
        rows = _all_rows(self.head or self.embedding, self.head_ids)
        tuned = torch.nn.functional.linear(inputs[0], rows, bias)
        return logits.index_copy(-1, self.head_ids, tuned)


def _all_rows(table: Any, ids: torch.Tensor) -> torch.Tensor:
    return table(torch.arange(len(ids), device=ids.device))


def _copy_rows(weight: torch.nn.Parameter, ids: list[int]) -> torch.nn.Embedding:
    with gather_parameter(weight) as matrix:
        return torch.nn.Embedding.from_pretrained(matrix[ids].clone(), freeze=False)
