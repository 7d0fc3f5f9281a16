"""A CUDA device for a machine that has none. Its tensors keep their values on the CPU.

Fake and meta tensors have no values, so a solver cannot run on them. These say that they lie on
`cuda:0`, refuse what a real device refuses, and are counted: each copy to the device, each time
that the host would wait for it, and the bytes that are in use. They say nothing of speed or races.
"""

import collections
import contextlib
import ctypes
import os
import threading
import traceback
import weakref
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from torch.utils import _pytree as pytree

import distrecon
from distrecon.numerics import batches, devices, kernels

aten = torch.ops.aten
CUDA = torch.device("cuda", 0)

_PACKAGE = str(Path(distrecon.__file__).parent)
_FACTORIES = (
    *("empty.memory_format", "empty_strided", "zeros", "ones", "full", "scalar_tensor", "eye"),
    *("arange", "arange.start", "arange.start_step", "linspace", "fft_fftfreq", "fft_rfftfreq"),
)
# On a real device, these wait for a number: the size of their result, or a code of success.
_WAITING = {
    *(aten._local_scalar_dense, aten.equal, aten.nonzero, aten.masked_select, aten._unique2),
    *(aten._linalg_check_errors, aten.is_nonzero),
}
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}


class SimulatedGpu:
    """The device's memory and its counts. They go by the line of the package that caused them."""

    active = None

    def __init__(self, memory):
        self.memory, self.used, self.peak = memory, 0, 0
        self.uploads, self.read_backs = collections.Counter(), collections.Counter()
        self.pinned_uploads = self.operations = 0
        self._storages, self._lock = set(), threading.RLock()

    def reset(self):
        self.uploads.clear()
        self.read_backs.clear()
        self.peak, self.pinned_uploads, self.operations = self.used, 0, 0

    def hold(self, storage):
        with self._lock:
            if (key := storage._cdata) in self._storages:
                return
            if self.used + (size := storage.nbytes()) > self.memory:
                raise torch.OutOfMemoryError(f"CUDA out of memory. Tried to allocate {size} bytes.")
            self._storages.add(key)
            self.used += size
            self.peak = max(self.peak, self.used)
            weakref.finalize(storage, self._free, key, size)

    def _free(self, key, size):
        with self._lock:
            self._storages.remove(key)
            self.used -= size


def _caller():
    for frame, line in traceback.walk_stack(None):
        name = frame.f_code.co_filename
        if name.startswith(_PACKAGE) and not name.endswith(("reductions.py", "devices.py")):
            return f"{name[len(_PACKAGE) + 1 :]}:{line}"
    return "a test"


def _lists_as_tensors(index):
    if isinstance(index, tuple):
        return tuple(map(_lists_as_tensors, index))
    return torch.tensor(index) if isinstance(index, list) else index


class GpuTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        SimulatedGpu.active.hold(values.untyped_storage())
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, values.shape, values.stride(), values.storage_offset(), None, values.dtype,
            device=CUDA,
        )  # fmt: skip
        torch._C._set_conj(tensor, values.is_conj())
        torch._C._set_neg(tensor, values.is_neg())
        tensor.on_host = values
        return tensor

    def __repr__(self):
        return f"GpuTensor({self.on_host})"

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if force:
            return self.cpu().numpy(force=True)
        raise TypeError("can't convert cuda:0 device type tensor to numpy. Use Tensor.cpu().")

    def __getitem__(self, index):
        return super().__getitem__(_lists_as_tensors(index))

    def __setitem__(self, index, values):
        super().__setitem__(_lists_as_tensors(index), values)

    def record_stream(self, stream):
        pass

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        keys, exclude = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
        with exclude(keys.Conjugate, False), exclude(keys.Negative, False):
            return _run(function, args, kwargs or {})


def _run(function, args, kwargs):
    gpu, kind = SimulatedGpu.active, function.overloadpacket
    gpu.operations += not function.is_view
    leaves, structure = pytree.tree_flatten((args, kwargs))
    tensors = [each for each in leaves if isinstance(each, torch.Tensor)]
    from_host = [each for each in tensors if not isinstance(each, GpuTensor) and each.ndim]
    to_host = torch.device(kwargs.get("device") or CUDA).type == "cpu"
    if kind is aten.copy_:
        if not isinstance(args[0], GpuTensor):
            gpu.read_backs[_caller()] += 1
        elif from_host:
            gpu.uploads[_caller()] += 1
    elif kind in _INDEXING and isinstance(args[0], GpuTensor):
        indices = [each for each in args[1] if each is not None]
        if any(each.dtype == torch.bool for each in indices):
            gpu.read_backs[_caller()] += 1
        if from_host:
            gpu.uploads[_caller()] += 1
    elif from_host or (function._schema.is_mutable and type(args[0]) is torch.Tensor):
        raise RuntimeError(f"Expected all tensors to be on the same device, in {function}.")
    elif kind in _WAITING or (to_host and kind is aten._to_copy):
        gpu.read_backs[_caller()] += 1

    originals = {id(each.on_host): each for each in tensors if isinstance(each, GpuTensor)}
    plain = [each.on_host if isinstance(each, GpuTensor) else each for each in leaves]
    args, kwargs = pytree.tree_unflatten(plain, structure)
    result = function(*args, **(kwargs | {"device": "cpu"} if "device" in kwargs else kwargs))
    if to_host or (kind is aten.copy_ and id(args[0]) not in originals):
        return result

    def wrapped(values):
        if (known := originals.get(id(values))) is None or not function._schema.is_mutable:
            return GpuTensor(values)
        if (known.shape, known.stride()) != (values.shape, values.stride()):
            gpu.hold(values.untyped_storage())
            with torch.no_grad():
                known.data = GpuTensor(values)
        return known

    return pytree.tree_map_only(torch.Tensor, wrapped, result)


