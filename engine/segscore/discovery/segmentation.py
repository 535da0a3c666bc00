"""Optimal piecewise-linear segmentation (Kojima, Tanaka and Hayamizu, sections 3.2 and 3.3)."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from segscore.errors import InputError
from segscore.kernels.backends import check_lengths, require_tensor, upload


class Segmentation(NamedTuple):
    """Index n - 1 of the second axis is the best division into n segments."""

    distortions: Tensor  # [B, N] float64; inf where there is no such division
    edges: Tensor  # [B, N, N+1] its n + 1 edges, from 0 to the length, and then -1


def linear_segmentation(
    features: Tensor,
    lengths: Tensor | Sequence[int] | None = None,
    *,
    segments: int | None = None,
    shortest: int = 2,
    longest: int | None = None,
    per_frame: bool = False,
) -> Segmentation:
    """Divide each of `features` [B, T, F] best into 1, 2, ... `segments` straight lines.

    d(i, j) is the squared distance of the frames i to j - 1 from their least-squares line, summed
    over frames and features. With `per_frame` it is their mean instead, as in the paper. Then

        g(0, 0) = 0,    g(n, j) = min over i of g(n - 1, i) + d(i, j),

    where a segment has `shortest` to `longest` frames. By default N is as many segments as fit in
    T. Frames past an item's length are ignored. With D = `longest` or T, the time is
    O(B·T·D·(F + N)) and the memory O(B·T·(D + F + N)). The result is on `features`' device.
    """
    require_tensor("features", features)
    if features.ndim != 3 or not features.shape[2]:
        raise InputError(f"features must have the shape [B, T, F], not {list(features.shape)}")
    batch, frames, _ = features.shape
    sizes = upload(check_lengths(lengths, batch, frames), features.device)
    for name, value in (("shortest", shortest), ("segments", segments)):
        if value is not None and value < 1:
            raise InputError(f"{name}={value} is too small: the least is 1")
    if longest is not None and longest < shortest:
        raise InputError(f"longest={longest} is less than shortest={shortest}")
    segments = segments or max(frames // shortest, 1)
    longest = max(min(longest or frames, frames), 1)
    costs = _measure_distortions(_centre(features, sizes), shortest, longest, per_frame)

    # g(n, j) is kept at column j + D, so that window j of `before` is g(n, j - D) to g(n, j - 1).
    best = costs.new_full((batch, longest + frames + 1), torch.inf)
    best[:, longest] = 0
    before = best.unfold(1, longest, 1)[:, : frames + 1]
    totals = []
    choices = []
    for _ in range(segments):
        least, choice = (before + costs).min(2)
        best[:, longest:] = least
        totals.append(least.gather(1, sizes[:, None]))
        choices.append(choice)
    distortions = torch.cat(totals, 1)

    edges = sizes.new_full((batch, segments, segments + 1), -1)
    ends = sizes[:, None].repeat(1, segments)
    for n in range(segments, 0, -1):  # the n-th segment of every division that has one
        own = ends[:, n - 1 :]
        edges[:, n - 1 :, n] = own
        own.copy_((own - longest + choices[n - 1].gather(1, own)).clamp(min=0))
    edges[:, :, 0] = 0
    return Segmentation(distortions, edges.masked_fill(distortions.isinf()[:, :, None], -1))


def _centre(features: Tensor, sizes: Tensor) -> Tensor:
    """Centre each item in float64, so that its prefix sums stay small and do not cancel."""
    inside = (torch.arange(features.shape[1], device=sizes.device) < sizes[:, None])[:, :, None]
    values = torch.where(inside, features.detach().double(), 0)
    if not values.isfinite().all():
        raise InputError("features hold NaN or infinite values")
    return (values - values.sum(1, keepdim=True) / sizes.clamp(min=1)[:, None, None]) * inside


def _measure_distortions(x: Tensor, shortest: int, longest: int, per_frame: bool) -> Tensor:
    """Return [B, T+1, D], which has at [j, D - d] the distortion of the d frames before j.

    It is Σ|x|² - |Σx|²/d - |Σ(t - t̄)x|² / Σ(t - t̄)², and each sum is a difference of prefix sums.
    """
    batch, frames, size = x.shape
    times = torch.arange(frames, dtype=x.dtype, device=x.device)[:, None]
    squares, plain, timed = (
        torch.nn.functional.pad(terms.cumsum(1), (0, 0, 1, 0))
        for terms in (x.square().sum(2, keepdim=True), x, x * times)
    )
    costs = x.new_full((batch, frames + 1, longest), torch.inf)
    for d in range(shortest, min(longest, frames) + 1):
        if d <= 2:  # exactly, so that rounding does not break the ties among them
            costs[:, d:, longest - d] = 0
            continue
        total = plain[:, d:] - plain[:, :-d]
        tilt = timed[:, d:] - timed[:, :-d] - (times[: frames + 1 - d] + (d - 1) / 2) * total
        explained = total.square().sum(2) / d + tilt.square().sum(2) * (12 / (d**3 - d))
        left = (squares[:, d:, 0] - squares[:, :-d, 0] - explained).clamp(min=0)
        costs[:, d:, longest - d] = left / (d * size) if per_frame else left
    return costs
