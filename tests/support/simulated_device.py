"""A second device, "sim", whose memory is the CPU's. It stands in for a GPU as far as it can.

It computes real values, refuses CPU operands where CUDA does, and notes each operation at which a
GPU's host would wait. It has no streams, and none of CUDA's kernels. `install` cannot be undone and
uses an experimental part of torch, so call it only in a process of its own.
"""

import sys
import threading
from collections import Counter
from functools import cache, wraps
from pathlib import Path

import torch
from torch.utils import backend_registration

from tests.support.plain_flash import FLASH_KERNELS

NAME = "sim"
IS_SUPPORTED = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
aten = torch.ops.aten
waits = Counter()  # by source line, as "package/file.py:line"
calls = Counter()  # by operation

_CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)
_METADATA_ONLY = (
    *(aten.as_strided.default, aten.view.default, aten._reshape_alias.default),
    *(aten.unfold.default, aten.view_as_real.default, aten.view_as_complex.default),
    *(aten.set_.source_Storage_storage_offset, aten.set_.source_Tensor),
)
_INDEXING = (aten.index, aten.index_put_, aten._index_put_impl_)
COLLECTIVES = (
    *("all_reduce", "broadcast", "reduce", "all_gather", "all_gather_into_tensor"),
    *("all_gather_single", "reduce_scatter", "reduce_scatter_tensor", "reduce_scatter_single"),
)
# Stand-ins for the kernels that only a GPU has. They get CPU tensors.
_KERNELS = {
    **FLASH_KERNELS,
    aten.histc: lambda values, *rest: aten.histc(values.float(), *rest).to(values.dtype),
}
_libraries = []


def _is_simulated(tensor):
    return not (tensor.is_cpu or tensor.is_meta)


def _map(function, value):
    """Applies `function` to the tensors in nested arguments, faster than torch's pytrees do."""
    if isinstance(value, torch.Tensor):
        return function(value)
    if type(value) in (tuple, list):
        return type(value)([_map(function, each) for each in value])
    if type(value) is dict:
        return {name: _map(function, each) for name, each in value.items()}
    return value


@cache
def _depends_on_values(operation):
    return bool(
        {torch.Tag.dynamic_output_shape, torch.Tag.data_dependent_output} & {*operation.tags}
    )


def _on_host(tensor):
    """Returns a CPU tensor that shares the memory of a simulated one."""
    if not _is_simulated(tensor):
        return tensor
    layout = tensor.storage_offset(), tensor.shape, tensor.stride()
    host = torch.empty(0, dtype=tensor.dtype, device="cpu")  # ZeRO-3 changes the default device
    host.set_(tensor.untyped_storage().host, *layout)
    return host.conj() if tensor.is_conj() else host


def _on_device(host, tensor=None):
    """Points a new simulated tensor, or `tensor`, at the memory of a CPU tensor."""
    memory = host.untyped_storage()
    storage = torch._C._construct_storage_from_data_pointer(
        memory.data_ptr(), torch.device(NAME, 0), memory.nbytes()
    )
    storage.host = memory
    if tensor is None:
        tensor = torch._C._acc.create_empty_tensor((0,), host.dtype)
    layout = host.storage_offset(), host.shape, host.stride()
    aten.set_.source_Storage_storage_offset.redispatch(_CPU, tensor, storage, *layout)
    return tensor


def _note_wait():
    """Counts a wait against the innermost line outside torch, or against autograd itself."""
    frame = sys._getframe()
    while frame.f_code.co_name != "_engine_run_backward" and (
        frame.f_code.co_filename == __file__ or "/torch/" in frame.f_code.co_filename
    ):
        frame = frame.f_back
    file = Path(frame.f_code.co_filename)
    root = next(folder for folder in file.parents if not (folder / "__init__.py").exists())
    is_deepspeed = "deepspeed" in file.parts
    waits["deepspeed" if is_deepspeed else f"{file.relative_to(root)}:{frame.f_lineno}"] += 1


def _copy(source, target, non_blocking=False):
    if source.is_cpu != target.is_cpu and not (non_blocking and _is_pinned(source)):
        _note_wait()
    _on_host(target).copy_(_on_host(source))
    return target


def _check_operands(operation, args, tensors):
    if operation.overloadpacket in _INDEXING:
        indices = [index for index in args[1] if index is not None]
        if any(index.is_cpu or index.dtype == torch.bool for index in indices):
            _note_wait()
        if _is_simulated(args[0]):  # CUDA takes indices from the CPU
            tensors = [t for t in tensors if not any(t is index for index in indices)]
    elif _depends_on_values(operation):
        _note_wait()
    if any(tensor.is_cpu and tensor.dim() for tensor in tensors):
        raise RuntimeError(f"{operation} got tensors on both {NAME} and cpu.")


