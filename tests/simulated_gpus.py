"""Two pretend GPUs, on which the whole pipeline runs with real values under CUDA's rules.

Torch's own fake tensors know the rules but hold no values, so they cannot get past the first path
that is read back. Here every tensor lives on the CPU, and its storage is marked with the device
that it claims to be on. What CUDA would refuse, or do wrongly, raises `Misuse`.
"""

import collections
import contextlib
import sys
import threading
import weakref
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import torch
from torch.autograd.function import BackwardCFunction
from torch.overrides import TorchFunctionMode

import segscore
from segscore.kernels import guard
from segscore.kernels.trials import OPERATIONS

HOST = torch.device("cpu")
_PACKAGE = str(Path(segscore.__file__).parent)
_READS = {"item", "tolist", "__bool__", "__int__", "__float__", "__index__", "equal", "allclose"}
_SIZED_BY_VALUES = {"nonzero", "unique", "masked_select", "bincount", "argwhere"}
_ATOMIC = {"index_add", "index_add_", "scatter_add", "scatter_add_", "put_"}
_INDEXING = {"__getitem__", "__setitem__"}
_PRODUCTS = {"matmul", "__matmul__", "mm", "bmm", "addmm", "baddbmm", "einsum", "linear", "cdist"}


class Misuse(BaseException):
    """Not an `Exception`, so that no fallback in the code under test can hide it."""


def _tensors(value):
    if isinstance(value, tuple | list):
        return [tensor for item in value for tensor in _tensors(item)]
    return [value] if isinstance(value, torch.Tensor) else []


def _place(tensor):
    return getattr(tensor.untyped_storage(), "place", HOST)


class Gpus:
    """What the code under test has done so far."""

    def __init__(self, capacity, free):
        self.free = free  # as it is reported: another process may take memory at any time
        self.capacity, self.used, self.peak, self.refusals = capacity, 0, 0, 0
        self.downloaded = 0  # bytes
        self.touched = set()  # devices that would have a context, which costs their owner memory
        self.waits = collections.Counter()  # for the queue to empty, by the function that asked
        self.pageable = collections.Counter()  # uploads that wait too, likewise
        self.unordered = collections.Counter()  # sums of floats by atomics, likewise
        self.launches = collections.Counter()
        self.full = set()  # devices on which another process has all the memory
        self._thread, self._lock = threading.local(), threading.RLock()

    def current(self):
        return getattr(self._thread, "device", torch.device("cuda", 0))

    def resolve(self, device):
        device = torch.device("cuda", device) if isinstance(device, int) else torch.device(device)
        return self.current() if device == torch.device("cuda") else device

    @contextlib.contextmanager
    def selected(self, device):
        before, self._thread.device = self.current(), self.resolve(device)
        try:
            yield
        finally:
            self._thread.device = before

    def allocate(self, tensor, device):
        storage = tensor.untyped_storage()
        if device == HOST or hasattr(storage, "place"):
            return tensor
        with self._lock:
            if self.used + storage.nbytes() > self.capacity or device in self.full:
                self.refusals += 1
                raise torch.OutOfMemoryError("CUDA out of memory.")
            self._count(storage.nbytes())
        weakref.finalize(storage, self._count, -storage.nbytes())
        storage.place = device
        self.touched.add(device)
        return tensor

    def _count(self, size):
        with self._lock:
            self.used += size
            self.peak = max(self.peak, self.used)

    def memory_info(self, device="cuda"):
        if self.resolve(device) in self.full:
            raise RuntimeError("CUDA error: out of memory")  # there is no room for a context
        self.touched.add(self.resolve(device))
        return self.free, self.free

    def note(self, counter):
        frame = sys._getframe()
        while frame and not frame.f_code.co_filename.startswith(_PACKAGE):
            frame = frame.f_back
        counter[frame.f_code.co_qualname if frame else "test"] += 1


