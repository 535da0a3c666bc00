"""Gaussians' log densities as a matrix product on the CPU: rows of weights, and powers of frames.

With y a frame less the centre, the powers are y² and y. If all states share their variances, as a
network's units do, the squares are summed beforehand, which halves the product.
"""

from typing import NamedTuple

import numpy as np

from segscore.kernels.compiling import F32, bare_kernel
from segscore.kernels.segment_scores.trajectories import Gaussians, Trajectories


class Basis(NamedTuple):
    """What turns a frame into P powers."""

    centre: F32  # [F]; empty for tables
    precisions: F32  # [F] if all states share them, and else empty

    @property
    def size(self) -> int:
        return len(self.centre) + (1 if len(self.precisions) else len(self.centre))


def make_rows(bank: Trajectories) -> tuple[F32, Basis]:
    """Return each state's weights [J·Q, P+1] for the powers and 1, or its table [J·Q, C]."""
    rows = np.ascontiguousarray(bank.weigh().flatten(0, 1).detach().numpy(), np.float32)
    nothing = np.zeros(0, np.float32)
    if not isinstance(bank.emissions, Gaussians):
        return rows, Basis(nothing, nothing)
    centre = bank.centre.float().numpy()
    variances = bank.emissions.variances.detach().flatten(0, 1).float().numpy()
    if (variances != variances[0]).any():
        return rows, Basis(centre, nothing)
    rows = np.column_stack([rows[:, 0] * variances[0, 0], rows[:, len(centre) :]])
    return rows, Basis(centre, 1 / variances[0])


@bare_kernel
def fill_powers(frames: F32, basis: Basis, out: F32) -> None:
    """`out` [T / W, P, W] from `frames` [T, F], with W frames side by side. Zeros follow them."""
    centre, precisions = basis
    squares, width = out.shape[1] - len(centre), out.shape[2]
    for t in range(len(out) * width):
        block, lane = np.uint64(t // width), np.uint64(t % width)
        total = np.float32(0)
        for f in range(len(centre)):
            y = frames[t, f] - centre[f] if t < len(frames) else np.float32(0)
            out[block, np.uint64(squares + f), lane] = y
            if len(precisions):
                total += precisions[f] * y * y
            else:
                out[block, f, lane] = y * y
        if len(precisions):
            out[block, 0, lane] = total
