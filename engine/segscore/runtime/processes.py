"""Shards in processes of this machine: forks, which may inherit a worker, or fresh interpreters.

`multiprocessing` starts the forks. loky starts the others, since it does not run the caller's
script again. Their pools are not used: one death breaks a whole pool, a pool cannot give each
process its own GPU, and its processes outlive a parent that is killed.
"""

import contextlib
import dataclasses
import gc
import multiprocessing
import os
import pickle
import queue
import signal
import threading
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any

from segscore.errors import InputError
from segscore.formats import account
from segscore.runtime.journal import append_pieces
from segscore.runtime.messages import logging_to_stderr
from segscore.runtime.resources import limit_threads, pool_variables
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
    make_worker: MakeWorker
    pieces: Mapping[int, Any]
    work: Path

    def part(self, numbers: Iterable[int]) -> "Shard":
        return dataclasses.replace(self, pieces={n: self.pieces[n] for n in numbers})

    def __call__(self, runtime: Runtime) -> Exception | None:
        """In a process of its own. Returns an error that running again would not mend."""
        from segscore.kernels.backends import GpuFull, using

        try:
            with logging_to_stderr(), limit_threads(runtime.threads), using(runtime.device):
                worker = self.make_worker(dataclasses.replace(runtime, progress=False))
                list(do_pieces(worker, self.pieces, self.work))
        except (InputError, OSError, GpuFull) as error:
            return error
        return None


class Processes:
    """A process for each share of the machine. Each takes the next shard when it is free."""

    def __init__(
        self, shares: Sequence[Runtime], fork: bool, inherited: Worker | None = None
    ) -> None:
        self.shares, self._fork, self._inherited = shares, fork, inherited
        self._waiting: dict[int, Shard] = {}
        self._live: dict[int, tuple[Any, Connection]] = {}  # by share
        self._busy: dict[int, int] = {}  # a share, and its shard

    def submit(self, shards: Mapping[int, Shard]) -> None:
        self._waiting |= shards
        free = [share for share in range(len(self.shares)) if share not in self._busy]
        turns = list(zip(free, self._waiting, strict=False))
        for share in [share for share, _ in turns if share not in self._live]:
            self._live[share] = self._start(self.shares[share])
        for share, index in turns:
            self._busy[share], shard = index, self._waiting.pop(index)
            task = (shard.pieces, shard.work) if self._inherited else shard
            # Not `send`, whose pickler would move tensors into shared memory.
            with contextlib.suppress(ConnectionError):  # it is dead, which `ended` will see
                self._live[share][1].send_bytes(pickle.dumps(task))

    def poll(self) -> dict[int, str]:
        ended, pipes = {}, {self._live[share][1]: share for share in self._busy}
        ready = wait(list(pipes), _WAKE_SECONDS)
        for pipe in [pipe for pipe in pipes if pipe in ready]:
            index = self._busy.pop(pipes[pipe])
            try:
                error, ended[index] = pipe.recv(), "its journal is incomplete"
            except (EOFError, ConnectionError):
                (process := self._live.pop(pipes[pipe])[0]).join()
                error, status = None, process.exitcode
                ended[index] = (
                    f"killed by signal {-status}" if status < 0 else f"exit status {status}"
                )
            if error:
                raise error
        self.submit({})
        return ended

    def close(self) -> None:
        for process, pipe in self._live.values():
            process.terminate()
            pipe.close()
        while self._live:
            self._live.popitem()[1][0].join()
        self._waiting, self._busy = {}, {}

    def _start(self, runtime: Runtime) -> tuple[Any, Connection]:
        ours, theirs = multiprocessing.Pipe()
        process: Any
        if self._fork:
            context = multiprocessing.get_context("fork")
            process = context.Process(target=_serve, args=(theirs, runtime, self._inherited, ours))
        else:
            from loky.backend.process import LokyProcess

            variables = pool_variables(runtime.threads) | {"PYTHONSAFEPATH": "1"}
            process = LokyProcess(target=_serve, args=(theirs, runtime), env=variables)
        with theirs, warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            process.start()  # Python warns of forking with threads, of which ours are idle
        return process, ours


def _serve(
    pipe: Connection, runtime: Runtime, worker: Worker | None = None, far: Connection | None = None
) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C for all
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    gc.freeze()  # a collection would write to every inherited object, and so copy it
    if far:
        far.close()
    tasks: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                tasks.put(pipe.recv_bytes())
        finally:  # the parent's end has closed, even if by kill -9
            os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    while task := pickle.loads(tasks.get()):
        pipe.send(_in_fork(task, runtime, worker) if far else task(runtime))


def _in_fork(task: Any, runtime: Runtime, worker: Worker | None) -> Exception | None:
    """In a fork, any error is the parent's, as it would be with threads."""
    try:
        if not worker:
            return task(runtime)
        with limit_threads(1):  # OpenMP would wait for ever for threads that a fork lacks
            list(do_pieces(worker, *task))
    except Exception as error:
        error.add_note(traceback.format_exc())
        return error
    return None
