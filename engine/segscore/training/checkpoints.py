"""Results kept on disk as training goes, so that a second run replays them and goes on."""

import dataclasses
import functools
import hashlib
import inspect
import logging
import os
import uuid
from pathlib import Path
from types import FunctionType, MethodType
from typing import Any

import numpy as np
import safetensors.numpy
import torch

Arrays = dict[str, np.ndarray]

_log = logging.getLogger(__name__)


class Checkpoints:
    """A name holds the `digest` of what went in, so no other step can be taken for this one."""

    key = ""  # where the folder is does not change what it holds

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        folder.mkdir(parents=True, exist_ok=True)
        if numbered := [*folder.glob("[0-9][0-9][0-9]*"), *folder.glob("batch-*")]:
            _log.warning("an earlier release began this training, so it starts again")
            for path in numbered:
                path.unlink()

    def find(self, name: str) -> Arrays | None:
        try:
            return self.read(name)
        except (FileNotFoundError, safetensors.SafetensorError):  # cut short by a power failure
            return None

    def read(self, name: str) -> Arrays:
        return safetensors.numpy.load((self._folder / name).read_bytes())

    def write(self, name: str, arrays: Arrays) -> None:
        partial = self._folder / f"{name}.{uuid.uuid4().hex}"  # a killed job's shard may run on
        packed = {key: np.ascontiguousarray(array) for key, array in arrays.items()}
        partial.write_bytes(safetensors.numpy.save(packed))
        os.replace(partial, self._folder / name)


def digest(*values: Any) -> str:
    """The same for equal values in any process. An object with a `key` is known by that alone.

    A function counts with its module's source and all that it has captured.
    """
    return hashlib.sha256(_describe(values).encode()).hexdigest()[:24]


def _describe(value: Any) -> str:
    if value is None or isinstance(value, str | int | float | np.generic | type):
        return repr(value)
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
        captured = [cell.cell_contents for cell in value.__closure__ or ()]
        return _describe((_source(value.__code__), value.__qualname__, captured))
    if hasattr(value, "key"):
        return value.key
    if dataclasses.is_dataclass(value):  # its cached properties come and go
        return _describe([getattr(value, field.name) for field in dataclasses.fields(value)])
    return _describe(vars(value))


@functools.cache
def _source(code: Any) -> str:
    return hashlib.sha256(Path(inspect.getfile(code)).read_bytes()).hexdigest()
