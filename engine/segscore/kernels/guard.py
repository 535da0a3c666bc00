"""Choosing a back end. Triton is trusted on a GPU only after it has passed a trial there.

The guard knows no operation: each brings its own trial, which calls the back end's module directly.
"""

import functools
import importlib.util
import logging
import threading
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from segscore.errors import InputError, require_choice
from segscore.kernels.backends import HOST, GpuFull, guard_memory
from segscore.settings.runtime import BACKENDS

# Ten times float32's rounding in the trials, and well below what TF32 would cost.
_TOLERANCE = 1e-3

_log = logging.getLogger(__name__)
_import = functools.cache(importlib.import_module)
_lock = threading.Lock()  # other threads wait for a verdict
_verdicts: dict[torch.device, dict[str, str | None]] = {}  # each trial's fault, None if it passed
_warned: set[tuple[torch.device, str]] = set()


@dataclass(frozen=True)
class Operation:
    """A package with a module for each back end, and a small case that all must compute alike.

    `trial` takes such a module and a device. It takes every branch that a Triton kernel is compiled
    for, and leaves the caller's random number generators alone.

    `fallback` is the faster of the other two back ends, for a GPU where Triton fails. For a
    recursion that is `numba`, on the host, since `torch` makes many launches for each step.
    """

    name: str
    package: str
    trial: Callable[[Any, torch.device], list[Tensor]]
    fallback: str = "torch"

    def load(self, backend: str, device: torch.device) -> Any:
        """The module of the back end that `backend` means for tensors on `device`."""
        return self._module(self.backend(backend, device))

    def backend(self, name: str, device: torch.device) -> str:
        """Where Triton has failed its trial, `auto` warns once and falls back; `triton` refuses."""
        if name == self.fallback == "numba":  # it takes tensors from any device
            return name
        require_backend(name, device)
        if device.type != "cuda" and name == "auto":
            return "numba" if device.type == "cpu" else "torch"
        if device.type != "cuda" or name == "torch":
            return name
        if not (cause := triton_faults(device, [self]).get(self.name)):
            return "triton"
        problem = f"a Triton kernel failed its check on {device} ({self.name}: {cause})"
        if name == "triton":
            raise InputError(f"backend=triton, but {problem}. Use backend=auto.")
        if (device, self.name) not in _warned:
            _warned.add((device, self.name))
            instead = "the CPU" if self.fallback == "numba" else f"backend={self.fallback}"
            _log.warning("%s. Using %s for that; see `segscore doctor`.", problem, instead)
        return self.fallback

    def place(self, backend: str, device: torch.device) -> torch.device:
        """Where it computes, when it is asked to on `device`."""
        require_backend(backend, device)
        return HOST if self.backend(backend, device) == "numba" else device

    def fault(self, backend: str, device: torch.device) -> str | None:
        """How this back end differs on `device` from `torch` on the CPU, in a line, if it does."""
        expected = self.trial(self._module("torch"), HOST)
        try:
            with guard_memory(device):
                found = [values.cpu() for values in self.trial(self._module(backend), device)]
        except GpuFull:
            raise
        except Exception as error:  # compilers and drivers raise all kinds
            lines = [line.strip() for line in str(error).splitlines() if line.strip()] or [""]
            # Triton's compiler quotes the source first, and gives the cause last.
            return f"{type(error).__name__}: {lines[-1 if hasattr(error, 'src') else 0]}"
        if [values.shape for values in found] != [values.shape for values in expected]:
            return "results of the wrong shape"
        pairs = zip(found, expected, strict=True)
        errors = [float((a - b).masked_fill(a == b, 0).abs().max()) for a, b in pairs]
        worst = np.max(errors)  # NaN if any is
        return None if worst <= _TOLERANCE else f"results differ from torch's by {worst:.3g}"

    def _module(self, backend: str) -> Any:
        return _import(f"{self.package}.{backend}_backend")


def require_backend(name: str, device: torch.device) -> None:
    """Refuse a back end that can never run on this kind of device. It runs nothing there."""
    require_choice("backend", name, BACKENDS)
    if name == "numba" and device.type != "cpu":
        raise InputError(f"backend=numba runs on the CPU, not on {device}")
    if name == "triton" and device.type != "cuda":
        _require_interpreter(device)


def triton_faults(device: torch.device, operations: Iterable[Operation]) -> dict[str, str]:
    """The cause of each failure on this GPU, once these operations have had their one trial."""
    with _lock:
        verdicts = _verdicts.setdefault(device, {})
        for operation in operations:
            if operation.name not in verdicts:
                fault = operation.fault("triton", device)
                # The GPU may be too old for torch, or a stray access may have ended its context.
                if fault and (cause := operation.fault("torch", device)):
                    raise InputError(
                        f"PyTorch cannot compute on {device} ({cause}). Try backend=torch, which"
                        " launches no Triton kernel, or device=cpu."
                    )
                verdicts[operation.name] = fault
        return {name: fault for name, fault in verdicts.items() if fault}


def _require_interpreter(device: torch.device) -> None:
    if not importlib.util.find_spec("triton"):
        raise InputError("backend=triton needs the package triton. Install it or use backend=auto.")
    import triton

    if not triton.knobs.runtime.interpret:
        raise InputError(
            f"backend=triton runs on a CUDA device, not on {device}. Use backend=auto, or set"
            " TRITON_INTERPRET=1 to run the kernels very slowly in Triton's interpreter."
        )
