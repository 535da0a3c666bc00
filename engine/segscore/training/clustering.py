"""Weighted k-means: vector quantisers, alphabets, and the typical examples of a word."""

import numpy as np
import torch

_ROUNDS = 15
_CHUNK = 4096  # points whose distances are held at once


def k_means(
    points: np.ndarray, most: int, random: np.random.Generator, weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Cluster `points` [N, F]. Return the centres [C, F], and each point's cluster [N].

    C is `most`, unless there are too few distinct points. Call it where `Machine.exact` holds.
    """
    x = torch.tensor(points, dtype=torch.float32)
    mass = torch.ones(len(x), dtype=torch.float64) if weights is None else torch.tensor(weights)
    weighted = x.double() * mass[:, None]
    centres = _draw_centres(x, mass.numpy(), most, random)
    labels = torch.full((len(x),), -1)
    for _ in range(_ROUNDS):
        offsets = -(centres**2).sum(1) / 2
        nearest = [torch.addmm(offsets, part, centres.T).argmax(1) for part in x.split(_CHUNK)]
        before = labels
        labels = torch.cat(nearest).unique(return_inverse=True)[1]
        totals = torch.bincount(labels, mass)
        sums = weighted.new_zeros(len(totals), x.shape[1]).index_add_(0, labels, weighted)
        centres = (sums / totals[:, None]).float()
        if torch.equal(labels, before):
            break
    return centres.numpy(), labels.numpy()


def _draw_centres(
    x: torch.Tensor, mass: np.ndarray, most: int, random: np.random.Generator
) -> torch.Tensor:
    """Draw each point by its mass times its squared distance from those before (k-means++)."""
    chosen: list[int] = []
    norms = (x**2).sum(1)
    gaps = np.full(len(x), np.inf)
    odds = mass.cumsum()
    while len(chosen) < most and odds[-1] > 0:
        at = int(np.searchsorted(odds, random.random() * odds[-1], "right"))
        chosen.append(at)
        squares = torch.addmv(norms + norms[at], x, x[at], alpha=-2)
        squares[squares <= 1e-5 * norms] = 0  # what is left of an equal point is rounding
        gaps = np.minimum(gaps, squares.numpy())
        odds = (mass * gaps).cumsum()
    return x[chosen]
