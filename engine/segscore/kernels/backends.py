"""What all back ends share: devices, transfers, threads, and exact float32 products."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from segscore.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

_INTERPRETER = threading.RLock()
_MOST_PINNED = 2**28  # bytes of one download


def pick_device(name: str) -> torch.device:
    """The device that `auto`, `cpu`, `cuda` or `cuda:N` means on this machine."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if name == "cpu":
        return torch.device("cpu")
    kind, colon, number = name.partition(":")
    if kind != "cuda" or (colon and not number.isdecimal()):
        raise InputError(f"device={name} is not one of auto, cpu, cuda, cuda:N")
    if not torch.cuda.is_available():
        cause = "sees no GPU" if torch.version.cuda else "was built without CUDA"
        raise InputError(f"device={name}, but this PyTorch {cause}. Use device=cpu.")
    index, count = int(number) if colon else torch.cuda.current_device(), torch.cuda.device_count()
    if index >= count:
        raise InputError(f"device={name}, but the GPUs here are numbered 0 to {count - 1}")
    return torch.device("cuda", index)


@contextlib.contextmanager
def launching(device: torch.device) -> Iterator[None]:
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


def checked_lengths(lengths: Any, batch: int, frames: int) -> np.ndarray:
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


def download(tensor: Tensor) -> np.ndarray:
    """A large tensor on the host, by way of pinned memory, which the bus fills at its full rate.

    Torch keeps pinned blocks for reuse, so this is not for huge tensors or long-lived results.
    """
    if not tensor.is_cuda or not 0 < tensor.nbytes <= _MOST_PINNED:
        return tensor.cpu().numpy()
    with torch.cuda.device(tensor.device):
        return torch.empty(tensor.shape, dtype=tensor.dtype, pin_memory=True).copy_(tensor).numpy()


def is_out_of_memory(error: BaseException) -> bool:
    """Whether a GPU was full. Only torch's own allocator has an error class for that."""
    signs = ("out of memory", "_ALLOC_FAILED")
    return isinstance(error, torch.OutOfMemoryError) or any(sign in str(error) for sign in signs)
