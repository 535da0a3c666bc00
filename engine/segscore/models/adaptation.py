"""Linear maps of the features that fit them to diagonal Gaussians (Gales, 1998).

fMLLR finds one for a speaker. MLLT finds one for the model, which stands in for full covariances.
Both maximise  count · log|det A| + Σ_i (w_i · k_i - w_i G_i w_iᵀ / 2)  one row w_i at a time.
"""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from segscore.features.cmvn import identity
from segscore.kernels import simd
from segscore.kernels.compiling import bare_kernel, reassociated_kernel
from segscore.kernels.segment_scores import Gaussians, Trajectories
from segscore.kernels.simd import LANES, fma, load, padded, splat, store
from segscore.models.assignment import UNIT, Assigner
from segscore.models.context import FILLER, SILENCE

MOST_FEATURES = 96  # the statistics grow with the cube of this
_PRIOR_FRAMES = 400.0  # of the model's own speech, which hold a short sample near no change
_SWEEPS = 12
_STATES_AT_ONCE = 128  # their products stay in cache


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

    def fmllr(
        self, aligned: Iterable[tuple[Tensor, np.ndarray]], start: Tensor | None = None
    ) -> Tensor:
        """fMLLR [F+1, F] from (frames, segments), beginning from the map `start`.

        Trajectories are chosen once: choosing again under the new map entrenches wrong words.
        """
        affine = identity(self._size) if start is None else start
        aligned = [(_with_one(x), s[s[:, UNIT] > FILLER]) for x, s in aligned]
        if not aligned:
            return affine
        chosen = [self._scored(x, (x @ affine).numpy(), segments) for x, segments in aligned]
        sums = self._sums(*(torch.cat(column) for column in zip(*chosen, strict=True)))
        count, scatter, targets = (a + b for a, b in zip(sums, self._prior, strict=True))
        return _maximise(count, scatter, targets, affine)

    def mllt(self, aligned: Iterable[tuple[Tensor, np.ndarray]]) -> Tensor:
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
        """The count, G [F, F+1, F+1] and k [F, F+1] of frames [n, F+1] in these states.

        Frames of one state have the same weights, so their products are summed first.
        """
        size, order = x.shape[1], np.argsort(rows.numpy(), kind="stable")
        states, firsts = np.unique(rows.numpy()[order], return_index=True)
        bounds, places = np.append(firsts, len(x)), _triangle(size)
        frames = torch.nn.functional.pad(x, (0, padded(size) - size)).contiguous().numpy()
        width = padded(int(places[-1, -1]) + 1)
        scatter = torch.zeros(self._size, width, dtype=torch.float64)
        targets = torch.zeros(self._size, size, dtype=torch.float64)
        for at in range(0, len(states), _STATES_AT_ONCE):
            some = torch.from_numpy(states[at : at + _STATES_AT_ONCE])
            products = simd.scratch("products", len(some) * width).reshape(-1, width)
            _products(frames, size, order, bounds[at:], products)
            summed, precisions = torch.from_numpy(products), self._precisions[some]
            scatter += precisions.T @ summed
            targets += (self._means[some] * precisions).T @ summed[:, places[-1]]
        return len(x), torch.from_numpy(scatter.numpy().take(places, 1)), targets


def _with_one(frames: Tensor) -> Tensor:
    return torch.nn.functional.pad(frames, (0, 1), value=1)


def _maximise(count: float, scatter: Tensor, targets: Tensor, start: Tensor) -> Tensor:
    ridge = 1e-6 * count * torch.eye(scatter.shape[1])  # a constant feature leaves G singular
    rows = start.T.double().contiguous()
    cofactors = torch.nn.functional.pad(torch.linalg.inv(rows[:, :-1]).T, (0, 1))
    inverses = torch.linalg.inv(scatter + ridge).mT  # symmetric, and contiguous this way round
    arrays = (each.contiguous().numpy() for each in (inverses, targets, rows, cofactors))
    _update_rows(float(count), *arrays, np.zeros((len(rows) + 2, len(rows) + 1)))
    return rows.T.float().contiguous() if rows.isfinite().all() else start


@functools.cache
def _triangle(size: int) -> np.ndarray:
    """[size, size]: where x_i · x_j is in a row of `_products`."""
    starts = np.cumsum([0, *(padded(i + 1) for i in range(size))])
    i, j = np.ogrid[:size, :size]
    return starts[np.maximum(i, j)] + np.minimum(i, j)


@bare_kernel
def _products(x: Any, size: int, order: Any, bounds: Any, out: Any) -> None:
    """out[s] = Σ x xᵀ over the frames order[bounds[s] : bounds[s+1]].

    It is the lower triangle, with each row filled out to whole vectors.
    """
    for s in range(len(out)):
        for n in range(bounds[s], bounds[s + 1]):
            t, at = order[n], s * out.shape[1]
            for i in range(size):
                factor = splat(x[t, i])
                for j in range(0, i + 1, LANES):
                    before = load(out, at) if n > bounds[s] else splat(0.0)
                    store(out, at, fma(factor, load(x, t * x.shape[1] + j), before))
                    at += LANES


@reassociated_kernel
def _dot(a: Any, b: Any) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@bare_kernel
def _update_rows(
    count: float, inverses: Any, targets: Any, rows: Any, cofactors: Any, space: Any
) -> None:
    """`cofactors` [F, F+1] is the transposed inverse of A and a column of zeros.

    Sherman-Morrison keeps it current. `space` is [F+2, F+1] zeros.
    """
    size = len(rows)
    plain, toward, old = space[:size], space[size], space[size + 1]
    for i in range(size):
        for j in range(size + 1):
            plain[i, j] = _dot(inverses[i, j], targets[i])
    for _ in range(_SWEEPS):
        for i in range(size):
            for f in range(size):
                old[f] = cofactors[i, f]
            for j in range(size + 1):
                toward[j] = _dot(inverses[i, j], old)
            square, linear = _dot(old, toward), _dot(old, plain[i])
            # The positive root: a mirrored feature is never the better one near the identity.
            step = (np.sqrt(linear**2 + 4 * square * count) - linear) / (2 * square)
            for j in range(size + 1):
                rows[i, j] = step * toward[j] + plain[i, j]
            for j in range(size):
                change = (_dot(cofactors[j], rows[i]) - (j == i)) / (step * square + linear)
                for f in range(size + 1):
                    cofactors[j, f] -= old[f] * change