def _factory(name):
    packet, _, overload = name.partition(".")
    function = getattr(getattr(aten, packet), overload or "default")
    return lambda *args, **kwargs: GpuTensor(function(*args, **kwargs | {"device": "cpu"}))


def _pinned(values):
    SimulatedGpu.active.pinned_uploads += 1
    return values.clone()


def _tensor(make):
    """Torch copies new data to a device where no subclass can see it."""

    def made(*args, device=None, **kwargs):
        return make(*args, **kwargs) if device is None else make(*args, **kwargs).to(device)

    return made


def _numbered(to):
    def moved(values, *args, **kwargs):
        is_named = args and isinstance(args[0], str | torch.device) and str(args[0]) == "cuda"
        return to(values, *((CUDA, *args[1:]) if is_named else args), **kwargs)

    return moved


@contextlib.contextmanager
def _device_guard():
    """A CPU build cannot select a CUDA device. Lend it the meta device's empty guard."""
    library = ctypes.CDLL(str(next((Path(torch.__file__).parent / "lib").glob("libc10.*"))))
    guards = (ctypes.c_void_p * 15).in_dll(library, "_ZN3c104impl26device_guard_impl_registryE")
    cuda, meta = 1, 14  # in c10/core/DeviceType.h
    before, guards[cuda] = guards[cuda], guards[meta]
    try:
        yield
    finally:
        guards[cuda] = before


@contextlib.contextmanager
def simulated_gpu(memory=2**34):
    """Give this process one CUDA device with so many bytes."""
    gpu = SimulatedGpu.active = SimulatedGpu(memory)
    stream = SimpleNamespace(synchronize=lambda: None, record_event=lambda: stream)
    properties = SimpleNamespace(name="Simulated GPU", total_memory=memory, major=8, minor=0)
    answers = {
        "_lazy_init": lambda: None,
        "is_available": lambda: True,
        "device_count": lambda: 1,
        "current_device": lambda: 0,
        "mem_get_info": lambda device=None: (gpu.memory - gpu.used, gpu.memory),
        "memory_reserved": lambda device=None: gpu.used,
        "memory_allocated": lambda device=None: gpu.used,
        "get_device_properties": lambda device=None: properties,
        "Stream": lambda device=None: stream,
        "default_stream": lambda device=None: stream,
        "stream": contextlib.nullcontext,
        "device": contextlib.nullcontext,
        "synchronize": lambda device=None: None,
        "empty_cache": lambda: None,
    }
    with (
        _device_guard(),
        pytest.MonkeyPatch.context() as patch,
        torch.library._scoped_library("aten", "IMPL") as library,
    ):
        for name, answer in answers.items():
            patch.setattr(torch.cuda, name, answer)
        patch.setattr(torch.Tensor, "pin_memory", _pinned)
        patch.setattr(torch.Tensor, "to", _numbered(torch.Tensor.to))
        for name in ("tensor", "as_tensor"):
            patch.setattr(torch, name, _tensor(getattr(torch, name)))
        patch.setattr(
            GpuTensor,
            "new_tensor",
            lambda self, data: torch.tensor(data, dtype=self.dtype, device=CUDA),
        )
        for name in _FACTORIES:
            library.impl(name, _factory(name), "CUDA")
        patch.setattr(torch.__future__, "_overwrite_module_params_on_conversion", True)
        try:
            yield gpu
        finally:
            devices.release_memory()


def planned_over_held(source, **options):
    """Return the planned peak over that of three iterations, with batches as small as the scans."""
    with (
        mock.patch.dict(os.environ, {kernels.SWITCH: "0"}),
        mock.patch.object(batches, "USUAL_BYTES", 2 * 10**6),
        simulated_gpu() as gpu,
    ):
        limits = {} if options.get("solver") == "direct" else {"iterations": 3, "tolerance": 0}
        result = distrecon.reconstruct(source, **limits, **options)
        return result.summary["gpu_memory_bytes"] / gpu.peak
