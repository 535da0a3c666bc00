"""How one process spreads its work: over threads on a CPU, in batches on a GPU."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
import torch

from segscore.kernels.backends import (
    full_precision,
    is_out_of_memory,
    pick_device,
    thread_count,
    upload,
)
from segscore.kernels.guard import pick_backend
from segscore.kernels.trials import OPERATIONS
from segscore.settings.runtime import Runtime

Item = TypeVar("Item")
Result = TypeVar("Result")


class Machine:
    """A `Runtime`, resolved against the hardware that is here."""

    def __init__(self, runtime: Runtime) -> None:
        self.runtime, self.device = runtime, pick_device(runtime.device)
        self.backend = pick_backend(runtime.backend, self.device, OPERATIONS)
        self.threads = thread_count(runtime.threads)
        self.on_host = self.device.type == "cpu"
        self._pool = ThreadPoolExecutor(self.threads)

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

    def ahead(self, work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        """Like `map`, but it returns at once while the threads go on."""
        return self._pool.map(work, items)

    def upload(self, array: np.ndarray | torch.Tensor) -> torch.Tensor:
        """A host array on the device, by a pinned copy that the host does not wait for."""
        return upload(array, self.device)

    def memory(self) -> float:
        """The bytes that one batch may use."""
        if self.runtime.memory_mb:
            return self.runtime.memory_mb * 2**20
        if self.device.type != "cuda":
            return 512 * 2**20
        idle = torch.cuda.memory_reserved(self.device) - torch.cuda.memory_allocated(self.device)
        return (torch.cuda.mem_get_info(self.device)[0] + idle) / 2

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
                    raise MemoryError(f"{self.device} has too little free memory for one utterance")
        return [results[i] for i in range(len(items))]
