"""Results kept on disk as training goes, so that a second run replays them and goes on."""

import dataclasses
import functools
import hashlib
from pathlib import Path
from types import FunctionType, MethodType
from typing import Any

import numpy as np
import torch

from segscore.formats.store import Arrays, Store, make_key


class Checkpoints:
    """A checked store in which each name holds the `digest` of what the entry was made from."""

    key = ""  # where the folder is does not change what it holds

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._store = Store(folder)

    def find(self, name: str) -> Arrays | None:
        """Read an entry, or give None if it is missing or damaged."""
        return self._store.read(name)

    def read(self, name: str) -> Arrays:
        """Read an entry that this run has written or found whole."""
        arrays = self._store.read(name)
        if arrays is None:
            cause = f"the checkpoint {name} was lost or damaged while training ran"
            raise OSError(f"{cause}. Run the same command again.")
        return arrays

    def write(self, name: str, arrays: Arrays) -> None:
        self._store.write(name, arrays)


def digest(*values: Any) -> str:
    """Make a key of these values and of segscore's code, which is the same in any process.

    An object with a `key` is known by that alone, and a function by its name. A closure is refused,
    since its name does not show what it depends on: use `functools.partial`.
    """
    return make_key(_describe(values))


def _describe(value: Any) -> str:
    if value is None or isinstance(value, str | int | float | np.generic | type):
        return repr(value)
    if hasattr(value, "key"):
        return value.key
    if isinstance(value, tuple | list):
        return f"({','.join(map(_describe, value))})"
    if isinstance(value, set | frozenset):
        return f"{{{','.join(sorted(map(_describe, value)))}}}"
    if isinstance(value, dict):
        return _describe(list(value.items()))
    if isinstance(value, np.ndarray | torch.Tensor):
        array = np.ascontiguousarray(torch.as_tensor(value).cpu())
        return f"{array.dtype}{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
    if isinstance(value, functools.partial):
        return _describe((value.func, value.args, value.keywords))
    if isinstance(value, MethodType):
        return _describe((value.__func__, value.__self__))
    if isinstance(value, FunctionType):
        if "<" in value.__qualname__:
            raise TypeError(f"{value.__qualname__} is a closure or a lambda, so it has no key")
        return f"{value.__module__}.{value.__qualname__}"
    if dataclasses.is_dataclass(value):  # its cached properties come and go
        return _describe([getattr(value, field.name) for field in dataclasses.fields(value)])
    return _describe(vars(value))
