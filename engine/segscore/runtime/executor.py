"""The one executor: a worker over pieces, in order, resumably, on threads, processes or Slurm.

Every finished piece goes into a journal, and nowhere else. So a piece is done once however often
the job is restarted, and the journals, not an exit status, say whether a process was lost.
"""

import contextlib
import dataclasses
import heapq
import logging
import multiprocessing
import sys
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Protocol

from segscore.formats import account
from segscore.runtime.forks import may_fork
from segscore.runtime.journal import Journal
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
    def submit(self, shards: Mapping[int, Shard]) -> None: ...

    def poll(self) -> dict[int, str]:
        """After a short wait, how each shard ended, for those that have since the last call."""

    def close(self) -> None:
        """Stop whatever still runs."""


@dataclasses.dataclass(frozen=True)
class Executor:
    work: Path  # the folder of the journals, for one `map`
    runtime: Runtime
    sharding: Sharding
    lasting: Processes | None = None  # local processes that serve one `map` after another
    full: set[str] = dataclasses.field(default_factory=set)  # GPUs that this job has given up

    @contextlib.contextmanager
    def with_lasting_processes(self) -> Iterator["Executor"]:
        """For a job of many maps. Its local shards, or one for each GPU or core, start once."""
        local = self.sharding.cluster == "local"
        count = self.sharding.shards if local and self.sharding.shards > 1 else 0
        if not count and local and len(self._gpus()) > 1:
            count = len(self._gpus())
        runtime = self.runtime if count else self._here()
        shares = divide(runtime, count or _forkable_cores(runtime))
        with contextlib.closing(Processes(shares, fork=not count)) as lasting:
            yield dataclasses.replace(self, lasting=lasting if count or len(shares) > 1 else None)

    def map(
        self,
        make_worker: MakeWorker,
        pieces: Sequence[Any],
        sizes: Sequence[int],
        unit: str,
        fork: bool = True,
        label: str | None = None,
    ) -> Journal:
        """Do every piece that `work` has no record of. The journal then has the bytes of all.

        `make_worker(runtime)` is called in each process, and shards get it pickled. Given some
        pieces, its worker yields the bytes of each, which must not depend on the others. `sizes`
        count `unit`s; they balance the shards and move the progress bar. With `fork`, each CPU
        core may get a copy of this process, since threads cannot divide the time spent in Python,
        and each GPU may get a process.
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
            for number in steps if todo else ():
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
                if self.sharding.cluster == "slurm" or error.args[0] not in self._gpus():
                    raise
                self.full.add(error.args[0])
                if not (self._gpus() or self.runtime.device == "auto"):
                    raise
                how = "without it" if self._gpus() else "on the CPU"
                logger.warning("%s; going on %s", str(error), how)
            if self.lasting:
                self.lasting.close()
                self.lasting.shares = divide(self.runtime, len(self.lasting.shares), full=self.full)
            journal.scan()
            whole = whole.part(number for number in whole.pieces if number not in journal)

    def _attempt(
        self, whole: Shard, sizes: Sequence[int], journal: Journal, fork: bool
    ) -> Generator[int, None, None]:
        runtime, sharding = self.runtime, self.sharding
        cluster: Cluster
        largest_first = sorted(whole.pieces, key=lambda number: -sizes[number])
        size = sum(sizes[number] for number in whole.pieces)
        may_start = not multiprocessing.current_process().daemon
        if sharding.cluster == "slurm":
            from segscore.runtime.slurm import Slurm  # it needs an extra

            shares = _balance_shards(largest_first, sizes, sharding.shards)
            cluster = Slurm(sharding.sbatch, runtime, self.work)
        elif may_start and self.lasting:
            # The same pieces go to the same process each time, which may have kept things for them.
            shares, cluster = (
                _balance_shards(largest_first, sizes, len(self.lasting.shares)),
                self.lasting,
            )
        elif may_start and (count := self._shards(len(whole.pieces), size if fork else 0)):
            shares = _balance_shards(largest_first, sizes, count)
            cluster = Processes(divide(runtime, len(shares), full=self.full), fork=False)
        else:
            runtime = self._here()
            forks = _forkable_cores(runtime) if may_start and fork else 1
            if not 1 < forks <= min(len(whole.pieces) / _LEAST_PIECES, size / _LEAST_SIZE):
                yield from _in_process(whole, runtime)
                return
            # No thread pool survives a fork. One piece is done first, so that the forks inherit
            # loaded kernels as well as the worker.
            single = dataclasses.replace(runtime, threads=1)
            worker = whole.make_worker(single)
            yield from do_pieces(worker, whole.part([largest_first.pop()]).pieces, self.work)
            journal.scan()
            shares = list(_plan_shares(largest_first, sizes, forks))
            cluster = Processes([single] * forks, fork=True, inherited=worker)
        with contextlib.nullcontext() if cluster is self.lasting else contextlib.closing(cluster):
            yield from self._supervise(cluster, list(map(whole.part, shares)), journal)

    def _shards(self, pieces: int, size: int) -> int:
        """Those that were asked for, or else one for each GPU that has enough to do; 0 for none."""
        if self.sharding.shards > 1:
            return self.sharding.shards
        count = min(len(self._gpus()), pieces, size // _LEAST_FOR_A_GPU)
        return count if count > 1 else 0

    def _gpus(self) -> list[str]:
        from segscore.kernels.backends import gpus_named

        return [gpu for gpu in map(str, gpus_named(self.runtime.device)) if gpu not in self.full]

    def _here(self) -> Runtime:
        """For work in this process, with its device settled."""
        from segscore.kernels.backends import pick_device

        runtime = own_runtime(self.runtime, self.sharding)
        return dataclasses.replace(runtime, device=str(pick_device(runtime.device, self.full)))

    def _supervise(self, cluster: Cluster, shards: list[Shard], journal: Journal) -> Iterator[int]:
        losses = dict.fromkeys(range(len(shards)), 0)  # of those that are unfinished
        cluster.submit(dict(enumerate(shards)))
        while losses:
            ended = cluster.poll()
            yield from journal.scan()
            for index, how in ended.items():
                if not (rest := [n for n in shards[index].pieces if n not in journal]):
                    del losses[index]
                    continue
                losses[index] += 1
                name = f"shard {index + 1} of {len(shards)}"
                if losses[index] > self.sharding.retries:
                    raise ShardError(f"{name} was lost {losses[index]} times (last: {how})")
                logger.warning("%s was lost (%s); running the rest of it again", name, how)
                cluster.submit({index: shards[index].part(rest)})


@contextlib.contextmanager
def progress(
    runtime: Runtime, total: int, unit: str, label: str | None, done: int = 0
) -> Iterator[Callable[[int], Any]]:
    """A bar, if standard error is a terminal. Gives the function that moves it on."""
    if not (runtime.progress and sys.stderr.isatty()):
        yield lambda size: None
        return
    from tqdm import tqdm

    with tqdm(desc=label, total=total, initial=done, unit=f" {unit}", leave=False) as bar:
        yield bar.update


def _in_process(whole: Shard, runtime: Runtime) -> Iterator[int]:
    from segscore.kernels.backends import using

    with using(runtime.device):
        yield from do_pieces(whole.make_worker(runtime), whole.pieces, whole.work)


def _forkable_cores(runtime: Runtime) -> int:
    """The cores that may each have a fork of this process; 1 where only threads are safe."""
    from segscore.kernels.backends import thread_count

    on_numba = runtime.device == "cpu" and runtime.backend in ("auto", "numba")
    return thread_count(runtime.threads) if on_numba and may_fork() else 1


def _balance_shards(numbers: Sequence[int], sizes: Sequence[int], shards: int) -> list[list[int]]:
    """Each piece in turn to the shard that has least."""
    shares: list[list[int]] = [[] for _ in range(min(shards, len(numbers)))]
    loads = [(0, index) for index in range(len(shares))]
    for number in numbers:
        load, index = loads[0]
        shares[index].append(number)
        heapq.heapreplace(loads, (load + max(1, sizes[number]), index))
    return [sorted(share) for share in shares]


def _plan_shares(numbers: Sequence[int], sizes: Sequence[int], forks: int) -> Iterator[list[int]]:
    """Ever smaller shares, for whichever fork is free: large ones batch well, small end evenly."""
    share, size, left = [], 0, sum(sizes[number] for number in numbers)
    for number in numbers:
        share.append(number)
        if 3 * forks * (size := size + sizes[number]) >= left:
            yield share
            share, size, left = [], 0, left - size
