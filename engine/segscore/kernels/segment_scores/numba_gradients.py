"""Segment scores with gradients on the CPU, with units in the vector lanes.

One matrix product gives every state's density at every frame, and autograd follows that. The
kernels here pool the densities into segments, and share a segment's gradient out among them again.

Units go in blocks of `LANES`. A block has as many trajectories and states as its largest unit.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from segscore.kernels import simd
from segscore.kernels.backends import full_precision, thread_map
from segscore.kernels.compiling import F32, I32, I64, U32, bare_kernel, merged_kernel
from segscore.kernels.large_tensors import allocate_zeros
from segscore.kernels.segment_scores.trajectories import Tables, Trajectories, state_frame_table
from segscore.kernels.simd import LANES, Vector, load, splat, store, where


class _Blocks(NamedTuple):
    """G blocks. A frame's densities [R] are in order of block, trajectory, state and lane."""

    first: I64  # [G] where each block's densities begin
    counts: I64  # [G] trajectories
    heights: I64  # [G] states
    states: I32  # [G, LANES] of each unit; 0 past the last
    begins: U32  # [Q, D, Q] from `state_frame_table`, as are the next two
    ends: U32
    scales: F32


class _Weights(NamedTuple):
    """These, or their gradients."""

    densities: F32  # [T, R] of one item
    log_weights: F32  # [G, K, LANES]; -inf where a unit has fewer trajectories
    durations: F32  # [G, D, LANES]


class _Work(NamedTuple):
    """Memory for one block at one start."""

    sums: F32  # [Q, D+1, LANES] one trajectory's prefix sums from the start on, or their gradient
    each: F32  # [K, D, LANES] each trajectory's scores, or their gradient
    edge: F32  # [LANES] for a last block that is not full


@merged_kernel
def _add(array: F32, at: int, value: Vector) -> None:
    store(array, at, load(array, at) + value)


@merged_kernel
def _score_trajectories(blocks: _Blocks, given: _Weights, work: _Work, t: int, g: int) -> None:
    """`work.each` for block g, from frame t on."""
    sums, longest, height = work.sums, work.each.shape[1], blocks.heights[g]
    (frames, pitch), own = given.densities.shape, load(blocks.states, g * LANES)
    reach = min(longest, frames - t)
    for k in range(blocks.counts[g]):
        for q in range(height):
            at, total = t * pitch + blocks.first[g] + (k * height + q) * LANES, splat(0.0)
            for i in range(reach):
                store(sums, (q * (longest + 1) + i) * LANES, total)
                total = total + load(given.densities, at + i * pitch)
            store(sums, (q * (longest + 1) + reach) * LANES, total)
        weight = load(given.log_weights, (g * len(work.each) + k) * LANES)
        for d in range(reach):
            store(work.each, (k * longest + d) * LANES, weight)
        for states in range(1, height + 1):
            chosen = own == splat(states)
            if not simd.any_lane(chosen):
                continue
            for d in range(reach):
                taps, total = ((states - 1) * longest + d) * len(sums), splat(0.0)
                for q in range(states):
                    begin = q * (longest + 1) + simd.element(blocks.begins, taps + q)
                    end = q * (longest + 1) + simd.element(blocks.ends, taps + q)
                    total = total + (load(sums, end * LANES) - load(sums, begin * LANES))
                total = total * splat(simd.element(blocks.scales, taps))
                _add(work.each, (k * longest + d) * LANES, where(chosen, total, splat(0.0)))


@merged_kernel
def _best_trajectory(each: F32, count: int, d: int) -> Vector:
    best = load(each, d * LANES)
    for k in range(1, count):
        best = simd.maximum(load(each, (k * each.shape[1] + d) * LANES), best)
    return best


@bare_kernel
def _pool(blocks: _Blocks, given: _Weights, work: _Work, logsum: bool, out: F32) -> None:
    """One item's scores `out` [at least T, D, U]."""
    frames, (_, longest, units) = len(given.densities), out.shape
    for t in range(frames):
        for g in range(len(blocks.first)):
            _score_trajectories(blocks, given, work, t, g)
            count, left = blocks.counts[g], units - g * LANES
            for d in range(min(longest, frames - t)):
                score = _best_trajectory(work.each, count, d)
                if logsum and count > 1:
                    total = splat(0.0)
                    for k in range(count):
                        total = total + simd.exp(load(work.each, (k * longest + d) * LANES) - score)
                    score = score + simd.log(total)
                score = score + load(given.durations, (g * longest + d) * LANES)
                if left >= LANES:
                    store(out, (t * longest + d) * units + g * LANES, score)
                    continue
                store(work.edge, 0, score)
                for lane in range(left):
                    out[t, d, g * LANES + lane] = work.edge[lane]
    for t in range(max(frames - longest, 0), len(out)):
        for d in range(max(frames - t, 0), longest):
            for u in range(units):
                out[t, d, u] = -np.inf


