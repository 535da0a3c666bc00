"""The one pool of workers: the standard library's threads, each of which may drive a process.

Threads alone are enough for kernels, which release the interpreter's lock. Python code needs
processes: with threads to read and write beside a GPU, the process that drives it has five times
the work (`scripts/benchmark gpu part=decoding`), and without `slots` about half as much again.

`ProcessPoolExecutor` cannot supply those processes: one death breaks all of its workers, a task
cannot ask for the worker that has its GPU, and the workers outlive a parent that is killed.
"""

import collections
import gc
import mmap
import multiprocessing
import os
import pickle
import queue
import signal
import sys
import threading
import traceback
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from multiprocessing.connection import Connection
from typing import Any, Generic, Self, TypeVar

from segscore.formats import account
from segscore.runtime.interrupts import defer_interrupts
from segscore.runtime.messages import GO_ON
from segscore.runtime.resources import limit_threads

Task = TypeVar("Task")
Result = TypeVar("Result")

_LEAST_TASKS = 4  # for each fork; with fewer, starting it takes longer than they do
_SLOT_BYTES = 2**25  # pages are taken only when they are written
_LEAST_SHARED = 2**14  # bytes; a smaller array goes through the pipe
_ALIGNMENT = 64  # bytes


class WorkerLost(OSError):
    """A worker's process ended in the middle of a task. Its one argument says how."""

    def __str__(self) -> str:
        return f"a process was lost ({self.args[0]}). Finished work is kept. {GO_ON}"


def may_fork() -> bool:
    """Tell whether it is safe to fork here. Elsewhere, threads do the same work."""
    on_main_thread = threading.current_thread() is threading.main_thread()
    return sys.platform == "linux" and on_main_thread and may_start_processes()


def may_start_processes() -> bool:
    """Tell whether this process may have children, which a caller's own pool forbids."""
    return not multiprocessing.current_process().daemon


