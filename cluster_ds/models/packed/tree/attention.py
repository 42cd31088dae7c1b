"""Attention over a tree of tokens, through the kernels that serve packed rows.

Each branch's queries attend to the keys on its path, which are gathered by index. Only a few
branches' keys exist at a time, and the backward pass gathers them again, so memory does not grow
with the number of rows times the prefix's length.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.checkpoint import get_device_states, set_device_states

from cluster_ds.models.packed.batch import send
from cluster_ds.models.packed.tree.layout import Tree

# Takes queries, keys and values of shape [tokens, heads, width], each row's count of queries and of
# keys, and `sinks`. A row's queries are its last tokens'.
Attend = Callable[..., torch.Tensor]


class _Group(NamedTuple):
    """Consecutive branches, which go to the kernel in one call."""

    queries: slice
    keys: torch.Tensor  # indices into the layout
    lengths: tuple[tuple[int, ...], tuple[int, ...]]  # each branch's queries, and its keys


def attend_over_tree(
    attend: Attend,
    query: torch.Tensor,  # [tokens, heads, width]
    key: torch.Tensor,  # [tokens, key heads, width]
    value: torch.Tensor,
    sinks: torch.Tensor | None,  # [heads]
    tree: Tree,
    window: int | None,
    is_random: bool,
) -> torch.Tensor:
    if (name := ("groups", window, query.device)) not in tree.memo:
        tree.memo[name] = list(_groups(tree, window, query.device))
    return _GatheredAttention.apply(query, key, value, sinks, attend, tree.memo[name], is_random)


def _groups(tree: Tree, window: int | None, device: torch.device) -> Iterator[_Group]:
    """A group gathers at most twice as many keys as the tree has tokens."""
    limit, start, first, n_keys = 2 * sum(tree.lengths), 0, 0, 0
    pairs = zip(tree.paths, tree.lengths, strict=True)
    paths = [path[-(own + window - 1) :] if window else path for path, own in pairs]
    for index, path in enumerate(paths, 1):
        n_keys += len(path)
        if index == len(paths) or n_keys + len(paths[index]) > limit:
            keys, lengths = paths[first:index], tree.lengths[first:index]
            indices = send(torch.from_numpy(np.concatenate(keys)), device)
            yield _Group(
                slice(start, start + sum(lengths)), indices, (lengths, tuple(map(len, keys)))
            )
            start, first, n_keys = start + sum(lengths), index, 0


class _GatheredAttention(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        query: torch.Tensor,
        key: torch.Tensor,
        value: torch.Tensor,
        sinks: torch.Tensor | None,
        attend: Attend,
        groups: list[_Group],
        is_random: bool,
    ) -> torch.Tensor:
        ctx.save_for_backward(query, key, value, sinks)
        ctx.attend, ctx.groups = attend, groups
        ctx.random_state = (torch.get_rng_state(), *get_device_states(query)) if is_random else None
        outputs = [
            attend(*_inputs(query, key, value, group), *group.lengths, sinks=sinks)
            for group in groups
        ]
        return torch.cat(outputs)

    @staticmethod
    def backward(ctx: Any, grad: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        query, key, value, sinks = ctx.saved_tensors
        sinks = None if sinks is None else sinks.detach().requires_grad_()
        # A shared key gets a gradient from every branch, which 16 bits could not add up.
        grad_key, grad_value = (torch.zeros_like(s, dtype=torch.float32) for s in (key, value))
        grad_queries: list[torch.Tensor] = []
        grad_sinks: list[torch.Tensor] = []
        with _replayed(ctx.random_state, query.device):
            for group in ctx.groups:
                inputs = [s.detach().requires_grad_() for s in _inputs(query, key, value, group)]
                with torch.enable_grad():
                    output = ctx.attend(*inputs, *group.lengths, sinks=sinks)
                by_query, by_key, by_value, *by_sinks = torch.autograd.grad(
                    output, inputs if sinks is None else [*inputs, sinks], grad[group.queries]
                )
                grad_sinks += by_sinks
                grad_queries.append(by_query)
                grad_key.index_add_(0, group.keys, by_key.float())
                grad_value.index_add_(0, group.keys, by_value.float())
        grads = torch.cat(grad_queries), grad_key.to(key.dtype), grad_value.to(value.dtype)
        return *grads, torch.stack(grad_sinks).sum(0) if grad_sinks else None, None, None, None


def _inputs(
    query: torch.Tensor, key: torch.Tensor, value: torch.Tensor, group: _Group
) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    return query[group.queries], key.index_select(0, group.keys), value.index_select(0, group.keys)


@contextmanager
def _replayed(state: tuple[Any, ...] | None, device: torch.device) -> Iterator[None]:
    """Makes dropout draw the masks of the forward pass again."""
    if state is None:
        yield
        return
    on_cpu, devices, on_devices = state
    kind = device.type if devices else "cuda"
    with torch.random.fork_rng(devices, device_type=kind):
        torch.set_rng_state(on_cpu)
        if devices:
            set_device_states(devices, on_devices, device_type=kind)
        yield
