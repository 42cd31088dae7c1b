"""Counts the bytes of the tensors that are alive at once. It uses nothing from cluster_ds."""

import weakref

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves


class LiveTensors(TorchDispatchMode):
    """Follows the storages that are made inside the block."""

    def __init__(self):
        super().__init__()
        self.now = self.peak = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        given = {id(storage) for storage in _storages((args, kwargs))}
        for storage in _storages(result):
            if id(storage) not in given:
                self._add(storage.nbytes())
                weakref.finalize(storage, self._add, -storage.nbytes())
        return result

    def _add(self, n_bytes):
        self.now += n_bytes
        self.peak = max(self.peak, self.now)


def _storages(values):
    tensors = (value for value in tree_leaves(values) if torch.is_tensor(value))
    return [tensor.untyped_storage() for tensor in tensors if not tensor.is_sparse]
