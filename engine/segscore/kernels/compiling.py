"""How CPU kernels are declared. Numba compiles each once for an install, and caches it on disk."""

import functools
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted
from numpy.typing import NDArray

# A kernel's arrays are C-contiguous. Its docstring gives their shapes, or their record does.
Bool = NDArray[np.bool_]
F32 = NDArray[np.float32]
F64 = NDArray[np.float64]
I32 = NDArray[np.int32]
I64 = NDArray[np.int64]
U32 = NDArray[np.uint32]


@functools.cache
def _hash_sources(name: str) -> frozenset[int]:
    """Checksums of this module's file and, through its imports, of every module of kernels."""
    module = sys.modules[name]
    found = {zlib.crc32(Path(module.__file__ or "").read_bytes())}
    package = name.partition(".")[0]
    for value in list(vars(module).values()):
        home = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "")
        if home != name and str(home).startswith(f"{package}.") and _has_kernels(home):
            found |= _hash_sources(home)
    return frozenset(found)


@functools.cache
def _has_kernels(name: str) -> bool:
    return any(is_jitted(value) or value is intrinsic for value in vars(sys.modules[name]).values())


def _make_decorator(**options: Any) -> Callable[..., Any]:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}  # no C caller

    def decorate(function: Callable[..., Any]) -> Any:
        # Numba's cache watches only a kernel's own file, but is filed under the kernel's name. So
        # the name carries the checksums of the files whose kernels it may inline.
        function.__qualname__ += f"_{sum(_hash_sources(function.__module__)):x}"
        if numba.version_info.short == (0, 68):
            from segscore.kernels.dispatchers import Kernel

            return Kernel(function, options)
        try:
            return numba.njit(function, cache=True, **options)
        except RuntimeError:  # no folder can be written: compile every time
            return numba.njit(function, **options)

    return decorate


kernel = _make_decorator()
# For hot loops that allocate nothing: passing an array then costs no atomic reference count.
bare_kernel = _make_decorator(_nrt=False)
# A bare kernel for dot products: sums may be reordered to fill vectors, the same way on every run.
reassociated_kernel = _make_decorator(_nrt=False, fastmath={"reassoc", "contract"})
# A bare kernel that is always inlined, by LLVM: Numba's own inlining is slow to compile.
merged_kernel = _make_decorator(_nrt=False, forceinline=True)
# Untyped, since a checker would count the typing context as one of an intrinsic's arguments.
intrinsic: Any = numba.extending.intrinsic