def open_pool(
    work: Callable[[Task], Result], most: int, tasks: int, slots: int = 0
) -> "Pool[Task, Result]":
    """Open a pool that forks only if there is enough to do.

    Args:
        work: The function that does one task. Forks inherit it and all that it refers to.
        most: The most workers.
        tasks: About how many tasks will come.
        slots: As for `Pool`.
    """
    forks = min(most, tasks // _LEAST_TASKS)
    if forks > 1 and may_fork():
        return Pool([work] * forks, slots=slots)
    return Pool([work] * most, processes=False)


class Pool(Generic[Task, Result]):
    """Workers that take tasks as they become free. Closing the pool kills their processes.

    Args:
        works: For each worker, the function that does one task.
        processes: Whether each worker has a process. Its tasks and results must then pickle.
        environment: If given, each process is a fresh interpreter with these variables added, and
            its function must pickle too. Otherwise it is a fork, which cannot use CUDA.
        slots: How many results at a time may bring their large arrays back from forks through
            shared memory. A slot is free again once nothing refers to its arrays.
    """

    def __init__(
        self,
        works: Sequence[Callable[[Task], Result]],
        *,
        processes: bool = True,
        environment: Mapping[str, str] | None = None,
        slots: int = 0,
    ) -> None:
        self._works = works
        self._has_processes = processes
        self._environment = environment
        self._slots = [mmap.mmap(-1, _SLOT_BYTES) for _ in range(slots)]
        self._free_slots = list(range(slots))
        self._idle = set(range(len(works)))
        self._live: dict[int, tuple[Any, Connection]] = {}  # each worker's process and pipe
        self._lock = threading.Lock()
        self._closed = False
        self._threads = ThreadPoolExecutor(len(works))
        try:
            for worker in range(len(works) if processes else 0):
                with defer_interrupts():
                    self._start(worker)
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def submit(self, task: Task, worker: int | None = None) -> Future[Result]:
        """Queue a task, for `worker` if that one is free when its turn comes."""
        if not self._has_processes:
            return self._threads.submit(self._works[0], task)
        return self._threads.submit(self._send, task, worker)

    def start(self, tasks: Iterable[Task]) -> Iterator[Result]:
        """Hand out all the tasks now, and return an iterator over their results, in order."""
        return self._threads.map(self._send if self._has_processes else self._works[0], tasks)

    def map(self, tasks: Iterable[Task]) -> Iterator[Result]:
        """Yield the results in order, keeping only a few tasks ahead of the reader.

        This is for Python code, which threads would not speed up, so without processes it runs
        in the caller's thread.
        """
        if not self._has_processes:
            yield from map(self._works[0], tasks)
            return
        pending: collections.deque[Future[Result]] = collections.deque()
        for task in tasks:
            pending.append(self.submit(task))
            if len(pending) > 2 * len(self._works):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()

    def close(self) -> None:
        """Drop the tasks that wait, and kill the processes."""
        with self._lock:
            self._closed = True
            for process, _ in self._live.values():
                if self._environment is None:
                    process.kill()  # a new fork may still have its parent's handler of SIGTERM
                else:
                    process.terminate()
        self._threads.shutdown(cancel_futures=True)
        for worker in list(self._live):
            self._bury(worker)

    def _start(self, worker: int) -> None:
        ours, theirs = multiprocessing.Pipe()
        arguments = (self._works[worker], theirs, self._slots)
        process: Any
        if self._environment is None:
            context = multiprocessing.get_context("fork")
            process = context.Process(target=_serve, args=(*arguments, ours))
        else:
            # Unlike multiprocessing's "spawn", loky does not run the caller's script again.
            from loky.backend.process import LokyProcess

            variables = {**self._environment, "PYTHONSAFEPATH": "1"}
            process = LokyProcess(target=_serve, args=arguments, env=variables)
        # Python warns of forking beside threads. Ours hold no lock that a worker takes.
        with theirs, warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            process.start()
        self._live[worker] = process, ours

    def _bury(self, worker: int) -> str:
        """Wait for a dying worker's process, and say how it ended."""
        process, pipe = self._live.pop(worker)
        process.join()
        pipe.close()
        status = process.exitcode
        return f"killed by signal {-status}" if status < 0 else f"exit status {status}"

    def _send(self, task: Task, worker: int | None = None) -> Result:
        """Have a free worker's process do a task. There is one, as each has its own thread."""
        with self._lock:
            if self._closed:
                raise WorkerLost("its pool was closed")
            worker = worker if worker is not None and worker in self._idle else min(self._idle)
            if worker not in self._live:
                self._start(worker)
            self._idle.remove(worker)
            slot = self._free_slots.pop() if self._free_slots else None
            pipe = self._live[worker][1]
        try:
            # Not `send`, whose pickler would move tensors into shared memory.
            pipe.send_bytes(pickle.dumps((task, slot), 5))
            answer = pipe.recv_bytes()
        except (EOFError, OSError):
            with self._lock:
                raise WorkerLost(self._bury(worker)) from None
        finally:
            self._idle.add(worker)
        return self._unpack(answer, slot)

    def _unpack(self, answer: bytes, slot: int | None) -> Result:
        error, data, spans, read = pickle.loads(answer)
        account.add(read)
        if error:
            raise error
        if slot is None:
            return pickle.loads(data)
        import numpy as np

        memory = np.frombuffer(self._slots[slot], np.uint8)
        weakref.finalize(memory, self._free_slots.append, slot)
        return pickle.loads(data, buffers=[memory[start:end] for start, end in spans])


def _serve(
    work: Callable[[Any], Any],
    pipe: Connection,
    slots: Sequence[mmap.mmap],
    parents_end: Connection | None = None,
) -> None:
    """Do each task that comes down the pipe. Only a fork is given `parents_end`."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C for all
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    gc.freeze()  # a collection would copy every inherited object, and might free a GPU's tensor
    if parents_end:
        parents_end.close()
    messages: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                messages.put(pipe.recv_bytes())
        finally:  # the parent's end has closed, even if by kill -9
            os._exit(1)

    threading.Thread(target=listen, daemon=True).start()
    # OpenMP would wait for ever for the threads that a fork lacks.
    with limit_threads(1 if parents_end else 0):
        while True:
            task, slot = pickle.loads(messages.get())
            pipe.send_bytes(_answer(work, task, None if slot is None else slots[slot]))


def _answer(work: Callable[[Any], Any], task: Any, slot: mmap.mmap | None) -> bytes:
    """Do a task. Pickle its error or result, where its arrays are in `slot`, and what it read."""
    spans: list[tuple[int, int]] = []

    def goes_in_pipe(buffer: pickle.PickleBuffer) -> bool:
        raw = buffer.raw()
        used = spans[-1][1] if spans else 0
        start = used + -used % _ALIGNMENT
        if slot is None or not _LEAST_SHARED <= len(raw) <= _SLOT_BYTES - start:
            return True
        slot[start : start + len(raw)] = raw
        spans.append((start, start + len(raw)))
        return False

    with account.keep_account() as read:
        try:
            data = pickle.dumps(work(task), 5, buffer_callback=goes_in_pipe)
        except Exception as error:
            error.add_note(traceback.format_exc())
            return pickle.dumps((error, b"", [], read))
    return pickle.dumps((None, data, spans, read))
