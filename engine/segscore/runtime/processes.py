"""A shard of a job's pieces, and the running of shards in processes of this machine."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from pathlib import Path
from typing import Any

from segscore.formats import account
from segscore.runtime.journal import append_pieces
from segscore.runtime.messages import log_to_stderr
from segscore.runtime.pools import Pool, WorkerLost
from segscore.runtime.resources import limit_threads, make_thread_variables
from segscore.settings.runtime import Runtime

Worker = Callable[[Sequence[Any]], Iterator[bytes]]
MakeWorker = Callable[[Runtime], Worker]

_WAKE_SECONDS = 0.2  # to move the progress bar


def do_pieces(worker: Worker, pieces: Mapping[int, Any], work: Path) -> Iterator[int]:
    """Do the pieces here, and yield the number of each once it is in a journal."""
    with contextlib.closing(account.save_notes(work, worker(list(pieces.values())))) as done:
        yield from append_pieces(work, zip(pieces, done, strict=True))


@dataclasses.dataclass(frozen=True)
class Shard:
    """Some of a job's pieces, by number, with all that another process needs to do them."""

    make_worker: MakeWorker
    pieces: Mapping[int, Any]
    work: Path  # the folder of the journals

    def select(self, numbers: Iterable[int]) -> "Shard":
        """Return the shard of these pieces alone."""
        return dataclasses.replace(self, pieces={n: self.pieces[n] for n in numbers})

    def run(self, runtime: Runtime) -> None:
        """Do every piece, in a process that has nothing else to do."""
        from segscore.kernels.backends import guard_memory

        with log_to_stderr(), limit_threads(runtime.threads), guard_memory(runtime.device):
            worker = self.make_worker(dataclasses.replace(runtime, progress=False))
            list(do_pieces(worker, self.pieces, self.work))


class Processes:
    """A cluster of one machine. Its processes start with the first shards that are submitted.

    Args:
        shares: The device and threads of each process.
        fork: Whether the processes are forks, or fresh interpreters.
        inherited: A worker that forks use in place of making their own.
    """

    def __init__(
        self, shares: Sequence[Runtime], fork: bool, inherited: Worker | None = None
    ) -> None:
        self.shares = shares
        self._fork = fork
        self._inherited = inherited
        self._pool: Pool[Any, Any] | None = None
        self._running: dict[Future[Any], int] = {}

    def submit(self, shards: Mapping[int, Shard]) -> None:
        self._pool = self._pool or self._open_pool()
        for index, shard in shards.items():
            task = (shard.pieces, shard.work) if self._inherited else shard
            self._running[self._pool.submit(task, worker=index)] = index

    def poll(self) -> dict[int, str]:
        ended = {}
        for future in wait(self._running, _WAKE_SECONDS, FIRST_COMPLETED).done:
            index = self._running.pop(future)
            try:
                future.result()
                ended[index] = "its journal is incomplete"
            except WorkerLost as lost:
                ended[index] = lost.args[0]
        return ended

    def close(self) -> None:
        if self._pool:
            self._pool.close()
        self._pool = None
        self._running = {}

    def _open_pool(self) -> Pool[Any, Any]:
        if worker := self._inherited:
            return Pool([lambda task: list(do_pieces(worker, *task))] * len(self.shares))
        works = [functools.partial(Shard.run, runtime=share) for share in self.shares]
        threads = max(share.threads for share in self.shares)
        return Pool(works, environment=None if self._fork else make_thread_variables(threads))
