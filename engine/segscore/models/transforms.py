"""What fMLLR and MLLT share: transforms that fit features to diagonal Gaussians (Gales, 1998).

Both maximise  count · log|det A| + Σ_i (w_i · k_i - w_i G_i w_iᵀ / 2)  one row w_i at a time.
"""

import functools

import numpy as np
import torch
from torch import Tensor

from segscore.kernels import simd
from segscore.kernels.backends import HOST, upload
from segscore.kernels.compiling import bare_kernel, reassociated_kernel
from segscore.kernels.segment_scores import Gaussians, Trajectories
from segscore.kernels.segment_scores.aligned import DURATION
from segscore.kernels.segment_scores.aligned_torch import make_assigner
from segscore.kernels.simd import LANES, fma, load, round_up, splat, store

MOST_FEATURES = 96  # the statistics grow with the cube of this
PRIOR_FRAMES = 400.0  # of the model's own speech, which hold a short sample near no change
_SWEEPS = 12
_STATES_AT_ONCE = 128  # their products stay in cache
_FRAMES_AT_ONCE = 4096  # on a GPU; each has (F+1)² products


def can_adapt(trajectories: Trajectories) -> bool:
    emissions = trajectories.emissions
    return isinstance(emissions, Gaussians) and emissions.shape[2] <= MOST_FEATURES


class TransformStatistics:
    """Call it where `Machine.exact` holds, so that its products do not depend on the threads."""

    def __init__(self, trajectories: Trajectories, device: torch.device = HOST) -> None:
        emissions, self.device = trajectories.emissions, device
        assert isinstance(emissions, Gaussians)
        self._assigner, self.size = make_assigner(trajectories, device), emissions.shape[2]
        self.means = upload(emissions.means, device).flatten(0, 1)
        self.precisions = 1 / upload(emissions.variances, device).flatten(0, 1)

    def assign(self, x: Tensor, mapped: Tensor, segments: np.ndarray) -> tuple[Tensor, Tensor]:
        """The rows of `x` that the segments score, and the state that each takes in `mapped`.

        On a GPU the others stay, in the state -1, since leaving them out would make the host wait.
        """
        fitting = segments[segments[:, DURATION] <= self._assigner.trajectories.longest]
        rows = self._assigner.rows(mapped, fitting)
        return (x[rows >= 0], rows[rows >= 0]) if x.is_cpu else (x, rows)

    def sums(self, x: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The count, G [F, F+1, F+1] and k [F, F+1] of frames [n, F+1] in these states."""
        scatter, targets = (self._sum_by_state if x.is_cpu else self._sum_by_frame)(x, rows)
        return (rows >= 0).sum().double(), scatter, targets

    def _sum_by_frame(self, x: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        scatter = x.new_zeros(self.size, x.shape[1] ** 2, dtype=torch.float64)
        targets = x.new_zeros(self.size, x.shape[1], dtype=torch.float64)
        for some, states in zip(x.split(_FRAMES_AT_ONCE), rows.split(_FRAMES_AT_ONCE), strict=True):
            precisions = self.precisions[states] * (states >= 0)[:, None]
            scatter += precisions.T @ (some[:, :, None] * some[:, None]).flatten(1)
            targets += (self.means[states] * precisions).T @ some
        return scatter.view(self.size, x.shape[1], -1), targets

    def _sum_by_state(self, x: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Frames of one state have the same weights, so their products are summed first."""
        size, order = x.shape[1], np.argsort(rows.numpy(), kind="stable")
        states, firsts = np.unique(rows.numpy()[order], return_index=True)
        bounds, places = np.append(firsts, len(x)), _index_triangle(size)
        frames = torch.nn.functional.pad(x, (0, round_up(size) - size)).contiguous().numpy()
        width = round_up(int(places[-1, -1]) + 1)
        scatter = torch.zeros(self.size, width, dtype=torch.float64)
        targets = torch.zeros(self.size, size, dtype=torch.float64)
        for at in range(0, len(states), _STATES_AT_ONCE):
            some = torch.from_numpy(states[at : at + _STATES_AT_ONCE])
            products = simd.scratch("products", len(some) * width).reshape(-1, width)
            _sum_products(frames, size, order, bounds[at:], products)
            summed, precisions = torch.from_numpy(products), self.precisions[some]
            scatter += precisions.T @ summed
            targets += (self.means[some] * precisions).T @ summed[:, places[-1]]
        return torch.from_numpy(scatter.numpy().take(places, 1)), targets


def maximise(count: float, scatter: Tensor, targets: Tensor, start: Tensor) -> Tensor:
    """On the host: the rows are updated in turn, and each takes little work."""
    ridge = 1e-6 * count * torch.eye(scatter.shape[1])  # a constant feature leaves G singular
    rows = start.T.double().contiguous()
    cofactors = torch.nn.functional.pad(torch.linalg.inv(rows[:, :-1]).T, (0, 1))
    inverses = torch.linalg.inv(scatter + ridge).mT  # symmetric, and contiguous this way round
    arrays = (each.contiguous().numpy() for each in (inverses, targets, rows, cofactors))
    _update_rows(float(count), *arrays, np.zeros((len(rows) + 2, len(rows) + 1)))
    return rows.T.float().contiguous() if rows.isfinite().all() else start


@functools.cache
def _index_triangle(size: int) -> np.ndarray:
    """[size, size]: where x_i · x_j is in a row of `_products`."""
    starts = np.cumsum([0, *(round_up(i + 1) for i in range(size))])
    i, j = np.ogrid[:size, :size]
    return starts[np.maximum(i, j)] + np.minimum(i, j)


@bare_kernel
def _sum_products(
    x: np.ndarray,  # [T, F] float32, with rows of whole vectors
    size: int,  # the columns that count
    order: np.ndarray,  # [n] int: frames, grouped by state
    bounds: np.ndarray,  # [S+1] int
    out: np.ndarray,  # [S, triangle] float32
) -> None:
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
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@bare_kernel
def _update_rows(
    count: float,
    inverses: np.ndarray,  # [F, F+1, F+1] float64: of each G
    targets: np.ndarray,  # [F, F+1] float64: each k
    rows: np.ndarray,  # [F, F+1] float64: the transform, updated in place
    cofactors: np.ndarray,  # [F, F+1] float64
    space: np.ndarray,  # [F+2, F+1] float64 scratch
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
