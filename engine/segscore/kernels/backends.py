"""What all back ends share: devices, transfers, threads, and exact float32 products."""

import contextlib
import logging
import os
import threading
from collections.abc import Callable, Container, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from segscore.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

HOST = torch.device("cpu")

_INTERPRETER = threading.RLock()
_MOST_PINNED = 2**28  # bytes of one download
_LEAST_FREE = 2**29  # bytes; `device=auto` passes over a GPU that has less
# cuFFT often calls a failed allocation an internal error (pytorch/pytorch, issue 119420).
_NO_MEMORY = ("out of memory", "_ALLOC_FAILED", "CUFFT_INTERNAL_ERROR")
_TAKEN = "busy or unavailable"  # by another process, where a GPU admits only one

_log = logging.getLogger(__name__)


class GpuFull(MemoryError):
    """Its one argument is the GPU's name."""

    def __str__(self) -> str:
        return f"{self.args[0]} has too little free memory"


def list_gpus(name: str) -> list[torch.device]:
    """The GPUs that `auto`, `cpu`, `cuda` or `cuda:N` allows, the current one first.

    It opens no CUDA context, which would cost a process that only hands out work some 400 MB.
    """
    number = gpu_number(name)
    if name == "cpu" or (name == "auto" and not torch.cuda.is_available()):
        return []
    if not torch.cuda.is_available():
        cause = "sees no GPU" if torch.version.cuda else "was built without CUDA"
        raise InputError(f"device={name}, but this PyTorch {cause}. Use device=cpu.")
    count = torch.cuda.device_count()
    if number is None:
        first = torch.cuda.current_device() if torch.cuda.is_initialized() else 0
        return [torch.device("cuda", (first + step) % count) for step in range(count)]
    if number >= count:
        raise InputError(f"device={name}, but the GPUs here are numbered 0 to {count - 1}")
    return [torch.device("cuda", number)]


def gpu_number(name: str) -> int | None:
    """The N of `cuda:N`, or None for the other names of devices. It asks nothing of the machine."""
    if name in ("auto", "cpu", "cuda"):
        return None
    if not (name.startswith("cuda:") and name[5:].isdecimal()):
        raise InputError(f"device={name} is not one of auto, cpu, cuda, cuda:N")
    return int(name[5:])


def pick_device(name: str, full: Container[str] = ()) -> torch.device:
    """The device to compute on: the first GPU of `name` that has room and is not one of `full`.

    If there is none, `auto` warns and means the CPU, and the others make do with their first GPU.
    """
    if not (gpus := list_gpus(name)):
        return HOST
    if name != "auto" and len(gpus) == 1:
        return gpus[0]
    left = [gpu for gpu in gpus if str(gpu) not in full]
    if roomy := next((gpu for gpu in left if free_bytes(gpu) >= _LEAST_FREE), None):
        return roomy
    if name != "auto":
        return (left or gpus)[0]
    _log.warning("no GPU has enough free memory, so this runs on the CPU")
    return HOST


def free_bytes(gpu: torch.device) -> int:
    """With what torch holds idle for this process. 0 if there is no room even for a context."""
    try:
        with guard_memory(gpu):
            free = torch.cuda.mem_get_info(gpu)[0]
    except GpuFull:
        return 0
    return free + torch.cuda.memory_reserved(gpu) - torch.cuda.memory_allocated(gpu)


@contextlib.contextmanager
def guard_memory(device: torch.device | str) -> Iterator[None]:
    """Inside, each library's way of saying that this GPU is full or taken becomes `GpuFull`."""
    try:
        yield
    except RuntimeError as error:
        if str(device).startswith("cuda") and (is_out_of_memory(error) or _TAKEN in str(error)):
            raise GpuFull(str(device)) from None
        raise


@contextlib.contextmanager
def launch_on(device: torch.device) -> Iterator[None]:
    """The block in which Triton kernels are launched on tensors of `device`.

    Triton launches on the thread's current device, wherever the tensors are. Its interpreter keeps
    global state, and computes with NumPy, which warns about the infinities that kernels rely on.
    """
    if device.type == "cuda":
        with torch.cuda.device(device):
            yield
    else:
        with _INTERPRETER, np.errstate(all="ignore"):
            yield


