"""Results kept on disk as training goes, so that a second run replays them and goes on."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np
import safetensors.numpy

Arrays = dict[str, np.ndarray]


class Checkpoints:
    """A recipe is deterministic, so its n-th step is the same step in every run."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._steps = folder, 0
        folder.mkdir(parents=True, exist_ok=True)

    def step(self) -> str:
        """A name for the next step."""
        self._steps += 1
        return f"{self._steps:03}"

    def remember(self, compute: Callable[[], Arrays], name: str | None = None) -> Arrays:
        """What `compute` gives or gave. Without a `name`, it is the next step."""
        name = name or self.step()
        if (arrays := self.find(name)) is None:
            self.write(name, compute())
            arrays = self.read(name)
        return arrays

    def find(self, name: str) -> Arrays | None:
        try:
            return self.read(name)
        except (FileNotFoundError, safetensors.SafetensorError):  # cut short by a power failure
            return None

    def read(self, name: str) -> Arrays:
        return safetensors.numpy.load((self._folder / name).read_bytes())

    def write(self, name: str, arrays: Arrays) -> None:
        partial = self._folder / f"{name}.partial"
        packed = {key: np.ascontiguousarray(array) for key, array in arrays.items()}
        partial.write_bytes(safetensors.numpy.save(packed))
        os.replace(partial, self._folder / name)
