"""Memory for tensors of many megabytes that are made anew at every step of training."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


def allocate_zeros(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    """Zeros on the host. NumPy asks for huge pages, where torch would fault on every 4 kB."""
    return torch.from_numpy(np.zeros(shape, torch.empty(0, dtype=dtype).numpy().dtype))