class _Rules(TorchFunctionMode):
    def __init__(self, gpus):
        super().__init__()
        self.gpus = gpus

    def __torch_function__(self, function, types, args=(), options=None):
        options, name = dict(options or {}), function.__name__
        if str(options.get("device")) == "meta" or any(each.is_meta for each in _tensors(args)):
            return function(*args, **options)  # such a tensor has a shape, and is nowhere
        if name == "__get__" and function.__self__.__name__ in ("device", "is_cuda", "is_cpu"):
            place = _place(args[0])
            answers = {"device": place, "is_cuda": place != HOST, "is_cpu": place == HOST}
            return answers[function.__self__.__name__]
        if name in ("to", "cpu", "cuda"):
            return self._to(name, *args, **options)
        if name == "pin_memory":
            self.gpus.touched.add(self.gpus.current())
            pinned = args[0] if hasattr(args[0].untyped_storage(), "pinned") else args[0].clone()
            pinned.untyped_storage().pinned = True
            return pinned
        if name in ("_parse_to", "device", "_has_compatible_shallow_copy_type", "__set__"):
            return function(*args, **options)
        if function is torch.autograd.grad:  # whose inputs may be on several devices
            pairs = zip(function(*args, **options), args[1], strict=True)
            return tuple(self._moved(gradient, _place(given)) for gradient, given in pairs)
        if options.pop("pin_memory", False):
            self.gpus.touched.add(self.gpus.current())
            pinned = function(*args, **options)
            pinned.untyped_storage().pinned = True
            return pinned
        place = self._check(name, args, options)
        if options.get("device") is not None:
            wanted, options["device"] = self.gpus.resolve(options["device"]), HOST
            if name in ("tensor", "as_tensor", "asarray"):
                return self._moved(function(*args, **options), wanted)
            place = wanted
        result = function(*args, **options)
        given = [tensor.untyped_storage() for tensor in _tensors([*args, *options.values()])]
        for tensor in _tensors(result):
            if not any(tensor.untyped_storage() is storage for storage in given):
                self.gpus.allocate(tensor, place)
        return result

    def _check(self, name, args, options):
        """The device that the operation runs on."""
        gpus, tensors = self.gpus, _tensors([*args, *options.values()])
        places = set(map(_place, tensors)) - {HOST}
        if not places:
            return HOST
        strays = [tensor for tensor in tensors if _place(tensor) == HOST and tensor.ndim]
        if name == "copy_" or (name in _INDEXING and _place(args[0]) != HOST):
            if strays or (name in _INDEXING and _has_array(args[1])):
                gpus.note(gpus.pageable if _place(args[0]) != HOST else gpus.waits)
        elif strays or len(places) > 1:
            raise Misuse(f"{name} mixes the devices {[str(_place(each)) for each in tensors]}")
        if name in ("numpy", "__array__"):
            raise Misuse("a tensor on a GPU cannot become a NumPy array")
        generator = options.get("generator")
        if generator is not None and generator.device == HOST:
            raise Misuse(f"{name} on a GPU was given the CPU's generator")
        switch = torch.backends.cudnn.conv if name == "conv1d" else torch.backends.cuda.matmul
        rounded = name in {*_PRODUCTS, "conv1d"} and tensors[0].dtype == torch.float32
        if rounded and switch.fp32_precision == "tf32":
            raise Misuse(f"{name} would be computed in TF32")
        reducing = name.startswith("scatter_reduce") and "sum" in [
            a for a in args if type(a) is str
        ]
        if (name in _ATOMIC or reducing) and tensors[0].is_floating_point():
            gpus.note(gpus.unordered)
        masked = name in _INDEXING and any(t.dtype == torch.bool for t in _tensors(args[1]))
        counted = name == "repeat_interleave" and "output_size" not in options and tensors[1:]
        if name in _READS or name in _SIZED_BY_VALUES or masked or counted:
            gpus.note(gpus.waits)
        return places.pop()

    def _to(self, name, tensor, *args, copy=False, **options):
        if name != "to":
            args = (args[0] if args else name,)
        device, dtype, non_blocking, _ = torch._C._nn._parse_to(*args, **options)
        device = _place(args[0]) if args and torch.is_tensor(args[0]) else device
        device = _place(tensor) if device is None else self.gpus.resolve(device)
        moved = self._moved(tensor, device, non_blocking)
        return self.gpus.allocate(moved.to(dtype or tensor.dtype, copy=copy), device)

    def _moved(self, tensor, device, non_blocking=False):
        if _place(tensor) == device:
            return tensor
        if device == HOST:
            self.gpus.note(self.gpus.waits)
            self.gpus.downloaded += tensor.nbytes
        elif tensor.numel() and not (non_blocking and hasattr(tensor.untyped_storage(), "pinned")):
            self.gpus.note(self.gpus.pageable)
        return self.gpus.allocate(tensor.clone(), device)


def _has_array(index):
    return any(
        isinstance(i, np.ndarray | list) for i in (index if type(index) is tuple else [index])
    )


@contextlib.contextmanager
def simulated_gpus(capacity=2**33, faults=None, free=2**33):
    """`cuda:0` and `cuda:1`, with Triton's interpreter as their processor. Yields a `Gpus`.

    `faults` stands in for the guard's verdict on both; with None, the guard runs.
    """
    from triton.runtime import KernelInterface

    gpus, with_grid, run = Gpus(capacity, free), KernelInterface.__getitem__, threading.Thread.run

    backward = BackwardCFunction.apply

    def checked_launch(kernel, grid):
        def launch(*args, **options):
            with torch._C.DisableTorchFunction(), np.errstate(all="ignore"):
                places = set(map(_place, _tensors([*args, *options.values()])))
                if places != {gpus.current()}:
                    raise Misuse(f"{kernel.fn.__name__} runs on {gpus.current()}, not on {places}")
                gpus.launches[kernel.fn.__name__] += 1
                with_grid(kernel, grid)(*args, **options)

        return launch

    def run_under_rules(thread):
        with _Rules(gpus):  # a mode belongs to one thread
            run(thread)

    def backward_under_rules(node, *gradients):
        """Autograd's engine runs outside the mode, so what it hands over has lost its device."""
        with _Rules(gpus):
            return backward(node, *gradients)

    card = SimpleNamespace(name="Simulated", major=8, minor=0, multi_processor_count=2)
    card.total_memory = 2**33
    cuda = {
        "is_available": lambda: True,
        "is_initialized": lambda: bool(gpus.touched),
        "is_bf16_supported": lambda *_, **__: True,
        "device_count": lambda: 2,
        "current_device": lambda: gpus.current().index,
        "device": gpus.selected,
        "get_device_properties": lambda _: card,
        "mem_get_info": gpus.memory_info,
        "memory_reserved": lambda _: gpus.used,
        "memory_allocated": lambda _: gpus.used,
        "synchronize": lambda *_: gpus.note(gpus.waits),
    }
    passed = dict.fromkeys(operation.name for operation in OPERATIONS)
    verdicts = {torch.device("cuda", i): passed | faults for i in range(2) if faults is not None}
    with (
        mock.patch.multiple(torch.cuda, **cuda),
        mock.patch.multiple(guard, _verdicts=verdicts, _warned=set()),
        mock.patch.object(KernelInterface, "__getitem__", checked_launch),
        mock.patch.object(threading.Thread, "run", run_under_rules),
        mock.patch.object(BackwardCFunction, "apply", backward_under_rules),
        _Rules(gpus),
    ):
        yield gpus
