"""Choosing a device and a back end, and keeping float32 products exact on either."""

import contextlib
import importlib.util
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
import torch

from segscore.errors import InputError, suggestion
from segscore.settings.runtime import BACKENDS

Item = TypeVar("Item")
Result = TypeVar("Result")

_INTERPRETER = threading.RLock()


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


def pick_backend(name: str, device: torch.device) -> str:
    """The back end that `name` means for tensors on `device`."""
    if name not in BACKENDS:
        hint = suggestion(name, BACKENDS)
        raise InputError(f"backend={name} is not one of {', '.join(BACKENDS)}.{hint}")
    if name == "auto":
        if device.type == "cpu":
            return "numba"
        return "triton" if device.type == "cuda" and importlib.util.find_spec("triton") else "torch"
    if name == "numba" and device.type != "cpu":
        raise InputError(f"backend=numba runs on the CPU, not on {device}")
    if name == "triton":
        _require_triton(device)
    return name


def _require_triton(device: torch.device) -> None:
    if not importlib.util.find_spec("triton"):
        raise InputError("backend=triton needs the package triton. Install it or use backend=auto.")
    import triton

    if device.type != "cuda" and not triton.knobs.runtime.interpret:
        raise InputError(
            f"backend=triton runs on a CUDA device, not on {device}. Use backend=auto, or set"
            " TRITON_INTERPRET=1 to run the kernels very slowly in Triton's interpreter."
        )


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


def load_backend(kernel: str, name: str, device: torch.device) -> Any:
    """The module of the package `kernel` that holds the back end that `name` means."""
    return importlib.import_module(f"{kernel}.{pick_backend(name, device)}_backend")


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


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn TF32 and autocast off inside the block, whatever the caller's process has set."""
    switches = [torch.backends.cuda.matmul, torch.backends.cudnn.conv] * (device.type == "cuda")  # type: ignore[attr-defined]
    before = [switch.fp32_precision for switch in switches]
    try:
        for switch in switches:
            switch.fp32_precision = "ieee"
        with torch.autocast("cuda" if switches else "cpu", enabled=False):
            yield
    finally:
        for switch, value in zip(switches, before, strict=True):
            switch.fp32_precision = value
