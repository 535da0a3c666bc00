"""How CPU kernels are compiled: by Numba, once for each install, and loaded from disk after that.

Numba's cache watches only a kernel's own file. After editing something that kernels in other files
call, such as `simd.py`, delete the `__pycache__` folders.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numba
from numba.core.caching import FunctionCache

_LAST_TRIED = (0, 68)  # `_QuickCache` leans on Numba's internals, so later versions go without it


class _QuickCache(FunctionCache):
    """Loads machine code without importing the compiler, which takes half a second."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        from numba.core.runtime import rtsys

        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)


def _compiler(**options: Any) -> Callable[..., Any]:
    def decorate(function: Callable[..., Any]) -> Any:
        compiled: Any = numba.njit(nogil=True, error_model="numpy", **options)(function)
        with contextlib.suppress(RuntimeError):  # no folder can be written: compile every time
            if numba.version_info.short <= _LAST_TRIED:
                compiled._cache = _QuickCache(function)
            else:
                compiled.enable_caching()
        return compiled

    return decorate


kernel = _compiler()
# For hot loops that allocate nothing: passing an array then costs no atomic reference count.
bare_kernel = _compiler(_nrt=False)
# A bare kernel for dot products: sums may be reordered to fill vectors, the same way on every run.
reassociated_kernel = _compiler(_nrt=False, fastmath={"reassoc", "contract"})
inline: Callable[..., Any] = numba.njit(inline="always", error_model="numpy")
# Untyped, since a checker would count the typing context as one of an intrinsic's arguments.
intrinsic: Any = numba.extending.intrinsic
