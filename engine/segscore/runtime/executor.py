"""The one executor: a worker over pieces, in order, resumably, on threads, processes or Slurm.

Every finished piece goes into a journal, and nowhere else. So a piece is done once however often
the job is restarted, and the journals, not an exit status, say whether a process was lost.
"""

import contextlib
import dataclasses
import heapq
import logging
import sys
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

from segscore.formats import account
from segscore.runtime.journal import Journal
from segscore.runtime.pools import may_fork, may_start_processes
from segscore.runtime.processes import MakeWorker, Processes, Shard, do_pieces
from segscore.runtime.resources import divide, own_runtime
from segscore.settings.jobs import Sharding
from segscore.settings.runtime import Runtime

logger = logging.getLogger(__name__)

# For each core; with less, threads share the work more evenly than forks.
_LEAST_PIECES, _LEAST_SIZE = 3, 100
_LEAST_FOR_A_GPU = 512  # less is done sooner than another GPU's process would start


class ShardError(OSError):
    """A shard that could not be finished. What the others did is kept for the next attempt."""


class Cluster(Protocol):
    """Where shards run: local processes, or Slurm."""

    def submit(self, shards: Mapping[int, Shard]) -> None:
        """Start these shards, which are known by their keys."""

    def poll(self) -> dict[int, str]:
        """Wait a little, and say how each shard that has ended since the last call did so."""

    def close(self) -> None:
        """Stop whatever still runs."""


