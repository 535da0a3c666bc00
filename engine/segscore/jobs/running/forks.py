"""Shards as forked copies of this process, which share its model and graph.

Python takes a quarter of a short utterance's time, and threads cannot divide that part.
"""

import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Mapping
from typing import NoReturn

from segscore.jobs.running.shards import Shard, ending, exit_with_parent
from segscore.kernels.backends import pick_backend, pick_device, thread_count
from segscore.settings.runtime import Runtime

# For each core; with less, threads share the work more evenly.
_LEAST_PIECES, _LEAST_SIZE = 3, 100


def fork_count(runtime: Runtime, pieces: int, size: int) -> int:
    """How many forks should do this much work; 1 if threads should."""
    cores = thread_count(runtime.threads)
    safe = sys.platform == "linux" and threading.current_thread() is threading.main_thread()
    enough = pieces >= _LEAST_PIECES * cores and size >= _LEAST_SIZE * cores
    on_host = pick_backend(runtime.backend, pick_device(runtime.device)) == "numba"
    return cores if safe and enough and on_host else 1


class Forks:
    """A `Cluster`. `runtime` has one thread, since no pool of threads survives a fork."""

    poll_seconds = 0.005

    def __init__(self, runtime: Runtime) -> None:
        self._runtime, self._lifeline = runtime, os.pipe()
        self._running: dict[int, tuple[int, int]] = {}  # process id, and the pipe of its answer

    def submit(self, shards: Mapping[int, Shard]) -> None:
        for index, shard in shards.items():
            reading, writing = os.pipe()
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                if not (process := os.fork()):
                    self._serve(shard, writing)
            os.close(writing)
            self._running[index] = process, reading

    def ended(self) -> dict[int, str]:
        ended = {}
        for index, (process, reading) in list(self._running.items()):
            gone, status = os.waitpid(process, os.WNOHANG)
            if gone:
                del self._running[index]
                with open(reading, "rb") as answer:
                    if status == 0 and (error := pickle.load(answer)):
                        raise error
                ended[index] = ending(os.waitstatus_to_exitcode(status))
        return ended

    def close(self) -> None:
        for process, reading in self._running.values():
            os.kill(process, signal.SIGKILL)
            os.waitpid(process, 0)
            os.close(reading)
        for end in self._lifeline:
            os.close(end)

    def _serve(self, shard: Shard, answer: int) -> NoReturn:
        try:
            signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C for all
            os.close(self._lifeline[1])
            exit_with_parent(self._lifeline[0])
            error: Exception | None = None
            try:
                for _ in shard.run(self._runtime):
                    pass
            except Exception as raised:
                error = raised
            os.write(answer, pickle.dumps(error))
            os._exit(0)
        finally:
            os._exit(1)  # never return into the parent's code