def require_tensor(name: str, value: object) -> None:
    if not isinstance(value, Tensor):
        raise InputError(f"{name} must be a tensor, not {type(value).__name__}")


def check_lengths(lengths: Any, batch: int, frames: int) -> np.ndarray:
    """The frames of each item of a padded batch, on the host."""
    if lengths is None:
        return np.full(batch, frames, np.int64)
    values = np.asarray(lengths.cpu() if isinstance(lengths, torch.Tensor) else lengths)
    if values.shape != (batch,) or (batch and values.dtype.kind not in "iu"):
        raise InputError(f"lengths must be B={batch} integers, not {values.dtype}{[*values.shape]}")
    if ((values < 0) | (values > frames)).any():
        raise InputError(f"lengths must lie between 0 and T={frames}, not {values.tolist()}")
    return values.astype(np.int64)


def thread_count(threads: int) -> int:
    """`threads`, or with 0 the cores that this process may use."""
    if threads:
        return threads
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_map(work: Callable[[Item], Result], items: Sequence[Item], threads: int) -> list[Result]:
    """`work` on each item, in order. Kernels release the GIL, so plain threads use every core."""
    threads = min(thread_count(threads), len(items))
    if threads <= 1:
        return [work(item) for item in items]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, items))


class _ExactProducts:
    """Torch's precision switches belong to the process, so the last thread out restores them."""

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        self._before: list[tuple[Any, str]] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                b: Any = torch.backends
                switches = b.cuda.matmul, b.cudnn.conv, b.mkldnn.matmul, b.mkldnn.conv
                values = ((switch, switch.fp32_precision) for switch in switches)
                self._before = [pair for pair in values if pair[1] not in ("none", "ieee")]
                for switch, _ in self._before:
                    switch.fp32_precision = "ieee"
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                for switch, value in self._before:
                    switch.fp32_precision = value


_EXACT_PRODUCTS = _ExactProducts()


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn TF32, bfloat16 products and autocast off inside the block, whatever the caller set."""
    with _EXACT_PRODUCTS, torch.autocast("cuda" if device.type == "cuda" else "cpu", enabled=False):
        yield


def upload(array: np.ndarray | Tensor, device: torch.device) -> Tensor:
    """`array` on `device`. A copy from pageable memory would wait for all the work in the queue."""
    if not isinstance(array, Tensor):
        array = torch.from_numpy(np.require(array, requirements=["C", "W"]))
    if device.type == "cuda" and array.is_cpu and array.numel():
        with torch.cuda.device(device):  # or pinning would start a context on the first GPU
            return array.contiguous().pin_memory().to(device, non_blocking=True)
    return array.to(device)


def allocate_pinned(shape: tuple[int, ...], device: torch.device) -> Tensor:
    """Float32 host memory to fill, which `upload` then sends to `device` without another copy."""
    if device.type != "cuda":
        return torch.empty(shape, dtype=torch.float32)
    with torch.cuda.device(device):
        return torch.empty(shape, dtype=torch.float32, pin_memory=True)


def download(tensor: Tensor) -> np.ndarray:
    """A large tensor on the host, by way of pinned memory, which the bus fills at its full rate.

    Torch keeps pinned blocks for reuse, so this is not for huge tensors or long-lived results.
    """
    if not tensor.is_cuda or not 0 < tensor.nbytes <= _MOST_PINNED:
        return tensor.cpu().numpy()
    with torch.cuda.device(tensor.device):
        return torch.empty(tensor.shape, dtype=tensor.dtype, pin_memory=True).copy_(tensor).numpy()


def add_rows(totals: Tensor, places: Tensor, rows: Tensor) -> Tensor:
    """`totals[places[i]] += rows[i]` for each i, with the same bits on every run.

    On a GPU `index_add_` sums by atomics, in any order, whereas `index_put_` sorts first.
    """
    if totals.is_cpu:
        return totals.index_add_(0, places, rows)
    return totals.index_put_((places,), rows, accumulate=True)


def is_out_of_memory(error: BaseException) -> bool:
    """Whether a GPU was full. Only torch's own allocator has an error class for that."""
    return isinstance(error, torch.OutOfMemoryError) or any(s in str(error) for s in _NO_MEMORY)
