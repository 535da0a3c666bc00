"""Python on the host's other cores, beside a process that drives a GPU or merges results.

This is no second executor: nothing is journalled or run again. It only takes Python out from under
one interpreter's lock. A fork inherits its function and all that it refers to, but not CUDA.
"""

import collections
import contextlib
import gc
import mmap
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import warnings
import weakref
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from typing import Any, Generic, Self, TypeVar

import numpy as np

from segscore.formats import account
from segscore.runtime.messages import GO_ON

Task = TypeVar("Task")
Result = TypeVar("Result")

_LEAST_TASKS = 4  # for each fork; with fewer, starting it takes longer than they do
_SLOT_BYTES = 2**25  # pages are taken only when they are written
_LEAST_SHARED = 2**14  # bytes; a smaller array goes through the pipe

_inherited: Any = None  # in a fork: its function, and the slots


def may_fork() -> bool:
    main = threading.current_thread() is threading.main_thread()
    return sys.platform == "linux" and main and not multiprocessing.current_process().daemon


class Forks(Generic[Task, Result]):
    """`work` in up to `most` forks; in threads if so few `tasks` are to come, or forks are unsafe.

    With `slots`, the large arrays of that many results at a time come back through shared memory,
    without a copy. A slot is free again once nothing refers to its arrays.
    """

    def __init__(
        self, work: Callable[[Task], Result], most: int, tasks: int, slots: int = 0
    ) -> None:
        count = min(most, tasks // _LEAST_TASKS)
        self._work, self._forked, self._ahead = work, count > 1 and may_fork(), 2 * most
        self._slots = [mmap.mmap(-1, _SLOT_BYTES) for _ in range(slots if self._forked else 0)]
        self._free = list(range(len(self._slots)))
        self._pool: Executor = ThreadPoolExecutor(most)
        if self._forked:
            from concurrent.futures import ProcessPoolExecutor

            context = multiprocessing.get_context("fork")
            self._pool = ProcessPoolExecutor(count, context, _begin, (work, self._slots))
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                self._pool.submit(int)  # which forks. Python warns of threads; ours hold no lock

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def start(self, tasks: Iterable[Task]) -> Iterator[Result]:
        """Hand out all the tasks now. Their results come in order."""
        pending = collections.deque(map(self._submit, tasks))
        return (self._result(*pending.popleft()) for _ in range(len(pending)))

    def map(self, tasks: Iterable[Task]) -> Iterator[Result]:
        """For plain Python, which threads would not speed up. Few results wait to be taken."""
        if not self._forked:
            yield from map(self._work, tasks)
            return
        pending: collections.deque[tuple[Future[Any], int | None]] = collections.deque()
        for task in tasks:
            pending.append(self._submit(task))
            if len(pending) > self._ahead:
                yield self._result(*pending.popleft())
        while pending:
            yield self._result(*pending.popleft())

    def _submit(self, task: Task) -> tuple[Future[Any], int | None]:
        if not self._forked:
            return self._pool.submit(self._work, task), None
        slot = self._free.pop() if self._free else None
        with _unbroken():  # the pool's own pickler would move tensors into shared memory
            return self._pool.submit(_do, pickle.dumps(task, 5), slot), slot

    def _result(self, future: Future[Any], slot: int | None) -> Result:
        if not self._forked:
            return future.result()
        with _unbroken():
            data, spans, read = future.result()
        account.add(read)
        if slot is None:
            return pickle.loads(data)
        memory = np.frombuffer(self._slots[slot], np.uint8)
        weakref.finalize(memory, self._free.append, slot)
        return pickle.loads(data, buffers=[memory[start:end] for start, end in spans])


@contextlib.contextmanager
def meanwhile(work: Callable[[], None], niceness: int = 0) -> Iterator[None]:
    """A fork does `work`, which only saves time. It is dropped if it fails or ends too late."""

    def quietly() -> None:
        _begin()
        os.nice(niceness)
        with contextlib.suppress(Exception):
            work()

    if not may_fork():
        yield
        return
    fork = multiprocessing.get_context("fork").Process(target=quietly, daemon=True)
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        fork.start()
    try:
        yield
    finally:
        fork.kill()
        fork.join()


@contextlib.contextmanager
def _unbroken() -> Iterator[None]:
    try:
        yield
    except BrokenExecutor:
        raise OSError(f"a process was killed. Finished work is kept. {GO_ON}") from None


def _begin(*inherited: Any) -> None:
    import torch

    global _inherited
    _inherited = inherited
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C for all
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    gc.freeze()  # a collection would copy every inherited object, and might free a GPU's tensor
    torch.set_num_threads(1)  # its pool does not survive a fork

    def follow_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent
        parent.join()  # even if by kill -9
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


def _do(task: bytes, slot: int | None) -> tuple[bytes, list[tuple[int, int]], account.Account]:
    """The pickled result, where in the slot its large arrays are, and what it read."""
    work, slots = _inherited
    spans: list[tuple[int, int]] = []

    def in_pipe(buffer: pickle.PickleBuffer) -> bool:
        raw, start = buffer.raw(), -(-spans[-1][1] // 64) * 64 if spans else 0
        if slot is None or not _LEAST_SHARED <= len(raw) <= _SLOT_BYTES - start:
            return True
        slots[slot][start : start + len(raw)] = raw
        spans.append((start, start + len(raw)))
        return False

    with account.keep_account() as read:
        result = work(pickle.loads(task))
    return pickle.dumps(result, 5, buffer_callback=in_pipe), spans, read