@merged_kernel
def _share_out(each: F32, count: int, d: int, logsum: bool, gradient: Vector) -> None:
    """Replace the trajectories' scores by their parts of `gradient`. Ties for the best share it."""
    best, total = _best_trajectory(each, count, d), splat(0.0)
    for k in range(count):
        at = (k * each.shape[1] + d) * LANES
        behind = load(each, at) - best
        if logsum:  # a smaller share could make the gradient denormal, which is slow
            share = where(behind > splat(-30.0), simd.exp(behind), splat(0.0))
        else:
            share = where(behind == splat(0.0), splat(1.0), splat(0.0))
        store(each, at, share)
        total = total + share
    gradient = gradient / simd.maximum(total, splat(1.0))
    for k in range(count):
        at = (k * each.shape[1] + d) * LANES
        store(each, at, load(each, at) * gradient)


@merged_kernel
def _unpool_trajectories(blocks: _Blocks, found: _Weights, work: _Work, t: int, g: int) -> None:
    """`_score_trajectories` backwards: add the gradient in `work.each` to `found`."""
    sums, longest, height = work.sums, work.each.shape[1], blocks.heights[g]
    (frames, pitch), own = found.densities.shape, load(blocks.states, g * LANES)
    reach = min(longest, frames - t)
    for k in range(blocks.counts[g]):
        for cell in range(height * (longest + 1)):
            store(sums, cell * LANES, splat(0.0))
        total = splat(0.0)
        for states in range(1, height + 1):
            chosen = own == splat(states)
            if not simd.any_lane(chosen):
                continue
            for d in range(reach):
                part = where(chosen, load(work.each, (k * longest + d) * LANES), splat(0.0))
                taps, total = ((states - 1) * longest + d) * len(sums), total + part
                part = part * splat(simd.element(blocks.scales, taps))
                for q in range(states):
                    begin = q * (longest + 1) + simd.element(blocks.begins, taps + q)
                    end = q * (longest + 1) + simd.element(blocks.ends, taps + q)
                    _add(sums, end * LANES, part)
                    _add(sums, begin * LANES, splat(0.0) - part)
        _add(found.log_weights, (g * len(work.each) + k) * LANES, total)
        for q in range(height):
            at, total = t * pitch + blocks.first[g] + (k * height + q) * LANES, splat(0.0)
            for i in range(reach, 0, -1):
                total = total + load(sums, (q * (longest + 1) + i) * LANES)
                _add(found.densities, at + (i - 1) * pitch, total)


@bare_kernel
def _unpool(
    blocks: _Blocks, given: _Weights, work: _Work, logsum: bool, gradient: F32, found: _Weights
) -> None:
    """Add to `found` what follows from one item's `gradient` [at least T, D, U]."""
    frames, (_, longest, units) = len(given.densities), gradient.shape
    for t in range(frames):
        for g in range(len(blocks.first)):
            count, left = blocks.counts[g], units - g * LANES
            if count > 1:
                _score_trajectories(blocks, given, work, t, g)
            for d in range(min(longest, frames - t)):
                if left >= LANES:
                    whole = load(gradient, (t * longest + d) * units + g * LANES)
                else:
                    for lane in range(left):
                        work.edge[lane] = gradient[t, d, g * LANES + lane]
                    whole = load(work.edge, 0)
                _add(found.durations, (g * longest + d) * LANES, whole)
                if count > 1:
                    _share_out(work.each, count, d, logsum, whole)
                else:
                    store(work.each, d * LANES, whole)
            _unpool_trajectories(blocks, found, work, t, g)


