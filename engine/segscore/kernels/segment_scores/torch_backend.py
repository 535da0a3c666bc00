"""Segment scores in plain tensor code: the definition that the other back ends must match."""

import math

import numpy as np
import torch
from torch import Tensor

from segscore.kernels.backends import full_precision, upload
from segscore.kernels.segment_scores.trajectories import Tables, Trajectories, state_frames


def frame_scores(features: Tensor, trajectories: Trajectories) -> Tensor:
    """ω · L [B, T, J, Q]: each state's weighted log density at each frame."""
    rows = trajectories.weigh()
    if isinstance(trajectories.emissions, Tables):
        return rows.permute(2, 0, 1)[trajectories.emissions.codes(features)]
    x = features.to(rows.dtype) - trajectories.centre
    with full_precision(features.device):
        return torch.einsum("btf,jqf->btjq", torch.cat([x * x, x, x[..., :1] * 0 + 1], -1), rows)


class Scorer:
    granule = 1

    def __init__(self, trajectories: Trajectories) -> None:
        self.trajectories = trajectories

    def __call__(
        self,
        features: Tensor,
        lengths: np.ndarray,
        start: int,
        stop: int,
        units: np.ndarray | None = None,
        threads: int = 1,
        borrow: bool = False,
    ) -> Tensor:
        device, bank = features.device, self.trajectories
        if units is not None:
            bank = bank.select(upload(units, device).long())
        count, longest = stop - start, bank.longest
        window = features[:, start : stop + longest - 1]
        window = torch.nn.functional.pad(window, (0, 0, 0, count + longest - 1 - window.shape[1]))
        left = upload(lengths - start, device)[:, None]
        left = left - torch.arange(window.shape[1], device=device)
        densities = frame_scores(torch.where(left[..., None] > 0, window, 0), bank)
        # Float64, since a difference of two long sums would lose the digits that matter.
        sums = torch.nn.functional.pad(densities.double().cumsum(1), (0, 0, 0, 0, 1, 0))

        states = bank.state_counts[bank.owners, None]
        q = torch.arange(sums.shape[3], device=device)
        starts = torch.arange(count, device=device)[:, None, None]
        columns = []
        for duration in range(1, longest + 1):
            first, end, scale = state_frames(states, duration + 0 * states, q, bank.sampling)
            before, after = (
                sums.gather(1, (starts + edge * (q < states)).expand(len(sums), -1, -1, -1))
                for edge in (first, end)
            )
            each = ((after - before) * scale).sum(-1).to(densities.dtype) + bank.log_weights
            scores = _mix(each, bank) + bank.durations[:, duration - 1]
            columns.append(scores.masked_fill(left[:, :count, None] < duration, -math.inf))
        return torch.stack(columns, 2)


def _mix(scores: Tensor, bank: Trajectories) -> Tensor:
    """[B, T, J] to [B, T, U]."""
    owners = bank.owners.expand_as(scores)
    empty = scores.new_full((*scores.shape[:2], bank.units), -math.inf)
    best = empty.scatter_reduce(2, owners, scores, "amax")
    if bank.reduce == "max":
        return best
    best = best.detach().nan_to_num(neginf=0)
    shares = (scores - best.gather(2, owners)).exp()
    return best + torch.zeros_like(best).scatter_add(2, owners, shares).log()
