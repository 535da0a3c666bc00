"""Triton's interpreter, less two chores that take most of its time and change no result."""

import dataclasses
import functools


@functools.cache
def quicken():
    """Patch the language once for each module in a launch rather than at every call of a function,
    and do not compute overflow checks, which only a debug build would look at."""
    from triton.runtime import interpreter

    builder, patch, patched = interpreter.interpreter_builder, interpreter._patch_lang, set()
    builder.options = dataclasses.replace(builder.options, sanitize_overflow=False)

    def patch_once(function):
        if function.__module__ in patched:
            return None
        patched.add(function.__module__)
        scope = patch(function)
        restore = scope.restore
        scope.restore = lambda: (patched.clear(), restore())
        return scope

    interpreter._patch_lang = patch_once
