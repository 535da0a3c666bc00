"""The host's CPU time in a job on a GPU, measured on a machine that has none.

The job runs on the simulated GPU of the tests. The clock is this process's CPU time, in all its
threads. It stops during each operation on the device, and is charged for issuing it instead.

Triton's interpreter is too slow for real speech, so the CPU's search stands in for the device's,
also with the clock stopped. The device's search is still driven, on the clock, with its launches
left out.
"""

import contextlib
import ctypes
import threading
import time
from collections.abc import Iterator
from typing import Any
from unittest import mock

import numpy as np
import simulation
import torch
from triton.runtime import KernelInterface

from segscore.decoding import viterbi
from segscore.kernels.machine import Machine
from segscore.settings.runtime import Runtime

# What the host is taken to spend on a PyTorch operation that makes or changes a tensor, on one that
# gives a view, on a Triton launch, and on a byte that it downloads.
OPERATION, VIEW, LAUNCH, BYTE = 10e-6, 2e-6, 40e-6, 1e-10


class HostClock:
    def __init__(self) -> None:
        self.operations, self.launches, self.overhead = 0, 0, 0.0
        self._change, self._lock, self._thread = 0.0, threading.Lock(), threading.local()

    def seconds(self) -> float:
        return time.process_time() + self._change

    def charge(self, seconds: float) -> None:
        with self._lock:
            self._change += seconds

    @contextlib.contextmanager
    def stopped(self) -> Iterator[None]:
        """Inside, tensors are the CPU's plain ones."""
        start = time.thread_time()
        with torch._C.DisableTorchFunction():
            yield
        self.charge(start - time.thread_time())


@contextlib.contextmanager
def host_clock(repeated: bool = False) -> Iterator[tuple[HostClock, Any]]:
    """The clock, and the simulation's record. With `repeated`, equal lengths mean equal speech."""
    # As in CUDA's caching allocators, freed memory is kept: M_TRIM_THRESHOLD and M_MMAP_MAX.
    with contextlib.suppress(AttributeError, OSError):
        ctypes.CDLL(None).mallopt(-1, -1), ctypes.CDLL(None).mallopt(-4, 0)
    clock = HostClock()
    with (
        simulation.simulated_gpus(2**40, faults={}, free=12 * 2**30) as gpus,
        mock.patch.object(simulation._Rules, "__torch_function__", _charging(clock)),
        mock.patch.object(KernelInterface, "__getitem__", _launching(clock)),
        mock.patch.object(viterbi.Viterbi, "__init__", _with_twin(clock)),
        mock.patch.object(viterbi, "ViterbiBatch", _stand_in(clock, repeated)),
    ):
        clock.overhead = _overhead(clock)
        yield clock, gpus


def _charging(clock: HostClock) -> Any:
    apply, tensors = simulation._Rules.__torch_function__, simulation._tensors

    def on_gpu(tensor: torch.Tensor) -> bool:
        return simulation._place(tensor).type == "cuda"

    def charged(rules: Any, function: Any, types: Any, args: Any = (), options: Any = None) -> Any:
        start, name, options = time.thread_time(), function.__name__, options or {}
        given = tensors([*args, *options.values()])
        moves = name in ("to", "cuda", "pin_memory") or options.keys() & {"device", "pin_memory"}
        if not (moves or any(map(on_gpu, given))):
            clock.charge(start - time.thread_time() - clock.overhead)
            return function(*args, **options)
        result = apply(rules, function, types, args, options)
        made = tensors(result)
        if any(map(on_gpu, (*given, *made))):
            changes = name == "__setitem__" or (name[-1] == "_" != name[-2]) or "out" in options
            held = {id(each.untyped_storage()) for each in given}
            new = [each for each in made if id(each.untyped_storage()) not in held]
            count = len(given) if name == "pad_sequence" else int(changes or bool(new))
            cost = OPERATION * count + VIEW * (len(made) - len(new)) * (not changes)
            cost += BYTE * sum(each.nbytes for each in new if not on_gpu(each))
            clock.operations += count
            clock.charge(cost + start - time.thread_time() - clock.overhead)
        return result

    return charged


def _overhead(clock: HostClock) -> float:
    """What it costs to pass through the simulation, outside the part that can time itself."""
    tensor, least = torch.zeros(1, device="cuda"), 1.0
    for _ in range(20):
        start = clock.seconds()
        for _ in range(50):
            tensor.dim()
        least = min(least, (clock.seconds() - start) / 50)
    return least


def _with_twin(clock: HostClock) -> Any:
    begin = viterbi.Viterbi.__init__

    def both(self: Any, model: Any, machine: Machine, *more: Any, **named: Any) -> None:
        begin(self, model, machine, *more, **named)
        with clock.stopped():
            self.twin = object.__new__(viterbi.Viterbi)
            begin(self.twin, model, Machine(Runtime(device="cpu", threads=1)), *more, **named)

    return both


def _stand_in(clock: HostClock, repeated: bool) -> Any:
    real, searched = viterbi.ViterbiBatch, {}

    class StandIn:
        def __init__(self, owner: Any, tasks: list[Any], beam: float, *more: Any) -> None:
            self.tasks, self.beam, self._owner, self._more = tasks, beam, owner, more
            self._searched: dict[int, Any] = {}
            self._driven = real(owner, tasks, beam, *more)
            self._driven.scores[:] = 0  # as if every item had a path

        @property
        def scores(self) -> np.ndarray:
            return np.array(self._each("scores"))

        def paths(self) -> list[Any]:
            rows = zip(self._each("steps"), self.tasks, strict=True)
            return [steps and self._owner.path(steps, task.graph) for steps, task in rows]

        def trace_back(self) -> list[Any]:
            self._driven.trace_back()
            return self._each("traced")

        def mentions(self, *args: Any) -> list[Any]:
            self._driven.mentions(*args)
            return self._each("mentions", *args)

        def lattices(self, margin: float, _: Any) -> list[Any]:
            return self._each("lattices", margin, [0])

        def _each(self, what: str, *args: Any) -> list[Any]:
            """`what` of each task, from the CPU's search of it."""
            with clock.stopped():
                return [self._read(number, what, args) for number in range(len(self.tasks))]

        def _read(self, number: int, what: str, args: Any) -> Any:
            task = self.tasks[number]
            key = len(task.frames), self.beam
            kept = searched if repeated else self._searched
            known = kept.setdefault(key if repeated else number, {})
            if what not in known:
                search = real(self._owner.twin, [task], self.beam, *self._more)
                known["scores"], (traced,) = float(search.scores[0]), search.trace_back()
                known["traced"], known["steps"] = traced, traced and traced.steps
                if what not in known:
                    (known[what],) = getattr(search, what)(*args)
            return known[what]

    return StandIn


def _launching(clock: HostClock) -> Any:
    def launch(*_: Any, **__: Any) -> None:
        clock.launches += 1
        clock.charge(LAUNCH)

    return lambda kernel, grid: launch