class _Batch(NamedTuple):
    blocks: _Blocks
    lengths: np.ndarray  # [B]
    shape: tuple[int, int, int, int]  # of the scores
    logsum: bool
    threads: int

    def split(self, densities: Tensor) -> list[np.ndarray]:
        """Each item's rows."""
        return np.split(densities.detach().numpy(), self.lengths.cumsum()[:-1])

    def allocate_work(self) -> _Work:
        states, longest, _ = self.blocks.begins.shape
        shapes = (states, longest + 1, LANES), (self.blocks.counts.max(), longest, LANES), (LANES,)
        return _Work(*(simd.allocate(math.prod(shape)).reshape(shape) for shape in shapes))


class _PoolSegments(torch.autograd.Function):
    """From the fields of `_Weights`, with all items' frames in a row, to scores [B, T, D, U]."""

    @staticmethod
    def forward(ctx: Any, batch: _Batch, densities: Tensor, *weights: Tensor) -> Tensor:
        ctx.batch = batch
        ctx.save_for_backward(densities, *weights)
        items, arrays = batch.split(densities), [each.detach().numpy() for each in weights]
        scores = allocate_zeros(batch.shape, torch.float32)

        def pool(b: int) -> None:
            given = _Weights(items[b], *arrays)
            _pool(
                batch.blocks, given, batch.allocate_work(), batch.logsum, scores[b].detach().numpy()
            )

        thread_map(pool, range(len(items)), batch.threads)
        return scores

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        batch, (densities, *weights) = ctx.batch, ctx.saved_tensors
        items, arrays = batch.split(densities), [each.detach().numpy() for each in weights]
        by_frame = allocate_zeros(densities.shape, torch.float32)
        by_item = [each.new_zeros(len(items), *each.shape) for each in weights]
        rows = batch.split(by_frame)

        def unpool(b: int) -> None:
            given, own = _Weights(items[b], *arrays), gradient[b].detach().contiguous().numpy()
            found = _Weights(rows[b], *(each[b].numpy() for each in by_item))
            _unpool(batch.blocks, given, batch.allocate_work(), batch.logsum, own, found)

        thread_map(unpool, range(len(items)), batch.threads)
        return None, by_frame, *(each.sum(0) for each in by_item)


def score_with_gradients(
    features: Tensor, bank: Trajectories, lengths: np.ndarray, threads: int
) -> Tensor:
    """`segment_scores`, in float32."""
    blocks, trajectories, rows = _divide_units(bank)
    frames = features[torch.arange(features.shape[1]) < torch.from_numpy(lengths)[:, None]]
    forms = bank.weigh().flatten(0, 1).float().index_select(0, torch.from_numpy(rows))
    if isinstance(bank.emissions, Tables):
        densities = forms.T.index_select(0, bank.emissions.codes(frames))
    else:
        x = frames.float() - bank.centre.float()
        with full_precision(features.device):
            densities = torch.addmm(forms[:, -1], torch.cat([x * x, x], 1), forms[:, :-1].T)
    pad = torch.nn.functional.pad
    log_weights = pad(bank.log_weights.float(), (0, 1), value=-math.inf)[trajectories]
    durations = pad(bank.durations.float(), (0, 0, 0, -bank.units % LANES))
    durations = durations.unflatten(0, (-1, LANES)).mT.contiguous()
    shape = len(features), features.shape[1], bank.longest, bank.units
    batch = _Batch(blocks, lengths, shape, bank.reduce == "logsum", threads)
    return _PoolSegments.apply(batch, densities, log_weights, durations)


def _divide_units(bank: Trajectories) -> tuple[_Blocks, np.ndarray, np.ndarray]:
    """The blocks, their trajectories [G, K, LANES] or -1, and each density's state [R] of J·Q."""
    counts, states, first = (
        np.pad(each.numpy(), (0, -bank.units % LANES)).reshape(-1, 1, LANES)
        for each in (bank.counts.long(), bank.state_counts, bank.first[:-1])
    )
    widths, heights, most = counts.max((1, 2)), states.max((1, 2)), bank.emissions.shape[1]
    k, q = np.arange(widths.max())[:, None], np.arange(most)
    trajectories = np.where(k < counts, first + k, -1)
    rows = trajectories.clip(min=0)[:, :, None] * most + q[:, None]
    kept = (k < widths[:, None, None]) & (q < heights[:, None, None])
    sizes = widths * heights * LANES
    table = map(np.ascontiguousarray, state_frame_table(most, bank.longest, bank.sampling))
    blocks = _Blocks(sizes.cumsum() - sizes, widths, heights, states[:, 0].astype(np.int32), *table)
    return blocks, trajectories, rows[kept].ravel()
