"""One shard done by forked copies of this process, which share its model and graph.

Python takes a quarter of a short utterance's time, and threads cannot divide that part.
"""

import dataclasses
import gc
import os
import pickle
import select
import signal
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import NoReturn

from segscore.kernels.backends import pick_device, thread_count
from segscore.kernels.guard import pick_backend
from segscore.kernels.trials import OPERATIONS
from segscore.runtime.shards import Shard, ending, exit_with_parent
from segscore.settings.runtime import Runtime

# For each core; with less, threads share the work more evenly.
_LEAST_PIECES, _LEAST_SIZE = 3, 100
_WAKE_MS = 200  # to move the progress bar


def fork_count(runtime: Runtime, pieces: int, size: int) -> int:
    """How many forks should do this much work; 1 if threads should."""
    cores = thread_count(runtime.threads)
    safe = sys.platform == "linux" and threading.current_thread() is threading.main_thread()
    enough = pieces >= _LEAST_PIECES * cores and size >= _LEAST_SIZE * cores
    on_host = pick_backend(runtime.backend, pick_device(runtime.device), OPERATIONS) == "numba"
    return cores if safe and enough and on_host else 1


class Forks:
    """A `Cluster` for one shard. `runtime` has one thread, since no pool survives a fork.

    A fork takes the next few pieces whenever it is free, so all end together at any speeds.
    """

    poll_seconds = 0.0  # `ended` does the waiting, and wakes as soon as a fork ends

    def __init__(self, runtime: Runtime, count: int, sizes: Sequence[int]) -> None:
        self._runtime, self._count, self._sizes = runtime, count, sizes
        self._lifeline = os.pipe()
        self._running: dict[int, int] = {}  # the pipe of each one's answer, and its process id
        self._status = 0

    def submit(self, shards: Mapping[int, Shard]) -> None:
        ((self._index, shard),), self._status = shards.items(), 0
        helpings = list(self._helpings(shard))
        with tempfile.TemporaryFile(dir=shard.work) as counter:
            for _ in range(min(self._count, len(helpings))):
                reading, writing = os.pipe()
                with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                    if not (process := os.fork()):
                        self._serve(helpings, counter.fileno(), writing)
                os.close(writing)
                self._running[reading] = process

    def ended(self) -> dict[int, str]:
        answers = select.poll()
        for reading in self._running:
            answers.register(reading, select.POLLIN)
        for reading, _ in answers.poll(_WAKE_MS):
            process = self._running.pop(reading)
            with open(reading, "rb") as pipe:
                answer = pipe.read()
            status = os.waitstatus_to_exitcode(os.waitpid(process, 0)[1])
            if status == 0 and (error := pickle.loads(answer)):
                raise error
            self._status = self._status or status
        return {} if self._running else {self._index: ending(self._status)}

    def close(self) -> None:
        for reading, process in self._running.items():
            os.kill(process, signal.SIGKILL)
            os.waitpid(process, 0)
            os.close(reading)
        for end in self._lifeline:
            os.close(end)

    def _helpings(self, shard: Shard) -> Iterator[Shard]:
        """Ever smaller parts: large ones batch well, and small ones even out the end."""
        taken, size, left = {}, 0, sum(self._sizes[number] for number in shard.pieces)
        for number in sorted(shard.pieces, key=lambda number: -self._sizes[number]):
            taken[number], size = shard.pieces[number], size + self._sizes[number]
            if 3 * self._count * size >= left:
                yield dataclasses.replace(shard, pieces=taken)
                taken, size, left = {}, 0, left - size

    def _serve(self, helpings: Sequence[Shard], counter: int, answer: int) -> NoReturn:
        try:
            signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C for all
            gc.freeze()  # a collection would write to every shared object, and so copy it
            os.close(self._lifeline[1])
            exit_with_parent(self._lifeline[0])
            error: Exception | None = None
            try:
                # Forks share a file's position: a count that needs no lock for one to die holding.
                while (turn := os.lseek(counter, 1, os.SEEK_CUR)) <= len(helpings):
                    for _ in helpings[turn - 1].run(self._runtime):
                        pass
            except Exception as raised:
                error = raised
            os.write(answer, pickle.dumps(error))
            os._exit(0)
        finally:
            os._exit(1)  # never return into the parent's code
