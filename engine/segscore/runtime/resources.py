"""Cores and GPUs: bounding a job's threads, and dividing a machine among parallel workers."""

import contextlib
import dataclasses
from collections.abc import Iterator

from segscore.settings.runtime import Runtime

_POOLS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


def pool_variables(threads: int) -> dict[str, str]:
    """The environment in which libraries that are not loaded yet start no more than `threads`."""
    return dict.fromkeys(_POOLS, str(threads)) if threads else {}


@contextlib.contextmanager
def bounded_threads(threads: int) -> Iterator[None]:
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


def divide(runtime: Runtime, most: int, *, oversubscribe: bool = False) -> list[Runtime]:
    """The share of each of up to `most` workers that run at once: its own GPU, and some cores.

    There are no more workers than GPUs (or than threads, on a CPU) unless `oversubscribe`.
    """
    import torch

    from segscore.kernels.backends import pick_device, thread_count

    device, threads = pick_device(runtime.device), thread_count(runtime.threads)
    devices = [str(device)]
    if device.type == "cuda" and ":" not in runtime.device:
        devices = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    room = len(devices) if device.type == "cuda" else threads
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
