"""Aligned segments against a model's states: which trajectory each takes, and the sums it adds.

These loops run on the host whatever the device. They touch each frame a few times, where a search
scores it against every unit.
"""

from typing import Any, NamedTuple

import numpy as np

from segscore.kernels.segment_scores import Tables, Trajectories
from segscore.kernels.segment_scores.trajectories import state_frame_table
from segscore.kernels.simd import kernel, reassociated_kernel

# The columns of an array of segments [n, 3].
UNIT, START, DURATION = range(3)


class Statistics(NamedTuple):
    """Sufficient statistics, in float64. For Gaussians a row is Σ[x², x, 1]; for tables, counts."""

    sums: np.ndarray  # [J, Q, 2F+1] or [J, Q, C]
    segments: np.ndarray  # [J]
    durations: np.ndarray  # [U, D] segments of each length


class _Bank(NamedTuple):
    rows: np.ndarray  # like `sums`: a state's score is the dot product of the two
    log_weights: np.ndarray
    first: np.ndarray
    states: np.ndarray
    starts: np.ndarray  # the three arrays of `state_frame_table`
    ends: np.ndarray
    scales: np.ndarray
    discrete: bool


class Assigner:
    def __init__(self, trajectories: Trajectories) -> None:
        self.trajectories = bank = trajectories
        emissions = bank.emissions
        if isinstance(emissions, Tables):
            rows = emissions.log_probs
        else:
            rows = emissions.linear(emissions.means.new_zeros(()))
        if bank.state_weights is not None:
            rows = rows * bank.state_weights[bank.owners, :, None]
        tensors = (rows, bank.log_weights, bank.first, bank.state_counts)
        arrays = [tensor.contiguous().numpy() for tensor in tensors]
        frames = state_frame_table(emissions.shape[1], bank.longest, bank.sampling)
        self._bank = _Bank._make([*arrays, *frames, isinstance(emissions, Tables)])

    def empty(self) -> Statistics:
        rows, durations = self._bank.rows, self.trajectories.durations
        return Statistics(np.zeros(rows.shape), np.zeros(len(rows)), np.zeros(durations.shape))

    def add(
        self, statistics: Statistics, frames: np.ndarray, segments: np.ndarray, softness: float = 0
    ) -> float:
        """Add the segments to their units' trajectories, and return their total best score.

        With `softness`, trajectories share a segment by their posteriors, at that temperature for
        each of its frames. For tables, `frames` is [T, 1] and holds codes.
        """
        return _add(self._bank, statistics, frames, segments, float(softness))

    def rows(self, frames: np.ndarray, segments: np.ndarray) -> np.ndarray:
        """[T]: `trajectory · Q + state` for each frame that is scored, and -1 for the others."""
        return _rows(self._bank, frames, segments)

    def unit_scores(self, frames: np.ndarray, segments: np.ndarray) -> np.ndarray:
        """[n, U]: each segment under the best trajectory of every unit, without its duration."""
        return _unit_scores(self._bank, frames, segments)


@reassociated_kernel
def _score(bank: Any, frames: Any, segment: Any, sums: Any, scores: Any) -> int:
    """Fill in one segment's `sums` [Q, ·] and each trajectory's score; return the best of them."""
    unit, start, size = segment[UNIT], segment[START], frames.shape[1]
    states, d = bank.states[unit], segment[DURATION] - 1
    for q in range(states):
        row = sums[q]
        row[:] = 0
        scale = bank.scales[states - 1, d, q]
        for t in range(start + bank.starts[states - 1, d, q], start + bank.ends[states - 1, d, q]):
            x = frames[t]
            if bank.discrete:
                row[int(x[0])] += scale
                continue
            squares, plain = row[:size], row[size:]
            for f in range(size):
                squares[f] += scale * x[f] * x[f]
                plain[f] += scale * x[f]
            row[2 * size] += scale
    first, best = bank.first[unit], 0
    flat = sums.reshape(-1)[: states * sums.shape[1]]
    for k in range(bank.first[unit + 1] - first):
        weights, total = bank.rows[first + k].reshape(-1), np.float32(0)
        for i in range(len(flat)):
            total += weights[i] * flat[i]
        scores[k] = total + bank.log_weights[first + k]
        best = k if scores[k] > scores[best] else best
    return best


@kernel
def _add(bank: Any, statistics: Any, frames: Any, segments: Any, softness: float) -> float:
    sums, scores = np.empty_like(bank.rows[0]), np.empty(len(bank.rows))
    total = 0.0
    for segment in segments:
        unit, best = segment[UNIT], _score(bank, frames, segment, sums, scores)
        first, count = bank.first[unit], bank.first[unit + 1] - bank.first[unit]
        peak, mass = scores[best], 0.0
        heat = softness * segment[DURATION]
        for k in range(count):
            share = np.exp((scores[k] - peak) / heat) if softness else 1.0 * (k == best)
            scores[k] = share if share > 0.01 else 0.0
            mass += scores[k]
        flat = sums.reshape(-1)[: bank.states[unit] * sums.shape[1]]
        for k in range(count):
            share = scores[k] / mass
            if share > 0:
                target = statistics.sums[first + k].reshape(-1)
                for i in range(len(flat)):
                    target[i] += share * flat[i]
                statistics.segments[first + k] += share
        statistics.durations[unit, segment[DURATION] - 1] += 1
        total += peak
    return total


@kernel
def _rows(bank: Any, frames: Any, segments: Any) -> Any:
    sums, scores = np.empty_like(bank.rows[0]), np.empty(len(bank.rows))
    rows = np.full(len(frames), -1)
    for segment in segments:
        trajectory = bank.first[segment[UNIT]] + _score(bank, frames, segment, sums, scores)
        states, d = bank.states[segment[UNIT]], segment[DURATION] - 1
        for q in range(states):
            for i in range(bank.starts[states - 1, d, q], bank.ends[states - 1, d, q]):
                rows[segment[START] + i] = trajectory * len(sums) + q
    return rows


@kernel
def _unit_scores(bank: Any, frames: Any, segments: Any) -> Any:
    sums, scores = np.empty_like(bank.rows[0]), np.empty(len(bank.rows))
    table = np.empty((len(segments), len(bank.states)))
    for i in range(len(segments)):
        segment = segments[i].copy()
        for unit in range(len(bank.states)):
            segment[UNIT] = unit
            table[i, unit] = scores[_score(bank, frames, segment, sums, scores)]
    return table