@dataclasses.dataclass(frozen=True)
class Executor:
    """Runs a job's pieces wherever `runtime` and `sharding` say."""

    work: Path  # the folder of the journals, for one `map`
    runtime: Runtime
    sharding: Sharding
    lasting: Processes | None = None  # local processes that serve one `map` after another
    full: set[str] = dataclasses.field(default_factory=set)  # GPUs that this job has given up

    @contextlib.contextmanager
    def with_lasting_processes(self) -> Iterator["Executor"]:
        """Give an executor whose processes start once, for a job that maps many times.

        There is a process for each local shard, or else for each GPU or core.
        """
        shards = self.sharding.shards
        local = self.sharding.cluster == "local"
        if local and (shards > 1 or len(self._list_gpus()) > 1):
            count = shards if shards > 1 else len(self._list_gpus())
            lasting = Processes(divide(self.runtime, count), fork=False)
        else:
            runtime = self._pick_own_runtime()
            cores = _count_forkable_cores(runtime)
            if cores == 1:
                yield dataclasses.replace(self, lasting=None)
                return
            lasting = Processes(divide(runtime, cores), fork=True)
        with contextlib.closing(lasting):
            yield dataclasses.replace(self, lasting=lasting)

    def map(
        self,
        make_worker: MakeWorker,
        pieces: Sequence[Any],
        sizes: Sequence[int],
        unit: str,
        fork: bool = True,
        label: str | None = None,
    ) -> Journal:
        """Do every piece that `work` has no record of, and return the journal of all their bytes.

        Args:
            make_worker: Called with a `Runtime` in each process; shards get it pickled. Given some
                pieces, its worker yields the bytes of each, which must not depend on the others.
            pieces: The work, in order.
            sizes: The size of each piece. Sizes balance the shards and move the progress bar.
            unit: What `sizes` count, such as "utterances".
            fork: Whether each GPU may get a process, and each CPU core a copy of this one. Threads
                cannot divide the time that is spent in Python.
            label: The name of the progress bar.
        """
        self.work.mkdir(exist_ok=True)
        journal = Journal(self.work)
        done = sum(sizes[number] for number in journal.scan())
        todo = {number: piece for number, piece in enumerate(pieces) if number not in journal}
        steps = self._run(Shard(make_worker, todo, self.work), sizes, journal, fork)
        with (
            contextlib.closing(steps),
            progress(self.runtime, sum(sizes), unit, label, done) as advance,
        ):
            for number in steps:
                advance(sizes[number])
        journal.scan()
        account.collect(self.work)
        return journal

    def _run(
        self, whole: Shard, sizes: Sequence[int], journal: Journal, fork: bool
    ) -> Generator[int, None, None]:
        """Yield the number of each piece as it is finished. Others take over from a full GPU."""
        from segscore.kernels.backends import GpuFull  # torch, which a sweep's parent never needs

        while whole.pieces:
            try:
                yield from self._attempt(whole, sizes, journal, fork)
                return
            except GpuFull as error:
                if self.sharding.cluster == "slurm" or error.args[0] not in self._list_gpus():
                    raise
                self.full.add(error.args[0])
                if not (self._list_gpus() or self.runtime.device == "auto"):
                    raise
                how = "without it" if self._list_gpus() else "on the CPU"
                logger.warning("%s; going on %s", str(error), how)
            if self.lasting:
                self.lasting.close()
                self.lasting.shares = divide(self.runtime, len(self.lasting.shares), full=self.full)
            journal.scan()
            whole = whole.select(number for number in whole.pieces if number not in journal)

    def _attempt(
        self, whole: Shard, sizes: Sequence[int], journal: Journal, fork: bool
    ) -> Generator[int, None, None]:
        """Choose where the pieces run, and yield the number of each as it is finished."""
        cluster: Cluster
        largest_first = sorted(whole.pieces, key=lambda number: -sizes[number])
        size = sum(sizes[number] for number in whole.pieces) if fork else 0
        if self.sharding.cluster == "slurm":
            from segscore.runtime.slurm import Slurm  # it needs an extra

            shares = _balance_shards(largest_first, sizes, self.sharding.shards)
            cluster = Slurm(self.sharding.sbatch, self.runtime, self.work)
        elif may_start_processes() and self.lasting:
            # The same pieces go to the same process each time, which may have kept things for them.
            shares = _balance_shards(largest_first, sizes, len(self.lasting.shares))
            cluster = self.lasting
        elif may_start_processes() and (count := self._count_shards(len(whole.pieces), size)):
            shares = _balance_shards(largest_first, sizes, count)
            cluster = Processes(divide(self.runtime, len(shares), full=self.full), fork=False)
        else:
            runtime = self._pick_own_runtime()
            forks = _count_forkable_cores(runtime)
            if not 1 < forks <= min(len(whole.pieces) / _LEAST_PIECES, size / _LEAST_SIZE):
                yield from _run_in_process(whole, runtime)
                return
            # No thread pool survives a fork. One piece is done first, so that the forks inherit
            # loaded kernels as well as the worker.
            single = dataclasses.replace(runtime, threads=1)
            worker = whole.make_worker(single)
            yield from do_pieces(worker, whole.select([largest_first.pop()]).pieces, self.work)
            journal.scan()
            shares = list(_plan_shares(largest_first, sizes, forks))
            cluster = Processes([single] * forks, fork=True, inherited=worker)
        with contextlib.nullcontext() if cluster is self.lasting else contextlib.closing(cluster):
            yield from self._supervise(cluster, list(map(whole.select, shares)), journal)

    def _count_shards(self, pieces: int, size: int) -> int:
        """Count the shards that were asked for, or else the GPUs with enough to do; 0 for none."""
        if self.sharding.shards > 1:
            return self.sharding.shards
        count = min(len(self._list_gpus()), pieces, size // _LEAST_FOR_A_GPU)
        return count if count > 1 else 0

    def _list_gpus(self) -> list[str]:
        from segscore.kernels.backends import list_gpus

        return [gpu for gpu in map(str, list_gpus(self.runtime.device)) if gpu not in self.full]

    def _pick_own_runtime(self) -> Runtime:
        """Return the runtime for work in this process, with its device settled."""
        from segscore.kernels.backends import pick_device

        runtime = own_runtime(self.runtime, self.sharding)
        return dataclasses.replace(runtime, device=str(pick_device(runtime.device, self.full)))

    def _supervise(self, cluster: Cluster, shards: list[Shard], journal: Journal) -> Iterator[int]:
        """Yield the number of each finished piece, and submit the rest of a lost shard again."""
        losses = dict.fromkeys(range(len(shards)), 0)  # of those that are unfinished
        cluster.submit(dict(enumerate(shards)))
        while losses:
            ended = cluster.poll()
            yield from journal.scan()
            for index, how in ended.items():
                rest = [number for number in shards[index].pieces if number not in journal]
                if not rest:
                    del losses[index]
                    continue
                losses[index] += 1
                name = f"shard {index + 1} of {len(shards)}"
                if losses[index] > self.sharding.retries:
                    raise ShardError(f"{name} was lost {losses[index]} times (last: {how})")
                logger.warning("%s was lost (%s); running the rest of it again", name, how)
                cluster.submit({index: shards[index].select(rest)})


@contextlib.contextmanager
def progress(
    runtime: Runtime, total: int, unit: str, label: str | None, done: int = 0
) -> Iterator[Callable[[int], Any]]:
    """Draw a bar if standard error is a terminal, and give the function that moves it on."""
    if not (runtime.progress and sys.stderr.isatty()):
        yield lambda size: None
        return
    from tqdm import tqdm

    with tqdm(desc=label, total=total, initial=done, unit=f" {unit}", leave=False) as bar:
        yield bar.update


def _run_in_process(whole: Shard, runtime: Runtime) -> Iterator[int]:
    from segscore.kernels.backends import guard_memory

    with guard_memory(runtime.device):
        yield from do_pieces(whole.make_worker(runtime), whole.pieces, whole.work)


def _count_forkable_cores(runtime: Runtime) -> int:
    """Count the cores that may each have a fork of this process; 1 where only threads are safe."""
    from segscore.kernels.backends import thread_count

    on_numba = runtime.device == "cpu" and runtime.backend in ("auto", "numba")
    return thread_count(runtime.threads) if on_numba and may_fork() else 1


def _balance_shards(numbers: Sequence[int], sizes: Sequence[int], shards: int) -> list[list[int]]:
    """Give each piece in turn to the shard that has least so far."""
    shares: list[list[int]] = [[] for _ in range(min(shards, len(numbers)))]
    loads = [(0, index) for index in range(len(shares))]
    for number in numbers:
        load, index = loads[0]
        shares[index].append(number)
        heapq.heapreplace(loads, (load + max(1, sizes[number]), index))
    return [sorted(share) for share in shares]


def _plan_shares(numbers: Sequence[int], sizes: Sequence[int], forks: int) -> Iterator[list[int]]:
    """Yield ever smaller shares. Large ones batch well, and small ones let forks end together."""
    left = sum(sizes[number] for number in numbers)
    share = []
    size = 0
    for number in numbers:
        share.append(number)
        size += sizes[number]
        if 3 * forks * size >= left:
            yield share
            left -= size
            share = []
            size = 0
