"""fMLLR: an affine transform that fits one speaker's features to the model."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from segscore.features.affine import identity
from segscore.kernels.backends import HOST, upload
from segscore.kernels.segment_scores import Trajectories
from segscore.kernels.segment_scores.aligned import UNIT
from segscore.models.context import FILLER
from segscore.models.transforms import PRIOR_FRAMES, TransformStatistics, maximise

Aligned = Iterable[tuple[Tensor, np.ndarray]]  # frames on the device, and their segments


class Fmllr:
    def __init__(self, bank: Trajectories, device: torch.device = HOST) -> None:
        self._stats = stats = TransformStatistics(bank, device)
        # The statistics of one frame drawn from the model itself, whose best map is the identity.
        used = torch.arange(bank.emissions.shape[1]) < bank.state_counts[bank.owners, None]
        rows = (used & (bank.owners > FILLER)[:, None]).flatten().nonzero()[:, 0]
        rows = upload(rows[:: len(rows) // 2000 + 1], device)
        count, scatter, targets = stats.sums(_with_one(stats.means[rows]), rows)
        spread = stats.precisions[rows].T.double() @ (1 / stats.precisions[rows].double())
        scatter[:, : stats.size, : stats.size] += torch.diag_embed(spread)
        self._prior = [part * PRIOR_FRAMES / count for part in (count, scatter, targets)]

    def estimate(self, aligned: Aligned) -> Tensor:
        """The transform [F+1, F] of one speaker."""
        return self.transform(self.gather([aligned], [None])[0])

    def gather(self, speakers: Sequence[Aligned], starts: Sequence[Tensor | None]) -> list[Tensor]:
        """Each speaker's statistics on the host, after one wait for the device.

        Trajectories are chosen once: choosing again under the new map entrenches wrong words.
        """
        sums = [self._sums(*pair) for pair in zip(speakers, starts, strict=True)]
        return list(torch.cat(sums).cpu().split([len(each) for each in sums])) if sums else []

    def transform(self, sums: Tensor, start: Tensor | None = None) -> Tensor:
        """From what `gather` gave."""
        size = self._stats.size
        affine = identity(size) if start is None else start
        if not len(sums):
            return affine
        count, scatter, targets = sums.split([each.numel() for each in self._prior])
        return maximise(
            float(count), scatter.view(size, -1, size + 1), targets.view(size, -1), affine
        )

    def _sums(self, aligned: Aligned, start: Tensor | None) -> Tensor:
        """The count, G and k end to end, with the prior's. Empty for no utterances."""
        stats = self._stats
        affine = upload(identity(stats.size) if start is None else start, stats.device)
        aligned = [(_with_one(x), s[s[:, UNIT] > FILLER]) for x, s in aligned]
        if not aligned:
            return self._prior[0].new_zeros(0)
        if stats.device != HOST:  # all in one, for fewer launches
            firsts = np.cumsum([0, *(len(x) for x, _ in aligned)])
            moved = [s + np.array([0, firsts[i], 0]) for i, (_, s) in enumerate(aligned)]
            aligned = [(torch.cat([x for x, _ in aligned]), np.concatenate(moved))]
        chosen = [stats.assign(x, x @ affine, segments) for x, segments in aligned]
        sums = stats.sums(*(torch.cat(column) for column in zip(*chosen, strict=True)))
        return torch.cat([(a + b).flatten() for a, b in zip(sums, self._prior, strict=True)])


def _with_one(frames: Tensor) -> Tensor:
    return torch.nn.functional.pad(frames, (0, 1), value=1)
