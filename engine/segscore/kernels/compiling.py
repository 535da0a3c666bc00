"""How CPU kernels are compiled: by Numba, once for each install, and loaded from disk after that.

Numba's cache watches only a kernel's own file, and outlives an upgrade. Ours also watches the files
of the kernels that it may call.
"""

import contextlib
import functools
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from numba.core.caching import FunctionCache, NullCache
from numba.core.dispatcher import Dispatcher

from segscore.kernels.dispatchers import Kernel

# `_QuickCache` and `Kernel` lean on Numba's internals, so later versions go without them.
_LAST_TRIED = (0, 68)
_LONGEST_WAIT = 30  # seconds, for another process to compile a kernel


class _QuickCache(FunctionCache):
    """Loads machine code without importing the compiler, which takes half a second."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        from numba.core.runtime import rtsys

        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)


@functools.cache
def _sources(name: str) -> frozenset[int]:
    """Checksums of this module's file and, through its imports, of every module of kernels."""
    module = sys.modules[name]
    found = {zlib.crc32(Path(module.__file__ or "").read_bytes())}
    for value in list(vars(module).values()):
        home = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "")
        if home != name and str(home).startswith("segscore.") and _has_kernels(home):
            found |= _sources(home)
    return frozenset(found)


@functools.cache
def _has_kernels(name: str) -> bool:
    values = vars(sys.modules[name]).values()
    return any(isinstance(value, Dispatcher) or value is intrinsic for value in values)


class _LateCache:
    """Opened at a kernel's first call. Opening tries the disk, and a job calls few kernels."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._checksums = function, sorted(_sources(function.__module__))
        self._turn = contextlib.ExitStack()

    @functools.cached_property
    def _opened(self) -> Any:
        kind = _QuickCache if numba.version_info.short <= _LAST_TRIED else FunctionCache
        try:
            cache = kind(self._function)
        except RuntimeError:  # no folder can be written: compile every time
            return NullCache()
        # An index of another version is ignored unread, whatever classes it names.
        with contextlib.suppress(AttributeError):
            cache._cache_file._version = (cache._cache_file._version, self._checksums)
        return cache

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Of processes that miss together, one compiles, and the others wait for its result."""
        cache = self._opened
        if (found := cache.load_overload(sig, target_context)) or not cache.cache_path:
            return found
        from filelock import FileLock

        name = f"{self._function.__module__}.{self._function.__name__}.lock"
        with contextlib.suppress(OSError, NotImplementedError):  # no locks, or it has waited enough
            self._turn.enter_context(FileLock(Path(cache.cache_path, name), _LONGEST_WAIT))
        if found := cache.load_overload(sig, target_context):
            self._turn.close()
        return found

    def save_overload(self, sig: Any, compiled: Any) -> None:
        with self._turn:
            self._opened.save_overload(sig, compiled)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._opened, name)


def _compiler(**options: Any) -> Callable[..., Any]:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}  # no C caller

    def decorate(function: Callable[..., Any]) -> Any:
        tried = numba.version_info.short == _LAST_TRIED
        compiled: Any = Kernel(function, options) if tried else numba.njit(**options)(function)
        compiled._cache = _LateCache(function)
        return compiled

    return decorate


kernel = _compiler()
# For hot loops that allocate nothing: passing an array then costs no atomic reference count.
bare_kernel = _compiler(_nrt=False)
# A bare kernel for dot products: sums may be reordered to fill vectors, the same way on every run.
reassociated_kernel = _compiler(_nrt=False, fastmath={"reassoc", "contract"})
# A bare kernel that is always inlined, by LLVM: Numba's own inlining is slow to compile.
merged_kernel = _compiler(_nrt=False, forceinline=True)
# Untyped, since a checker would count the typing context as one of an intrinsic's arguments.
intrinsic: Any = numba.extending.intrinsic
