"""Compile the Triton kernels that some code launches for real GPUs, without having one.

Launches are recorded in the test's process. Another process, outside the interpreter, gives the
same arguments to Triton's own launcher, so each kernel is specialised just as it is for a user.

If OLDEST_TRITON names a folder with the oldest Triton that we admit, as it does in CI, that one
compiles for the oldest architecture. So both ends of the range are tried, for the price of one.
"""

import contextlib
import importlib
import os
import pickle
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import torch

ARCHITECTURES = (80, 90, 100)


class Cubin(NamedTuple):
    kernel: str
    architecture: int
    triton: str  # the version that compiled it
    constants: dict
    registers: int
    spilled: int  # bytes of stack and local memory
    shared: int  # bytes
    ptx: str


class Launch(NamedTuple):
    module: str
    kernel: str
    arguments: tuple  # with a `_Pointer` for each tensor
    options: tuple  # pairs of a name and a value


class _Pointer(NamedTuple):
    """A tensor's size, and all that a kernel is specialised on."""

    dtype: torch.dtype
    misalignment: int
    size: int


def _mapped(value, convert):
    if isinstance(value, tuple) and not isinstance(value, _Pointer):
        items = [_mapped(item, convert) for item in value]
        return type(value)(*items) if hasattr(value, "_fields") else tuple(items)
    return convert(value)


@contextlib.contextmanager
def recorded_launches(run=False):
    """A list of the launches made in the block. Without `run` the kernels are not executed."""
    from triton.runtime import KernelInterface

    launches, original = [], KernelInterface.__getitem__

    def describe(value):
        if not torch.is_tensor(value):
            return value
        return _Pointer(value.dtype, value.data_ptr() % 16, value.numel())

    def with_grid(kernel, grid):
        def launch(*args, **options):
            described = _mapped((args, tuple(options.items())), describe)
            launches.append(Launch(kernel.fn.__module__, kernel.fn.__name__, *described))
            if run:
                original(kernel, grid)(*args, **options)

        return launch

    with mock.patch.object(KernelInterface, "__getitem__", with_grid):
        yield launches


def compile_launches(launches):
    """One `Cubin` for each architecture and each distinct compilation that the launches need."""
    oldest = os.environ.get("OLDEST_TRITON")
    if not oldest:
        return compile_for(launches, ARCHITECTURES)
    early = compile_for(launches, ARCHITECTURES[:1], [oldest])
    late = compile_for(launches, ARCHITECTURES[1:])
    assert early[0].triton != late[0].triton, f"{oldest} holds no other Triton"
    return early + late


def compile_for(launches, architectures, first_paths=()):
    """Compile in a process that looks for Triton in `first_paths` before the usual places."""
    with tempfile.TemporaryDirectory() as folder:
        exchange = Path(folder, "exchange")
        exchange.write_bytes(pickle.dumps((launches, architectures)))
        command = [sys.executable, "-c", "import cubins; cubins._compile()", exchange]
        paths = os.pathsep.join([*first_paths, str(Path(__file__).parent), *sys.path])
        variables = {**os.environ, "TRITON_INTERPRET": "0", "PYTHONPATH": paths}
        variables["TRITON_DISABLE_LINE_INFO"] = "1"  # which is quicker, and the same code
        done = subprocess.run(command, env=variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr[-6000:]
        return pickle.loads(exchange.read_bytes())


def assert_fit_for_gpus(cubins):
    """No spill, no TF32 or other tensor-core product, and shared memory that any GPU has.

    Registers are budgeted for Triton 3.8. Earlier versions may spill a few words.
    """
    assert {cubin.architecture for cubin in cubins} == set(ARCHITECTURES)
    for cubin in cubins:
        version = tuple(map(int, cubin.triton.split(".")[:2]))
        assert cubin.spilled <= (0 if version >= (3, 8) else 64), cubin[:-1]
        assert cubin.shared <= 48 * 1024, cubin[:-1]
        assert not re.search(r"\.tf32|\b(wg)?mma\.", cubin.ptx), cubin[:-1]


def _compile():
    import triton
    from triton.backends.compiler import GPUTarget

    def restore(value):
        if not isinstance(value, _Pointer):
            return value
        return torch.empty(32, dtype=value.dtype)[value.misalignment // value.dtype.itemsize :]

    exchange, cubins = Path(sys.argv[1]), {}
    launches, architectures = pickle.loads(exchange.read_bytes())
    for architecture in architectures:
        triton.runtime.driver.set_active(
            SimpleNamespace(
                get_current_device=lambda a=architecture: a,
                get_current_stream=lambda _: 0,
                get_current_target=lambda a=architecture: GPUTarget("cuda", a, 32),
            )
        )
        for module, name, *described in launches:
            args, options = _mapped(tuple(described), restore)
            kernel = getattr(importlib.import_module(module), name)
            compiled = kernel.warmup(*args, grid=(1,), **dict(options))
            if compiled.hash in cubins:
                continue
            file = exchange.with_suffix(".cubin")
            file.write_bytes(compiled.asm["cubin"])
            command = [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file]
            usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
            used = {key: int(n) for key, n in re.findall(r"(REG|STACK|LOCAL):(\d+)", usage)}
            cubins[compiled.hash] = Cubin(
                name,
                architecture,
                triton.__version__,
                {kernel.arg_names[at[0]]: v for at, v in compiled.src.constants.items()},
                used["REG"],
                used["STACK"] + used["LOCAL"],
                compiled.metadata.shared,
                compiled.asm["ptx"],
            )
    exchange.write_bytes(pickle.dumps(list(cubins.values())))
