"""Numba's dispatcher, less the work that a kernel does not need.

Numba makes every function fit to be called from Python, optimises it and emits its machine code,
and then does so again inside each caller, and again for each constant that it is called with. Here
a kernel that another calls is only lowered, and is optimised once, as part of that caller.

This leans on Numba's internals, so it is used only with the version that it was tried on. It stays
because users would wait without it. The first demo of an install takes 1.7 times the CPU time with
plain `njit`, and 1.4 times with callees as overloads. Every later start takes 0.5 s more.
"""

import contextlib
import functools
from pathlib import Path
from typing import Any

from numba.core import compiler, types, typing
from numba.core.caching import FunctionCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys

_LONGEST_WAIT = 30  # seconds, for another process to compile a kernel


class _Library(JITCodeLibrary):
    def add_ir_module(self, ir_module: Any) -> None:
        for function in ir_module.functions:
            if function.name.startswith("_ZN7cpython"):  # it only unpacks arguments, but is long
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(ir_module)

    def _optimize_functions(self, ll_module: Any) -> None:
        """The passes over the whole module do all that these would."""
        ll_module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        if any(function.name == "NRT_decref" for function in self._final_module.functions):
            super()._optimize_final_module()  # which has a first round for reference counts
            return
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _CalleeLibrary(_Library):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Compiler(compiler.Compiler):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        state = self.state
        kind = _CalleeLibrary if state.flags.no_compile else _Library
        state.library = kind(state.targetctx.codegen(), "kernel")
        state.library.enable_object_caching()


class _Callee(CPUDispatcher):
    """A kernel as other kernels see it."""

    _compiler: Any

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        super().__init__(function, targetoptions=options)
        self._lowered: dict[tuple[Any, ...], Any] = {}

    def get_call_template(self, args: Any, kws: Any) -> Any:
        parameters, args = self._compiler.fold_argument_types(args, kws)
        # A constant flag still gets code of its own.
        kinds = tuple(a.literal_type if isinstance(a, types.IntegerLiteral) else a for a in args)
        if kinds not in self._lowered:
            self._lowered[kinds] = self._lower(kinds)
        name, signature = self.py_func.__name__, self._lowered[kinds].signature
        return typing.make_concrete_template(name, name, [signature]), parameters, args, {}

    def get_overload(self, kinds: Any) -> Any:
        return self._lowered[tuple(kinds)].fndesc

    def _lower(self, kinds: tuple[Any, ...]) -> Any:
        flags: Any = compiler.Flags()
        contexts = self.typingctx, self.targetctx
        self.targetdescr.options.parse_as_flags(flags, self.targetoptions)
        flags.no_compile = flags.no_cpython_wrapper = True
        done = compiler.compile_extra(
            *contexts, self.py_func, kinds, None, flags, {}, pipeline_class=_Compiler
        )
        self.targetctx.insert_user_function(done.fndesc, done.fndesc, [done.library])
        return done


class _Cache(FunctionCache):
    """Loads machine code without importing the compiler."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self._lock_file = Path(self.cache_path, f"{function.__module__}.{function.__name__}.lock")
        self.turn = contextlib.ExitStack()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Of processes that miss together, one compiles, and the others wait for its result."""
        rtsys.initialize(target_context)
        if found := self._load_overload(sig, target_context):
            return found
        from filelock import FileLock

        with contextlib.suppress(OSError, NotImplementedError):  # no locks, or it has waited enough
            self.turn.enter_context(FileLock(self._lock_file, _LONGEST_WAIT))
        return self._load_overload(sig, target_context)


class Kernel(CPUDispatcher):
    """A kernel as Python sees it."""

    def __init__(self, function: Any, options: dict[str, Any]) -> None:
        options = options | {"nopython": True}
        super().__init__(function, targetoptions=options, pipeline_class=_Compiler)

    def compile(self, sig: Any) -> Any:
        """The cache is opened only now: opening tries the disk, and a job calls few kernels."""
        with global_compiler_lock:
            try:
                self._cache = cache = _Cache(self.py_func)
            except RuntimeError:  # no folder can be written: compile every time
                return super().compile(sig)
            with cache.turn:
                return super().compile(sig)

    @functools.cached_property
    def _callee(self) -> Any:
        return _Callee(self.py_func, self.targetoptions)

    @property
    def _numba_type_(self) -> Any:
        return self._callee._numba_type_
