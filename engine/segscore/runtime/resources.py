"""Cores, memory and GPUs: bounding a job, and dividing a machine among parallel workers."""

import contextlib
import ctypes
import dataclasses
import sys
from collections.abc import Container, Iterator

from segscore.settings.jobs import Sharding
from segscore.settings.runtime import Runtime

_POOLS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def pool_variables(threads: int) -> dict[str, str]:
    """The environment in which libraries that are not loaded yet start no more than `threads`."""
    return dict.fromkeys(_POOLS, str(threads)) if threads else {}


@contextlib.contextmanager
def limit_threads(threads: int) -> Iterator[None]:
    """Hold torch's and BLAS's pools to `threads` inside the block; 0 leaves them alone."""
    if not threads:
        yield
        return
    import torch
    from threadpoolctl import threadpool_limits

    before = torch.get_num_threads()
    try:
        with threadpool_limits(threads):
            torch.set_num_threads(threads)
            yield
    finally:
        torch.set_num_threads(before)


def return_freed_memory() -> None:
    """glibc keeps the holes that large arrays leave, and arrays that grow never fit them again."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def own_runtime(runtime: Runtime, sharding: Sharding) -> Runtime:
    """That of the process that was started. A login node need not have its tasks' GPUs."""
    import torch

    from segscore.kernels.backends import gpu_number

    gpu_number(runtime.device)
    if sharding.cluster != "slurm" or runtime.device == "cpu" or torch.cuda.is_available():
        return runtime
    backend = "auto" if runtime.backend == "triton" else runtime.backend
    return dataclasses.replace(runtime, device="cpu", backend=backend)


def divide(
    runtime: Runtime, most: int, *, oversubscribe: bool = False, full: Container[str] = ()
) -> list[Runtime]:
    """The share of each of up to `most` workers that run at once: its own GPU, and some cores.

    There are no more workers than GPUs (or than threads, on a CPU) unless `oversubscribe`. The
    GPUs that are `full` are left out.
    """
    from segscore.kernels.backends import gpus_named, thread_count

    gpus = [name for name in map(str, gpus_named(runtime.device)) if name not in full]
    devices, threads = gpus or ["cpu"], thread_count(runtime.threads)
    room = len(gpus) or threads
    workers = most if oversubscribe else min(most, room)
    return [
        dataclasses.replace(
            runtime,
            device=devices[index % len(devices)],
            threads=max(1, threads // workers + (index < threads % workers)),
            progress=runtime.progress and workers == 1,
        )
        for index in range(workers)
    ]
