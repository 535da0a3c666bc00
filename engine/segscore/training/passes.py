"""Passes over the training corpus, on threads, forks, shards or Slurm.

Results are taken, and summed, in an order that depends on the corpus alone. So the model is the
same however the work is divided.
"""

import collections
import dataclasses
import functools
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import safetensors.numpy
import torch

from segscore.features.blocks import rounds
from segscore.kernels.machine import Machine
from segscore.runtime.executor import Executor, progress
from segscore.runtime.resources import limit_threads
from segscore.settings.runtime import Runtime
from segscore.training.alignments import Alignment
from segscore.training.worker import Worker

Result = TypeVar("Result")
Piece = Any  # a batch's number, or a tuple of the numbers of batches that are taken together
# A pass over the corpus, on one piece. It must pickle.
Pass = Callable[[Worker, Alignment, Piece], Result]
Sums = Sequence[Any]  # arrays, or tensors on the device

# A pass that only accumulates sends back more than it reads, so it goes to shards in groups of
# batches that are summed first.
_GROUP_FRAMES = 500_000
_MOST_GROUPS = 256
# Fewer frames than these are not worth a wait in Slurm's queue: searched, and only accumulated.
_QUEUED_SEARCH = 300_000
_QUEUED_SUMS = 10_000_000


class Passes:
    """Runs passes. Searches spend much of their time in Python, so they get processes.

    The others spend it in kernels, and return large arrays, so they stay on threads unless they are
    worth sharding.
    """

    def __init__(self, machine: Machine, executor: Executor) -> None:
        self.machine = machine
        self.executor = executor
        self._threads = _Threads(machine)

    def map_batches(self, work: Pass[Result], alignment: Alignment, label: str) -> Iterator[Result]:
        """Run `work` on every batch, in order, on this process's threads."""
        return self._map_pieces(work, alignment, alignment.batches, label)

    def _map_pieces(
        self, work: Pass[Result], alignment: Alignment, pieces: Sequence[Piece], label: str
    ) -> Iterator[Result]:
        with progress(self.machine.runtime, len(pieces), "batches", label) as advance:
            for result in self._threads.map(work, alignment, pieces):
                advance(1)
                yield result

    def sum_batches(
        self, work: Pass[Sums], alignment: Alignment, label: str, search: bool, together: int = 0
    ) -> Sums:
        """Run `work` on every batch, and sum each of the arrays that it returns.

        With `together`, `work` gets tuples of numbers: of batches that have so many frames in all.
        """
        sizes: dict[Piece, int] = {n: alignment.store.sizes[n] for n in alignment.batches}
        if together:
            sizes = {
                tuple(r): sum(map(sizes.__getitem__, r)) for r in _group_pieces(sizes, together)
            }
        frames = sum(sizes.values())
        groups = _group_pieces(sizes, max(frames / _MOST_GROUPS, 0 if search else _GROUP_FRAMES))
        executor = self.choose_executor(
            frames >= (_QUEUED_SEARCH if search else _QUEUED_SUMS), search
        )
        if len(groups) < 2 or not (executor.lasting or executor.sharding.cluster == "slurm"):
            return sum_results(
                _sum_groups(self._map_pieces(work, alignment, [*sizes], label), groups)
            )
        folder = Path(tempfile.mkdtemp(prefix="pass-", dir=executor.work))
        worker = functools.partial(_Summer, work, alignment)
        counts = [sum(sizes[batch] for batch in group) for group in groups]
        sums = dataclasses.replace(executor, work=folder).map(
            worker, groups, counts, "frames", label=label
        )
        total = sum_results(map(_unpack_sums, sums))
        shutil.rmtree(folder, ignore_errors=True)
        return total

    def choose_executor(self, large: bool, search: bool = False) -> Executor:
        """Use Slurm or other GPUs only for a large pass, and lasting forks only for a search."""
        executor = self.executor
        sharding = self.executor.sharding
        if large if sharding.cluster == "slurm" else sharding.shards > 1:
            return executor
        here = dataclasses.replace(sharding, shards=1, cluster="local")
        lasting = executor.lasting if (search if self.machine.on_host else large) else None
        runtime = self.machine.runtime
        return dataclasses.replace(executor, runtime=runtime, sharding=here, lasting=lasting)


def _group_pieces(sizes: dict[Piece, int], least: float) -> list[list[Piece]]:
    return list(rounds(sizes, least, sizes.__getitem__))


def sum_results(results: Iterable[Sums]) -> list[Any]:
    """Sum each array over the results, in order. The first result's arrays are changed."""
    results = iter(results)
    totals = list(next(results, ()))
    for parts in results:
        for whole, part in zip(totals, parts, strict=True):
            whole += part
    return totals


class _Threads:
    """A batch to each thread; a GPU takes one batch at a time."""

    def __init__(self, machine: Machine) -> None:
        self.count = machine.threads if machine.on_host else 1
        self.machine = machine
        self._local = threading.local()
        self._pool = ThreadPoolExecutor(self.count)

    def map(self, work: Pass[Any], alignment: Alignment, batches: Iterable[int]) -> Iterator[Any]:
        """Yield results in order. Only a few wait to be taken, so memory stays flat."""
        run = functools.partial(self._run, work, alignment)
        if self.count == 1:
            yield from map(run, batches)
            return
        pending: collections.deque[Future[Any]] = collections.deque()
        for number in batches:
            pending.append(self._pool.submit(run, number))
            if len(pending) > self.count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

    def _run(self, work: Pass[Any], alignment: Alignment, number: int) -> Any:
        if not hasattr(self._local, "worker"):
            machine = self.machine
            if machine.on_host:
                machine = Machine(dataclasses.replace(machine.runtime, device="cpu", threads=1))
            self._local.worker = Worker(machine)
        return work(self._local.worker, alignment, number)


@functools.lru_cache(1)
def _share_threads(runtime: Runtime) -> _Threads:
    """Return a shard's workers, which keep their compiled graphs from one pass to the next."""
    return _Threads(Machine(runtime))


class _Summer:
    """The executor's worker: the sums of each group of batches."""

    def __init__(self, work: Pass[Sums], alignment: Alignment, runtime: Runtime) -> None:
        self._work = work
        self._alignment = alignment
        self._threads = _share_threads(runtime)

    def __call__(self, groups: Sequence[list[int]]) -> Iterator[bytes]:
        batches = [number for group in groups for number in group]
        with limit_threads(1), self._threads.machine.exact():
            results = self._threads.map(self._work, self._alignment, batches)
            for sums in _sum_groups(results, groups):
                yield _pack_sums(sums)


def _pack_sums(sums: Sums) -> bytes:
    arrays = (torch.as_tensor(each).cpu().contiguous().numpy() for each in sums)
    return safetensors.numpy.save({str(place): array for place, array in enumerate(arrays)})


def _unpack_sums(packed: bytes) -> Sums:
    arrays = safetensors.numpy.load(packed)
    return [arrays[str(place)] for place in range(len(arrays))]


def _sum_groups(results: Iterator[Sums], groups: Sequence[list[int]]) -> Iterator[Sums]:
    return (sum_results(next(results) for _ in group) for group in groups)
