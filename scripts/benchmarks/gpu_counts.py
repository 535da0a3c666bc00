"""What Triton kernels would do on a GPU, counted in the interpreter or in their machine code."""

import collections
import contextlib
import functools
import itertools
import re
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
import triton
from simulation import _place, _tensors
from torch.utils._python_dispatch import TorchDispatchMode
from triton.runtime import interpreter

SECTOR, WARP = 32, 32  # bytes, and lanes
# Instructions that a warp spends on a block-wide step, beyond one for each of its lanes' values.
_REDUCTION, _SCAN, _HISTOGRAM = 25, 40, 100


@dataclass
class Work:
    """Of all the launches of one kernel."""

    launches: int = 0
    instructions: float = 0  # of warps
    sectors: int = 0  # asked of the second-level cache, if the first never had them
    accesses: int = 0  # block-wide loads and atomics, each of which may have to be waited for
    barriers: int = 0  # with reductions and scans, which hold one
    # For each of its arguments: the words read, and the bytes of device memory moved if every
    # sector is fetched once and written back once in each frame, or else in each launch.
    reads: collections.Counter[str] = field(default_factory=collections.Counter)
    memory: collections.Counter[str] = field(default_factory=collections.Counter)


def _named(name: str, value: Any) -> list[tuple[int, str]]:
    if hasattr(value, "_fields"):
        pairs = zip(value._fields, value, strict=True)
        return [each for key, part in pairs for each in _named(f"{name}.{key}", part)]
    return [(value.data_ptr(), name)] if torch.is_tensor(value) else []


class _Counter:
    def __init__(self) -> None:
        self.works: dict[str, Work] = collections.defaultdict(Work)
        self._read: list[np.ndarray] = []
        self._written: list[np.ndarray] = []

    def launch(self, executor: Any, *args: Any, num_warps: int = 4, **_: Any) -> None:
        self.settle()
        self._work, self._warps = self.works[executor.fn.__name__], num_warps
        self._work.launches += 1
        named = itertools.chain(*map(_named, executor.arg_names, args))
        starts, self._names = zip(*sorted(named), strict=True)
        self._starts = np.array(starts)

    def compute(self, *operands: Any) -> None:
        """Every warp computes a scalar, and a 64-bit value takes two instructions."""
        data = operands[0].data
        self._work.instructions += max(data.size / WARP, self._warps) * (1 + data.itemsize // 8)

    def combine(self, instructions: int, values: Any) -> None:
        self._work.instructions += getattr(values, "handle", values).data.size / WARP
        self._work.instructions += instructions * self._warps
        self._work.barriers += 1

    def barrier(self) -> None:
        self._work.instructions += self._warps
        self._work.barriers += 1

    def touch(self, pointers: Any, mask: Any, reads: bool, writes: bool) -> None:
        work, data = self._work, pointers.data
        work.instructions += max(data.size / WARP, self._warps)
        if not len(lanes := np.flatnonzero(np.broadcast_to(mask.data, data.shape))):
            return
        sectors = (data.ravel()[lanes] // SECTOR).astype(np.int64)
        work.sectors += len(np.unique(sectors << 12 | lanes // WARP))
        if reads:
            name = self._names[self._starts.searchsorted(int(data.flat[lanes[0]]), "right") - 1]
            work.reads[name] += len(lanes)
            work.accesses += 1
            self._read.append(sectors)
        if writes:
            self._written.append(sectors)

    def settle(self) -> None:
        """From here on, the caches hold nothing."""
        for sectors in filter(None, (self._read, self._written)):
            last_bytes = np.unique(np.concatenate(sectors)) * SECTOR + SECTOR - 1
            counts = np.bincount(self._starts.searchsorted(last_bytes, "right") - 1)
            for name, count in zip(self._names, counts.tolist(), strict=False):
                self._work.memory[name] += SECTOR * count
            sectors.clear()


@contextlib.contextmanager
def counted(frame: str) -> Iterator[dict[str, Work]]:
    """The work of each kernel launched inside. Each call of the function `frame` begins one."""
    counter, builder = _Counter(), interpreter.interpreter_builder
    watchers: list[tuple[Any, str, Callable[..., Any]]] = [
        (interpreter.GridExecutor, "__call__", counter.launch),
        (interpreter.InterpretedFunction, "__call__",
         lambda called, *_, **__: called.__name__ == frame and counter.settle()),
        (interpreter.ReduceOps, "apply_impl", lambda _, v: counter.combine(_REDUCTION, v[0])),
        (interpreter.ScanOps, "apply_impl", lambda _, v: counter.combine(_SCAN, v[0])),
        (builder, "create_histogram", lambda values, *_: counter.combine(_HISTOGRAM, values)),
        (builder, "create_barrier", counter.barrier),
        (builder, "create_masked_load", lambda p, mask, *_: counter.touch(p, mask, True, False)),
        (builder, "create_masked_store", lambda p, _, m, *__: counter.touch(p, m, False, True)),
        (builder, "create_atomic_rmw", lambda _, p, __, m, *___: counter.touch(p, m, True, True)),
    ]  # fmt: skip
    steps = ("binary_op", "unary_op", "ternary_op", "cast_impl", "create_addptr")
    watchers += [(builder, name, counter.compute) for name in steps]

    def watched(original: Any, watcher: Any) -> Any:
        @functools.wraps(original)
        def call(*args: Any, **options: Any) -> Any:
            watcher(*args, **options)
            return original(*args, **options)

        return call

    with contextlib.ExitStack() as patches:
        for owner, name, watcher in watchers:
            replacement = watched(getattr(owner, name), watcher)
            patches.enter_context(mock.patch.object(owner, name, replacement))
        yield counter.works
    counter.settle()


class TensorWork(TorchDispatchMode):
    """PyTorch's operations on the simulated GPU. Each reads and writes all its tensors once."""

    launches = flops = memory = 0

    def __torch_dispatch__(self, operation: Any, _: Any, args: Any = (), named: Any = None) -> Any:
        result, name = operation(*args, **named or {}), operation.overloadpacket.__name__
        with torch._C.DisableTorchFunction():
            given, made = _tensors(args), _tensors(result)
            if operation.is_view or "empty" in name or all(_place(t).type == "cpu" for t in given):
                return result
            self.launches += 1
            self.memory += sum(min(t.nbytes, t.untyped_storage().nbytes()) for t in given + made)
            if name in ("mm", "addmm", "bmm"):
                self.flops += 2 * result.numel() * given[-1].shape[-2]
        return result


class Code(NamedTuple):
    """What one thread runs of a kernel's machine code, in one turn of a loop."""

    instructions: int
    loads: int  # from global memory
    shared: int  # loads and stores


def loops(cubin: bytes) -> list[Code]:
    """The code outside all loops, then that in one loop but no further one, and so on inward."""
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(cubin)
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "-sass", file.name]
        listing = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    lines = re.findall(r"/\*([0-9a-f]{4,})\*/\s+(?:@\S+ )?(\w+)([^;]*);", listing)
    code = [(int(at, 16), name, rest) for at, name, rest in lines if name != "NOP"]
    jumps = [(int(rest.split("0x")[-1], 16), at) for at, name, rest in code if name == "BRA"]
    depths: dict[int, list[str]] = collections.defaultdict(list)
    for at, name, _ in code:
        depths[sum(first <= at <= last > first for first, last in jumps)].append(name)
    return [
        Code(len(names), names.count("LDG"), names.count("LDS") + names.count("STS"))
        for _, names in sorted(depths.items())
    ]
