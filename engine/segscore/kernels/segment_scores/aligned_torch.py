"""`Assigner` in tensor code, for a GPU. The host lays out the work, and never waits for it.

Segments are sorted into tiles of one unit each. A tile's scores under that unit's trajectories are
then one matrix product, and what it adds to them is another. Tiles are summed by `add_rows`, so a
pass gives the same bits on every run.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from segscore.kernels.backends import add_rows, upload
from segscore.kernels.segment_scores import aligned
from segscore.kernels.segment_scores.aligned import DURATION, START, UNIT, Statistics
from segscore.kernels.segment_scores.trajectories import Tables, Trajectories, state_frame_table

_MOST_IN_A_TILE = 16  # segments
_MOST_VALUES = 2**25  # that the tiles of one launch gather


def make_assigner(bank: Trajectories, device: torch.device) -> "aligned.Assigner | TorchAssigner":
    return aligned.Assigner(bank) if device.type == "cpu" else TorchAssigner(bank, device)


class _Tiles(NamedTuple):
    """M tiles of S places, for units of up to K trajectories."""

    units: np.ndarray  # [M]
    members: Tensor  # [M, K] each unit's trajectories; those past its last are any, and score -inf
    numbers: Tensor  # [M, S] the segment in each place, or -1
    segments: Tensor  # [M, S, 3] an empty place has one of the others
    sums: Tensor  # [M, S, Q·W]
    scores: Tensor  # [M, S, K]


class TorchAssigner:
    """Call it where `Machine.exact` holds. Frames are on `device`, and segments on the host."""

    def __init__(self, trajectories: Trajectories, device: torch.device) -> None:
        self.trajectories, self._device = trajectories, device
        bank, self._counts = trajectories.to(device), trajectories.counts.numpy()
        self._rows, self._states = bank.weigh(centred=False), bank.state_counts
        ranks = torch.arange(self._counts.max(), device=device)
        self._members = (bank.first[:-1, None] + ranks).clamp_(max=len(self._rows) - 1)
        absent = ranks >= bank.counts[:, None]
        self._log_weights = bank.log_weights[self._members].masked_fill_(absent, -math.inf)

        # Indexed by a unit's states - 1, a duration - 1, and then a state and a frame.
        states, longest = self._rows.shape[1], bank.longest
        table = state_frame_table(states, longest, bank.sampling)
        first, end, scale = (x[..., None] for x in table)
        count, _, q, frame = np.ogrid[1 : states + 1, :1, :states, :longest]
        taken = (first <= frame) & (frame < end) & (q < count)
        self._taps = upload(scale * taken, device)
        self._takers = upload(np.where(taken, q, -1).max(2), device)  # the last, if several

    def empty(self) -> Statistics:
        shapes = self._rows.shape, self._rows.shape[:1], self.trajectories.durations.shape
        return Statistics(*(self._rows.new_zeros(shape, dtype=torch.float64) for shape in shapes))

    def add(
        self,
        statistics: Statistics,
        frames: Tensor,
        segments: np.ndarray,
        softness: float = 0,
        shares: np.ndarray | None = None,
    ) -> None:
        # The number -1, of an empty place, finds the 0.
        given = self._upload(np.append(np.ones(len(segments)) if shares is None else shares, 0))
        for tiles in self._tiles(frames, segments):
            size, share = tiles.scores.shape[2], given[tiles.numbers]
            if softness:
                heat = softness * tiles.segments[..., DURATION, None]
                behind = (tiles.scores - tiles.scores.amax(2, True)) / heat
                weights = behind.masked_fill_(behind <= aligned.LEAST_SHARE, -math.inf).softmax(2)
            else:
                weights = one_hot(tiles.scores.argmax(2), size)
            weights = weights * share[..., None]
            real = self._upload(np.flatnonzero(np.arange(size) < self._counts[tiles.units, None]))
            members = tiles.members.flatten()[real]
            sums = torch.bmm(weights.float().mT, tiles.sums).flatten(0, 1)[real]
            add_rows(statistics.sums.flatten(1), members, sums.double())
            add_rows(statistics.segments, members, weights.sum(1).flatten()[real])
            cells = tiles.segments[..., UNIT] * self.trajectories.longest
            cells += tiles.segments[..., DURATION] - 1
            add_rows(statistics.durations.view(-1), cells.flatten(), share.flatten())

    def rows(self, frames: Tensor, segments: np.ndarray) -> Tensor:
        """Where segments overlap, the last has the frame."""
        count, states, _ = self._rows.shape
        keys = torch.full((len(frames),), -1, device=self._device)
        steps = torch.arange(self.trajectories.longest, device=self._device)
        for tiles in self._tiles(frames, segments):
            units, starts, durations = tiles.segments.unbind(2)
            best = tiles.members.gather(1, tiles.scores.argmax(2))
            q = self._takers[self._states[units] - 1, durations - 1]
            found = ((tiles.numbers * count + best) * states)[..., None] + q
            found.masked_fill_((q < 0) | (tiles.numbers < 0)[..., None], -1)
            places = (starts[..., None] + steps).clamp_(max=len(frames) - 1)
            keys.scatter_reduce_(0, places.flatten(), found.flatten(), "amax")
        return torch.where(keys < 0, -1, keys % (count * states))

    def unit_scores(self, frames: Tensor, segments: np.ndarray) -> np.ndarray:
        terms, longest = self._terms(frames), self.trajectories.longest
        table = self._rows.new_zeros(len(segments), self.trajectories.units)
        step = max(_MOST_VALUES // (self._members.numel() + longest * terms.shape[1]), 1)
        for part, some in zip(table.split(step), self._upload(segments).split(step), strict=True):
            for states in self.trajectories.state_counts.unique().tolist():
                sums = self._sums(terms, some, torch.full_like(some[:, UNIT], states), longest)
                scores = (sums @ self._rows.flatten(1).T)[:, self._members] + self._log_weights
                part.copy_(scores.amax(2).where(self._states == states, part))
        return table.cpu().numpy()

    def _tiles(self, frames: Tensor, segments: np.ndarray) -> Iterator[_Tiles]:
        if not len(segments):
            return
        counts = np.bincount(segments[:, UNIT])
        size = min(-(-len(segments) // int(np.count_nonzero(counts))), _MOST_IN_A_TILE)
        each = -(-counts // size)  # tiles of each unit
        units = np.repeat(np.arange(len(counts)), each)
        # From a segment's rank, when they are sorted by unit, to its place in the tiles.
        gaps = self._upload(size * (each.cumsum() - each) - (counts.cumsum() - counts))
        terms, table = self._terms(frames), self._upload(segments)
        owners, order = table[:, UNIT].sort(stable=True)
        places = torch.full((len(units), size), -1, device=self._device)
        places.view(-1)[torch.arange(len(order), device=self._device) + gaps[owners]] = order

        longest, most = int(segments[:, DURATION].max()), int(self._counts[units].max())
        gathered = size * longest * terms.shape[1] + most * self._rows[0].numel()
        step = max(_MOST_VALUES // gathered, 1)
        for first in range(0, len(units), step):
            numbers = places[first : first + step]
            own = table[numbers.where(numbers >= 0, numbers[:, :1])]
            unit = own[:, 0, UNIT]
            sums = self._sums(terms, own, self._states[unit][:, None], longest)
            members = self._members[unit, :most]
            forms = self._rows.flatten(1)[members].mT
            scores = torch.baddbmm(self._log_weights[unit, None, :most], sums, forms)
            yield _Tiles(units[first : first + step], members, numbers, own, sums, scores)

    def _terms(self, frames: Tensor) -> Tensor:
        """[T, W]: what each frame adds to a state's row."""
        if isinstance(self.trajectories.emissions, Tables):
            return one_hot(frames[:, 0].long(), self._rows.shape[2]).float()
        return pad(torch.cat([frames * frames, frames], 1), (0, 1), value=1)

    def _sums(self, terms: Tensor, segments: Tensor, states: Tensor, longest: int) -> Tensor:
        """[..., Q·W] of `segments` [..., 3], in units of so many `states`."""
        places = segments[..., START, None] + torch.arange(longest, device=self._device)
        taps = self._taps[..., :longest][states - 1, segments[..., DURATION] - 1]
        return (taps @ terms[places.clamp_(max=len(terms) - 1)]).flatten(-2)

    def _upload(self, array: np.ndarray) -> Tensor:
        return upload(array, self._device)
