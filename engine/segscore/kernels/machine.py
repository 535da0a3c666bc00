"""How one process spreads its work: over threads on a CPU, in batches on a GPU."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import torch

from segscore.kernels.backends import (
    GpuFull,
    allocate_pinned,
    free_bytes,
    full_precision,
    is_out_of_memory,
    pick_device,
    thread_count,
    upload,
)
from segscore.kernels.segment_scores.trial import SEGMENT_SCORES
from segscore.kernels.semi_markov.trial import SEARCH
from segscore.settings.runtime import Runtime

Item = TypeVar("Item")
Result = TypeVar("Result")


class Machine:
    """A `Runtime`, resolved against the hardware that is here."""

    def __init__(self, runtime: Runtime) -> None:
        self.runtime, self.device = runtime, pick_device(runtime.device)
        self.scoring = SEGMENT_SCORES.backend(runtime.backend, self.device)
        self.backend = SEARCH.backend(runtime.backend, self.device)  # that of the search
        self.threads = thread_count(runtime.threads)
        self.on_host = self.device.type == "cpu"
        self._pool = ThreadPoolExecutor(self.threads)

    @functools.cached_property
    def for_search(self) -> "Machine":
        """Where frames are scored and searched: here, unless Triton has failed at both.

        The host then scores only the units that its search asks for, which is less work than
        downloading what `torch` makes of them all.
        """
        if (self.scoring, self.backend) != ("torch", "numba"):
            return self
        return Machine(dataclasses.replace(self.runtime, device="cpu"))

    @contextlib.contextmanager
    def exact(self) -> Iterator[None]:
        """Inside, a tensor operation gives the same bits whatever the threads and TF32 settings."""
        before = torch.get_num_threads()
        torch.set_num_threads(1)
        try:
            with full_precision(self.device), torch.no_grad():
                yield
        finally:
            torch.set_num_threads(before)

    def map(self, work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
        """`work` on each item, in threads that keep their scratch memory between calls."""
        with self.exact():
            if self.threads == 1 or len(items) == 1:
                return [work(item) for item in items]
            return list(self._pool.map(work, items))

    def upload(self, array: np.ndarray | torch.Tensor) -> torch.Tensor:
        """A host array on the device, by a pinned copy that the host does not wait for."""
        return upload(array, self.device)

    def pad_rows(self, rows: Sequence[np.ndarray]) -> torch.Tensor:
        """[B, N] on the device: these samples, with zeros after the shorter. Threads copy them."""
        staged = allocate_pinned((len(rows), max(map(len, rows))), self.device)
        table = staged.numpy()

        def fill(first: int) -> None:
            for row, samples in zip(table[first:], rows[first : first + 32], strict=False):
                row[: len(samples)], row[len(samples) :] = samples, 0

        self.map(fill, range(0, len(rows), 32))
        return self.upload(staged)

    def memory(self) -> float:
        """The bytes that one batch may use."""
        if self.runtime.memory_mb:
            return self.runtime.memory_mb * 2**20
        return free_bytes(self.device) / 2 if self.device.type == "cuda" else 512 * 2**20

    def in_batches(
        self,
        work: Callable[[list[Item], float], list[Result]],
        items: Sequence[Item],
        sizes: Sequence[float],
        singly: bool,
        handful: float = 0,
    ) -> list[Result]:
        """`work(batch, bytes allowed)` on batches of items of like size; results in item order.

        `sizes` are each item's bytes. With `singly`, items go one to a thread instead: the CPU
        kernels gain nothing from a batch, and lose their cache. Only short items then go together,
        up to `handful` bytes, to share the Python that surrounds them. If a GPU fills up, the batch
        is tried again with half the bytes, so `work` must be safe to repeat.
        """
        memory = self.memory()
        # Largest first, so that threads end together and a lack of memory shows at once.
        order = sorted(range(len(items)), key=lambda i: -sizes[i])
        results: dict[int, Result] = {}
        if singly:
            memory /= 1 if self.on_host or self.runtime.memory_mb else self.threads
            groups: list[list[int]] = []
            shares = 4 * self.threads if self.threads > 1 else 1
            most = self.runtime.batch_size or len(items) // shares
            room = 0.0  # of the last group, whose first item is its largest
            for i in order:
                if not groups or len(groups[-1]) >= room:
                    groups.append([])
                    room = min(most, min(handful, memory) // max(sizes[i], 1))
                groups[-1].append(i)
            found = self.map(lambda group: work([items[i] for i in group], memory), groups)
            results.update(zip(order, itertools.chain.from_iterable(found), strict=True))
        with self.exact():
            while (first := len(results)) < len(items):
                largest = max(sizes[order[first]], 1)
                room = min(self.runtime.batch_size or len(items), int(memory / largest))
                batch = order[first : first + max(room, 1)]
                batch = [i for i in batch if max(sizes[i], 1) * 2 >= largest]  # or mostly padding
                try:
                    done = work([items[i] for i in batch], memory)
                except RuntimeError as error:
                    if not is_out_of_memory(error):
                        raise
                else:
                    results.update(zip(batch, done, strict=True))
                    continue
                # Only now, outside the handler, has its traceback let go of the batch's tensors.
                torch.cuda.empty_cache()
                memory = min(memory, largest * len(batch)) / 2
                if len(batch) == 1 and memory < 2**20:
                    raise GpuFull(str(self.device))
        return [results[i] for i in range(len(items))]
