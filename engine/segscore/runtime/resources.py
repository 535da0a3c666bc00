"""Cores, memory and GPUs: bounding a job, and dividing a machine among parallel workers."""

import contextlib
import ctypes
import dataclasses
import sys
from collections.abc import Container, Iterator

from segscore.settings.jobs import Sharding
from segscore.settings.runtime import Runtime

_POOLS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def make_thread_variables(threads: int) -> dict[str, str]:
    """Make the variables that hold libraries which are not yet loaded to `threads`."""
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
    """Hand back the holes that large arrays leave, which glibc keeps but seldom fills again."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def own_runtime(runtime: Runtime, sharding: Sharding) -> Runtime:
    """Return the runtime of the job's first process. A login node may lack its tasks' GPUs."""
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
    """Give each of the workers that run at once its own GPU and some of the cores.

    Args:
        runtime: The devices and threads to divide.
        most: The most workers. There are no more than GPUs, or on a CPU than threads.
        oversubscribe: Have `most` workers, even if they must share.
        full: GPUs to leave out.
    """
    from segscore.kernels.backends import list_gpus, thread_count

    gpus = [name for name in map(str, list_gpus(runtime.device)) if name not in full]
    devices = gpus or ["cpu"]
    threads = thread_count(runtime.threads)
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
