"""The small model that gives an alignment its final times.

Units in context, over deltas or a network, can tell a phone from well outside it. So they find
the right phones, but nothing ties their edges to where the sound changes. These states have no
context, and each frame is one plain spectrum.
"""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from segscore.errors import InputError

# Of each band, in nats from the speaker's mean: 13 dB below it. On a plain log scale, an echo or a
# breath would differ as much from silence as speech does from them.
_FLOOR = torch.tensor(-3.0)


@dataclass(frozen=True, eq=False)
class BoundaryModel:
    """Gaussian states for silence, the filler and each phone, in that order.

    A stop has two states, its closure and its release. Anything else has only the second.
    """

    bands: np.ndarray  # [C, M] from the static features after CMVN to the log spectrum
    cosines: np.ndarray  # [M, K] from that to cepstra
    precision: np.ndarray  # [K, K] of the cepstra about their state's mean, over all phones
    stops: np.ndarray  # [P]
    means: np.ndarray  # [2P, K]
    variances: np.ndarray  # [2P, K]
    durations: np.ndarray  # [2P, 2] the mean and precision of the logarithm of a state's frames

    def cepstra(self, static: Tensor) -> np.ndarray:
        """[T, K], from the static features after CMVN [T, C], on the host."""
        return floor_cepstra(static, self.bands, self.cosines)

    def arrays(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "BoundaryModel":
        return cls(*(np.array(arrays[field.name]) for field in dataclasses.fields(cls)))

    def check(self, rows: int, features: int) -> None:
        """Refuse a model that lacks so many `rows`, or takes more than so many `features`."""
        (static, bands), size = self.bands.shape, len(self.precision)
        shapes = [(static, bands), (bands, size), (size, size), (rows,)]
        shapes += [(2 * rows, size), (2 * rows, size), (2 * rows, 2)]
        arrays = self.arrays().values()
        if static > features or [array.shape for array in arrays] != shapes:
            raise InputError("its boundary model does not fit the rest")
        if not all(np.isfinite(array).all() for array in arrays) or self.variances.min() <= 0:
            raise InputError("its boundary model has parameters that are not numbers")


def floor_cepstra(static: Tensor, bands: np.ndarray, cosines: np.ndarray) -> np.ndarray:
    spectra = torch.logaddexp(static @ torch.from_numpy(bands).float(), _FLOOR)
    return (spectra @ torch.from_numpy(cosines).float()).double().numpy()
