"""D'Orta's phonemic sources (equation 9): which phones are heard when a phone is spoken."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from segscore.errors import InputError

_ARRAYS = ("substitution", "deletion", "insertion")


@dataclass(frozen=True, eq=False)
class PhonemicSources:
    """One Markov source for each of V phones, as probabilities.

    The source of phone `a` emits any number of extra phones, each `b` with `insertion[b]`. It then
    ends by emitting `b` with `substitution[a, b]`, or nothing with `deletion[a]`. So
    `insertion.sum() + substitution[a].sum() + deletion[a] == 1`. Extra phones may also follow a
    word's last source.
    """

    symbols: tuple[str, ...]
    substitution: np.ndarray  # [V, V], spoken by heard
    deletion: np.ndarray  # [V]
    insertion: np.ndarray  # [V]

    def __post_init__(self) -> None:
        count = len(self.symbols)
        for name, array in self.arrays().items():
            shape = (count, count) if name == "substitution" else (count,)
            if array.shape != shape:
                raise InputError(
                    f"the phonemic sources' {name} has shape {array.shape}, "
                    f"but {count} phones need {shape}"
                )
            if not ((array > 0) & (array <= 1)).all():
                raise InputError(f"the phonemic sources' {name} has values outside (0, 1]")

    def arrays(self) -> dict[str, np.ndarray]:
        """What a model file stores, beside the symbols."""
        return {name: getattr(self, name) for name in _ARRAYS}

    @classmethod
    def from_arrays(
        cls, symbols: Sequence[str], arrays: Mapping[str, np.ndarray]
    ) -> "PhonemicSources":
        """The inverse of `arrays`."""
        if missing := [name for name in _ARRAYS if name not in arrays]:
            raise InputError(f"the phonemic sources lack their {' and '.join(missing)} table")
        return cls(tuple(symbols), *(np.array(arrays[name], np.float64) for name in _ARRAYS))
