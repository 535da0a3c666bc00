"""A shard, and shards as processes of this machine. Run as a module, this is such a process."""

import dataclasses
import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, TypeVar

from segscore.errors import InputError
from segscore.runtime.journal import append_pieces
from segscore.runtime.messages import logging_to_stderr
from segscore.runtime.resources import bounded_threads, pool_variables
from segscore.settings.runtime import Runtime

Piece = TypeVar("Piece")
Worker = Callable[[Sequence[Piece], Runtime], Iterator[bytes]]


class ShardError(OSError):
    """A shard that could not be finished. What the others did is kept for the next attempt."""


@dataclass(frozen=True)
class Shard:
    worker: Worker[Any]
    pieces: Mapping[int, Any]
    work: Path

    def run(self, runtime: Runtime) -> Iterator[int]:
        """Do the pieces here, and yield the number of each once it is in a journal."""
        payloads = self.worker(list(self.pieces.values()), runtime)
        return append_pieces(self.work, zip(self.pieces, payloads, strict=True))

    def __call__(self, runtime: Runtime) -> InputError | OSError | None:
        """In a process of its own. Returns an error that running again would not mend."""
        try:
            with logging_to_stderr(), bounded_threads(runtime.threads):
                for _ in self.run(dataclasses.replace(runtime, progress=False)):
                    pass
        except (InputError, OSError) as error:
            return error
        return None


class Cluster(Protocol):
    poll_seconds: float

    def submit(self, shards: Mapping[int, Shard]) -> None: ...

    def ended(self) -> dict[int, str]:
        """How each shard ended, for those that have since the last call."""

    def close(self) -> None:
        """Stop whatever still runs."""


class Processes:
    """One process at a time for each share of the machine; other shards wait their turn."""

    poll_seconds = 0.05

    def __init__(self, shares: Sequence[Runtime]) -> None:
        self._free = list(shares)
        self._waiting: dict[int, Shard] = {}
        self._running: dict[int, tuple[subprocess.Popen[bytes], Runtime]] = {}

    def submit(self, shards: Mapping[int, Shard]) -> None:
        self._waiting |= shards
        while self._waiting and self._free:
            index, runtime = next(iter(self._waiting)), self._free.pop(0)
            paths = {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
            process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | pool_variables(runtime.threads) | paths,
            )
            self._running[index] = process, runtime
            # Pickled twice, so that the child has read it all before it spends time on imports.
            task = pickle.dumps(pickle.dumps((self._waiting.pop(index), runtime)))
            assert process.stdin
            with suppress(BrokenPipeError):  # it died at once, which `ended` will see
                process.stdin.write(task)
                process.stdin.flush()

    def ended(self) -> dict[int, str]:
        ended = {}
        for index, (process, runtime) in list(self._running.items()):
            if (status := process.poll()) is None:
                continue
            del self._running[index]
            self._free.append(runtime)
            answer = _close(process)
            if status == 0 and (error := pickle.loads(answer)):
                raise error
            ended[index] = ending(status)
        self.submit({})
        return ended

    def close(self) -> None:
        for process, _ in self._running.values():
            process.kill()
            _close(process)


def _close(process: subprocess.Popen[bytes]) -> bytes:
    assert process.stdin and process.stdout
    with suppress(BrokenPipeError):
        process.stdin.close()
    with process:
        return process.stdout.read()


def ending(status: int) -> str:
    return f"killed by signal {-status}" if status < 0 else f"exit status {status}"


def exit_with_parent(pipe: int) -> None:
    def watch() -> None:
        os.read(pipe, 1)  # returns when the parent's end closes, even by kill -9
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C for all
    answer = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    try:
        task = pickle.load(sys.stdin.buffer)
    except (EOFError, pickle.UnpicklingError):
        os._exit(1)
    exit_with_parent(0)
    shard, runtime = pickle.loads(task)
    pickle.dump(shard(runtime), answer)
    answer.flush()
    os._exit(0)


if __name__ == "__main__":
    _serve()
