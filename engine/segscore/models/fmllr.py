"""fMLLR: an affine transform that fits one speaker's features to the model."""

from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor

from segscore.features.affine import identity
from segscore.kernels.segment_scores import Trajectories
from segscore.kernels.segment_scores.aligned import UNIT
from segscore.models.context import FILLER
from segscore.models.transforms import PRIOR_FRAMES, TransformStatistics, maximise


class Fmllr:
    def __init__(self, bank: Trajectories) -> None:
        self._stats = stats = TransformStatistics(bank)
        # The statistics of one frame drawn from the model itself, whose best map is the identity.
        used = torch.arange(bank.emissions.shape[1]) < bank.state_counts[bank.owners, None]
        rows = (used & (bank.owners > FILLER)[:, None]).flatten().nonzero()[:, 0]
        rows = rows[:: len(rows) // 2000 + 1]
        count, scatter, targets = stats.sums(_with_one(stats.means[rows]), rows)
        spread = stats.precisions[rows].T.double() @ (1 / stats.precisions[rows].double())
        scatter[:, : stats.size, : stats.size] += torch.diag_embed(spread)
        self._prior = [part * PRIOR_FRAMES / count for part in (count, scatter, targets)]

    def estimate(
        self, aligned: Iterable[tuple[Tensor, np.ndarray]], start: Tensor | None = None
    ) -> Tensor:
        """The transform [F+1, F] from (frames, segments), beginning from `start`.

        Trajectories are chosen once: choosing again under the new map entrenches wrong words.
        """
        affine = identity(self._stats.size) if start is None else start
        aligned = [(_with_one(x), s[s[:, UNIT] > FILLER]) for x, s in aligned]
        if not aligned:
            return affine
        chosen = [self._stats.assign(x, (x @ affine).numpy(), segments) for x, segments in aligned]
        sums = self._stats.sums(*(torch.cat(column) for column in zip(*chosen, strict=True)))
        count, scatter, targets = (a + b for a, b in zip(sums, self._prior, strict=True))
        return maximise(count, scatter, targets, affine)


def _with_one(frames: Tensor) -> Tensor:
    return torch.nn.functional.pad(frames, (0, 1), value=1)
