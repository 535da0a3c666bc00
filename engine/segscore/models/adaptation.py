"""Linear maps of the features that fit them to diagonal Gaussians (Gales, 1998).

fMLLR finds one for a speaker. MLLT finds one for the model, which stands in for full covariances.
Both maximise  count · log|det A| + Σ_i (w_i · k_i - w_i G_i w_iᵀ / 2)  one row w_i at a time.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from segscore.features.normalising import identity
from segscore.kernels.segment_scores import Gaussians, Trajectories
from segscore.kernels.simd import reassociated_kernel
from segscore.models.assignment import UNIT, Assigner
from segscore.models.spelling import FILLER, SILENCE

MOST_FEATURES = 96  # the statistics grow with the cube of this
_PRIOR_FRAMES = 400.0  # of the model's own speech, which hold a short sample near no change
_SWEEPS = 12


def can_adapt(trajectories: Trajectories) -> bool:
    emissions = trajectories.emissions
    return isinstance(emissions, Gaussians) and emissions.shape[2] <= MOST_FEATURES


class Adapter:
    """Call it where `Machine.exact` holds, so that its products do not depend on the threads."""

    def __init__(self, trajectories: Trajectories) -> None:
        assert isinstance(trajectories.emissions, Gaussians)
        self._assigner, self._size = Assigner(trajectories), trajectories.emissions.shape[2]
        self._means = trajectories.emissions.means.flatten(0, 1)
        self._precisions = 1 / trajectories.emissions.variances.flatten(0, 1)
        # The statistics of one frame drawn from the model itself, whose best map is the identity.
        states = trajectories.emissions.shape[1]
        used = torch.arange(states) < trajectories.state_counts[trajectories.owners, None]
        rows = (used & (trajectories.owners > FILLER)[:, None]).flatten().nonzero()[:, 0]
        rows = rows[:: len(rows) // 2000 + 1]
        count, scatter, targets = self._sums(_with_one(self._means[rows]), rows)
        spread = self._precisions[rows].T.double() @ (1 / self._precisions[rows].double())
        scatter[:, : self._size, : self._size] += torch.diag_embed(spread)
        self._prior = [part * _PRIOR_FRAMES / count for part in (count, scatter, targets)]

    def speaker_map(
        self,
        aligned: Iterable[tuple[Tensor, np.ndarray]],
        start: Tensor | None = None,
        rounds: int = 1,
    ) -> Tensor:
        """fMLLR [F+1, F] from (frames, segments), beginning from the map `start`."""
        affine = identity(self._size) if start is None else start
        aligned = [(_with_one(x), s[s[:, UNIT] > FILLER]) for x, s in aligned]
        for _ in range(rounds if aligned else 0):
            chosen = [self._scored(x, (x @ affine).numpy(), segments) for x, segments in aligned]
            sums = self._sums(*(torch.cat(column) for column in zip(*chosen, strict=True)))
            count, scatter, targets = (a + b for a, b in zip(sums, self._prior, strict=True))
            affine = _maximise(count, scatter, targets, affine)
        return affine

    def shared_map(self, aligned: Iterable[tuple[Tensor, np.ndarray]]) -> Tensor:
        """MLLT [F+1, F] from (frames, segments)."""
        count, scatter = 0.0, torch.zeros(self._size, self._size + 1, self._size + 1).double()
        for frames, segments in aligned:
            x, rows = self._scored(frames, frames.numpy(), segments[segments[:, UNIT] != SILENCE])
            sums = self._sums(torch.nn.functional.pad(x - self._means[rows], (0, 1)), rows)
            count, scatter = count + sums[0], scatter + sums[1]
        scatter += (
            _PRIOR_FRAMES * torch.eye(self._size + 1) * self._precisions.mean(0)[:, None, None] / 4
        )
        return _maximise(count + _PRIOR_FRAMES, scatter, scatter[:, 0] * 0, identity(self._size))

    def _scored(self, x: Tensor, mapped: np.ndarray, segments: np.ndarray) -> tuple[Tensor, Tensor]:
        rows = torch.from_numpy(self._assigner.rows(mapped, segments))
        return x[rows >= 0], rows[rows >= 0]

    def _sums(self, x: Tensor, rows: Tensor) -> tuple[Any, Tensor, Tensor]:
        """The count, G [F, F+1, F+1] and k [F, F+1] of frames [n, F+1] in these states."""
        size = x.shape[1]
        scatter = torch.zeros(self._size, size * (size + 1) // 2, dtype=torch.float64)
        for part, states in zip(x.split(256), rows.split(256), strict=True):
            scatter += self._precisions[states].T @ torch.from_numpy(_products(part.numpy()))
        i, j = torch.tril_indices(size, size)
        full = scatter.new_empty(self._size, size, size)
        full[:, i, j] = full[:, j, i] = scatter
        return len(x), full, (self._means * self._precisions)[rows].T.double() @ x.double()


def _with_one(frames: Tensor) -> Tensor:
    return torch.nn.functional.pad(frames, (0, 1), value=1)


def _maximise(count: float, scatter: Tensor, targets: Tensor, start: Tensor) -> Tensor:
    ridge = 1e-6 * count * torch.eye(scatter.shape[1])  # a constant feature leaves G singular
    rows = start.T.double().contiguous()
    inverse = torch.linalg.inv(rows[:, :-1]).T.contiguous()
    arrays = (torch.linalg.inv(scatter + ridge).contiguous(), targets.contiguous(), rows, inverse)
    _update_rows(float(count), *(array.numpy() for array in arrays))
    return rows.T.float().contiguous() if rows.isfinite().all() else start


@reassociated_kernel
def _products(x: Any) -> Any:
    """The lower triangle of each row's outer product with itself."""
    out = np.empty((len(x), x.shape[1] * (x.shape[1] + 1) // 2), np.float32)
    for t in range(len(x)):
        row = x[t]
        for i in range(len(row)):
            part = out[t, i * (i + 1) // 2 :]
            for j in range(i + 1):
                part[j] = row[i] * row[j]
    return out


@reassociated_kernel
def _update_rows(count: float, inverses: Any, targets: Any, rows: Any, cofactors: Any) -> None:
    """`cofactors` is the transposed inverse of A, kept current by Sherman-Morrison."""
    size = len(rows)
    toward, plain, old = np.empty(size + 1), np.empty(size + 1), np.empty(size)
    for _ in range(_SWEEPS):
        for i in range(size):
            square = linear = 0.0
            for j in range(size + 1):
                toward[j], plain[j] = 0.0, inverses[i, j, size] * targets[i, size]
                for f in range(size):
                    toward[j] += inverses[i, j, f] * cofactors[i, f]
                    plain[j] += inverses[i, j, f] * targets[i, f]
            for f in range(size):
                square += cofactors[i, f] * toward[f]
                linear += cofactors[i, f] * plain[f]
                old[f] = cofactors[i, f]
            # The positive root: a mirrored feature is never the better one near the identity.
            step = (np.sqrt(linear**2 + 4 * square * count) - linear) / (2 * square)
            for j in range(size + 1):
                rows[i, j] = step * toward[j] + plain[j]
            for j in range(size):
                overlap = -1.0 * (j == i)
                for f in range(size):
                    overlap += rows[i, f] * cofactors[j, f]
                for f in range(size):
                    cofactors[j, f] -= old[f] * overlap / (step * square + linear)
