"""Frames that are too many to hold."""

import threading
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor


@dataclass(frozen=True)
class FramesOnDisk:
    """Frames [T, F] in a file. They are read rather than mapped, so that none stays in memory."""

    file: Any
    lock: threading.Lock  # held by whoever moves in the file
    offset: int
    shape: tuple[int, ...]
    dtype: type = np.float32

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> Tensor:
        start, stop, _ = rows.indices(len(self))
        frames: np.ndarray = np.empty((max(stop - start, 0), self.shape[1]), self.dtype)
        with self.lock:
            self.file.seek(self.offset + start * frames.itemsize * self.shape[1])
            self.file.readinto(frames)
        return torch.from_numpy(frames)
