"""Triton's interpreter, made quicker, and made to run with every NumPy that we admit."""

import dataclasses
import functools


@functools.cache
def quicken():
    """Drop two chores that take most of the interpreter's time and change no result.

    The language is patched once for each module in a launch, rather than at every call of a
    function. Overflow checks, which only a debug build would look at, are not computed.
    """
    from triton.runtime import interpreter

    builder = interpreter.interpreter_builder
    builder.options = dataclasses.replace(builder.options, sanitize_overflow=False)
    patch = interpreter._patch_lang
    patched = set()

    def patch_once(function):
        if function.__module__ in patched:
            return None
        patched.add(function.__module__)
        scope = patch(function)
        # Before Triton 3.7 this calls int() on an array of one number, which NumPy 2.4 refuses.
        interpreter.tl.tensor.__index__ = lambda self: int(self.handle.data.item())
        if scope is not None:  # Triton 3.5 never takes its patches back
            restore = scope.restore
            scope.restore = lambda: (patched.clear(), restore())
        return scope

    interpreter._patch_lang = patch_once