def _run(operation, *args, **kwargs):
    calls[operation.overloadpacket.__name__] += 1
    originals = {}

    def to_host(tensor):
        host = _on_host(tensor)
        originals[id(host)] = tensor
        return host

    host_args, host_kwargs = _map(to_host, (args, kwargs))
    _check_operands(operation, args, originals.values())
    if kwargs.get("device"):
        host_kwargs["device"] = "cpu"
    result = _KERNELS.get(operation.overloadpacket, operation)(*host_args, **host_kwargs)

    def back(host):
        if (tensor := originals.get(id(host))) is None:
            return _on_device(host)
        was_resized = (tensor.shape, tensor.stride()) != (host.shape, host.stride())
        return _on_device(host, tensor) if was_resized else tensor

    return _map(back, result)


def _embedding_backward(grad, ids, rows, padding, scales, sparse):
    """The device has no sparse tensors, so a gradient that would be sparse on a GPU is dense."""
    if sparse and padding != -1:  # torch would drop the padding token with a mask
        _note_wait()
    return aten.embedding_dense_backward(grad, ids, rows, padding, scales)


def _is_pinned(tensor):
    return getattr(tensor.untyped_storage(), "pinned", False)


def _pin(tensor):
    if _is_pinned(tensor):
        return tensor
    is_ahead = threading.current_thread() is not threading.main_thread()
    calls["pin_ahead" if is_ahead else "pin"] += 1
    pinned = tensor.clone()
    pinned.untyped_storage().pinned = True
    return pinned


class _Module(backend_registration._DummyBackendModule if IS_SUPPORTED else object):
    """What `torch.sim` offers. Random numbers come from the CPU's generator."""

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def device(self, device):
        return torch.device("cpu")  # a context that changes nothing


def install():
    """Registers the device with torch, and returns it."""
    backend_registration._setup_privateuseone_for_python_backend(NAME, _Module())
    fallback, operations = torch.library.Library("_", "IMPL"), torch.library.Library("aten", "IMPL")
    _libraries.extend([fallback, operations])
    fallback.fallback(_run, "PrivateUse1")
    operations.impl("_copy_from", _copy, "PrivateUse1")
    operations.impl("_copy_from", torch.library.fallthrough_kernel, "Conjugate")
    for view in _METADATA_ONLY:
        operations.impl(view, lambda *args, view=view: view.redispatch(_CPU, *args), "PrivateUse1")
    # torch's defaults for these leave the work to a backend's own library.
    for whole in aten.convolution.default, aten.convolution_backward.default:
        operations.impl(whole, lambda *args, whole=whole: _run(whole, *args), "PrivateUse1")
    operations.impl("embedding_backward", _embedding_backward, "PrivateUse1")
    # As on a GPU, `Module.to` then keeps each parameter's identity, and tied weights stay tied.
    for key in "PrivateUse1", "AutogradPrivateUse1":
        operations.impl("_has_compatible_shallow_copy_type", lambda *tensors: True, key)
    torch.Tensor.pin_memory, torch.Tensor.is_pinned = _pin, _is_pinned
    torch.autograd.set_multithreading_enabled(False)
    return torch.device(NAME, 0)


def install_for_jobs():
    """Makes cluster_ds and DeepSpeed take the device. gloo carries its tensors."""
    from deepspeed.accelerator import get_accelerator

    from cluster_ds.distributed import workers
    from cluster_ds.models.packed import chunked_loss, varlen
    from cluster_ds.selection.kmeans import costs, points

    device = install()
    workers.local_device = lambda: device
    varlen.compute_capability = lambda device: (9, 0) if device.type == NAME else (0, 0)
    for sizes in chunked_loss._SCORING_SLICE, chunked_loss._TRAINING_SLICE, points._BLOCK_ELEMENTS:
        sizes[NAME] = sizes["cuda"]
    costs._HELD_ELEMENTS[NAME] = 16  # so that a tiny pool takes a large one's path

    accelerator = get_accelerator()
    accelerator.device_name = lambda index=None: NAME if index is None else str(device)
    accelerator.current_device_name = lambda: str(device)
    accelerator.on_accelerator = _is_simulated
    accelerator.is_fp16_supported = lambda: True
    accelerator.synchronize = lambda index=None: _note_wait()
    for name in COLLECTIVES:
        if collective := getattr(torch.distributed, name, None):
            setattr(torch.distributed, name, _through_host(collective))
    return device


def _through_host(collective):
    @wraps(collective)
    def run(*args, **kwargs):
        args, kwargs = _map(_on_host, (args, kwargs))
        return collective(*args, **kwargs)

    return run
