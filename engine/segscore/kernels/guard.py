"""Triton kernels are trusted on a GPU only after they have passed the trials there."""

import logging
import threading

import torch

from segscore.errors import InputError
from segscore.kernels.trials import TRIALS, fault

_log = logging.getLogger(__name__)

# Other threads wait for the verdict. The thread that is reaching it comes back in, since the trials
# ask for Triton as any caller does, and finds no faults so far.
_lock = threading.RLock()
_verdicts: dict[torch.device, dict[str, str]] = {}
_warned: set[torch.device] = set()


def triton_faults(device: torch.device) -> dict[str, str]:
    """The cause for each trial that fails on this GPU. They run once in a process."""
    with _lock:
        if device not in _verdicts:
            _verdicts[device] = {}
            try:
                faults = {
                    name: cause for name in TRIALS if (cause := fault(name, "triton", device))
                }
                # The GPU may be too old for torch, or a stray access may have ended its context.
                if faults and (cause := fault(next(iter(faults)), "torch", device)):
                    raise InputError(
                        f"PyTorch cannot compute on {device} ({cause}). Try backend=torch, which"
                        " launches no Triton kernel, or device=cpu."
                    )
            finally:
                del _verdicts[device]  # an interrupted check is not a pass
            _verdicts[device] = faults
        return _verdicts[device]


def trusts_triton(device: torch.device, required: bool) -> bool:
    """If not, warn once for the device or, if the user asked for Triton by name, refuse."""
    if not (faults := triton_faults(device)):
        return True
    trial, cause = next(iter(faults.items()))
    problem = f"the Triton kernels failed their check on {device} ({trial}: {cause})"
    if required:
        raise InputError(f"backend=triton, but {problem}. Use backend=auto.")
    if device not in _warned:
        _warned.add(device)
        _log.warning("%s. Using the slower backend=torch there; see `segscore doctor`.", problem)
    return False
