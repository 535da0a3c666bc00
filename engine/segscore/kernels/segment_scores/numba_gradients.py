"""Segment scores with gradients on the CPU, with units in the vector lanes.

One matrix product gives every state's density at every frame. The kernels here pool the densities
into segments, and share a segment's gradient out among them again.

Units go in blocks of W, and a block has as many trajectories and states as its largest unit.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from segscore.kernels import simd
from segscore.kernels.backends import HOST, full_precision, thread_map
from segscore.kernels.compiling import F32, I32, I64, U32, Bool, bare_kernel, merged_kernel
from segscore.kernels.large_tensors import allocate_zeros
from segscore.kernels.segment_scores.trajectories import Tables, Trajectories, state_frame_table
from segscore.kernels.simd import LANES, Vector, load, splat, store, where

_WIDTH = 4 * LANES  # W: several vectors, since the loops over states and durations are short


class _Blocks(NamedTuple):
    """G blocks. A frame's densities [R] are in order of block, trajectory, state and unit."""

    first: I64  # [G] where each block's densities begin
    counts: I64  # [G] trajectories
    heights: I64  # [G] states
    kinds: Bool  # [G, Q] whether any unit of a block has 1, 2, ... states
    states: I32  # [G, W] of each unit; 0 past the last
    begins: U32  # [Q, D, Q] from `state_frame_table`, as are the next two
    ends: U32
    scales: F32


class _Weights(NamedTuple):
    """These, or their gradients."""

    densities: F32  # [T, R] of one item
    log_weights: F32  # [G, K, W]; -inf where a unit has fewer trajectories
    durations: F32  # [G, D, W]


class _Work(NamedTuple):
    """Memory for one block at one start."""

    sums: F32  # [D+1, W] one state's prefix sums from the start on, or their gradient
    each: F32  # [K, D, W] each trajectory's scores, or their gradient
    edge: F32  # [LANES] for a last vector that is not full


@merged_kernel
def _add(array: F32, at: int, value: Vector) -> None:
    store(array, at, load(array, at) + value)


@merged_kernel
def _find_span(blocks: _Blocks, states: int, d: int, q: int) -> tuple[int, int, Vector]:
    """Where in `_Work.sums` state q of `states` begins and ends in d + 1 frames, and c(d + 1)."""
    most, longest, _ = blocks.begins.shape
    at = ((states - 1) * longest + d) * most + q
    begin, end = simd.element(blocks.begins, at), simd.element(blocks.ends, at)
    return begin * _WIDTH, end * _WIDTH, splat(simd.element(blocks.scales, at))


@merged_kernel
def _keep_kind(blocks: _Blocks, g: int, v: int, states: int, value: Vector) -> Vector:
    """0 for the units that have another number of states."""
    return where(load(blocks.states, g * _WIDTH + v) == splat(states), value, splat(0.0))


@merged_kernel
def _score_trajectory(
    blocks: _Blocks, given: _Weights, work: _Work, t: int, g: int, k: int
) -> None:
    """`work.each[k]` for block g, from frame t on."""
    (sums, each, _), (frames, pitch), height = work, given.densities.shape, blocks.heights[g]
    reach, row = min(each.shape[1], frames - t), k * each.shape[1] * _WIDTH
    for d in range(reach):
        for v in range(0, _WIDTH, LANES):
            weight = load(given.log_weights, (g * len(each) + k) * _WIDTH + v)
            store(each, row + d * _WIDTH + v, weight)
    for q in range(height):
        at = t * pitch + blocks.first[g] + (k * height + q) * _WIDTH
        for v in range(0, _WIDTH, LANES):
            store(sums, v, splat(0.0))
        for i in range(reach):
            for v in range(0, _WIDTH, LANES):
                total = load(sums, i * _WIDTH + v) + load(given.densities, at + i * pitch + v)
                store(sums, (i + 1) * _WIDTH + v, total)
        for states in range(q + 1, height + 1):
            for d in range(reach if blocks.kinds[g, states - 1] else 0):
                begin, end, scale = _find_span(blocks, states, d, q)
                for v in range(0, _WIDTH, LANES):
                    part = (load(sums, end + v) - load(sums, begin + v)) * scale
                    _add(each, row + d * _WIDTH + v, _keep_kind(blocks, g, v, states, part))


@merged_kernel
def _unscore_trajectory(
    blocks: _Blocks, found: _Weights, work: _Work, t: int, g: int, k: int
) -> None:
    """`_score_trajectory` backwards: add the gradient in `work.each[k]` to `found`."""
    (sums, each, _), (frames, pitch), height = work, found.densities.shape, blocks.heights[g]
    reach, row = min(each.shape[1], frames - t), k * each.shape[1] * _WIDTH
    for d in range(reach):
        for v in range(0, _WIDTH, LANES):
            part = load(each, row + d * _WIDTH + v)
            _add(found.log_weights, (g * len(each) + k) * _WIDTH + v, part)
    for q in range(height):
        for i in range(reach + 1):
            for v in range(0, _WIDTH, LANES):
                store(sums, i * _WIDTH + v, splat(0.0))
        for states in range(q + 1, height + 1):
            for d in range(reach if blocks.kinds[g, states - 1] else 0):
                begin, end, scale = _find_span(blocks, states, d, q)
                for v in range(0, _WIDTH, LANES):
                    part = _keep_kind(
                        blocks, g, v, states, load(each, row + d * _WIDTH + v) * scale
                    )
                    _add(sums, end + v, part)
                    _add(sums, begin + v, splat(0.0) - part)
        at = t * pitch + blocks.first[g] + (k * height + q) * _WIDTH
        for i in range(reach - 1, -1, -1):
            for v in range(0, _WIDTH, LANES):
                total = load(sums, (i + 1) * _WIDTH + v)
                _add(found.densities, at + i * pitch + v, total)
                _add(sums, i * _WIDTH + v, total)


@merged_kernel
def _find_best(each: F32, count: int, at: int) -> Vector:
    best = load(each, at)
    for k in range(1, count):
        best = simd.maximum(load(each, k * each.shape[1] * _WIDTH + at), best)
    return best


@merged_kernel
def _mix(each: F32, count: int, at: int, logsum: bool) -> Vector:
    """Of the first `count` trajectories, at this place in a row of `each`."""
    best, total = _find_best(each, count, at), splat(0.0)
    if count == 1 or not logsum:
        return best
    for k in range(count):
        total = total + simd.exp(load(each, k * each.shape[1] * _WIDTH + at) - best)
    return best + simd.log(total)


@merged_kernel
def _unmix(each: F32, count: int, at: int, logsum: bool, gradient: Vector) -> None:
    """Replace the trajectories' scores by their parts of `gradient`. Ties for the best share it."""
    if count == 1:
        store(each, at, gradient)
        return
    best, total, step = _find_best(each, count, at), splat(0.0), each.shape[1] * _WIDTH
    for k in range(count):
        behind = load(each, k * step + at) - best
        if logsum:  # a smaller share could make the gradient denormal, which is slow
            share = where(behind > splat(-30.0), simd.exp(behind), splat(0.0))
        else:
            share = where(behind == splat(0.0), splat(1.0), splat(0.0))
        store(each, k * step + at, share)
        total = total + share
    gradient = gradient / simd.maximum(total, splat(1.0))
    for k in range(count):
        store(each, k * step + at, load(each, k * step + at) * gradient)


@bare_kernel
def _pool(blocks: _Blocks, given: _Weights, work: _Work, logsum: bool, out: F32) -> None:
    """One item's scores `out` [at least T, D, U]."""
    frames, (_, longest, units) = len(given.densities), out.shape
    for t in range(frames):
        for g in range(len(blocks.first)):
            for k in range(blocks.counts[g]):
                _score_trajectory(blocks, given, work, t, g, k)
            for d in range(min(longest, frames - t)):
                for u in range(g * _WIDTH, min((g + 1) * _WIDTH, units), LANES):
                    at = (d - g) * _WIDTH + u
                    score = _mix(work.each, blocks.counts[g], at, logsum)
                    score = score + load(given.durations, g * longest * _WIDTH + at)
                    if u + LANES <= units:
                        store(out, (t * longest + d) * units + u, score)
                        continue
                    store(work.edge, 0, score)
                    for lane in range(units - u):
                        out[t, d, u + lane] = work.edge[lane]
    for t in range(max(frames - longest, 0), len(out)):
        for d in range(max(frames - t, 0), longest):
            for u in range(units):
                out[t, d, u] = -np.inf


@bare_kernel
def _unpool(
    blocks: _Blocks, given: _Weights, work: _Work, logsum: bool, gradient: F32, found: _Weights
) -> None:
    """Add to `found` what follows from one item's `gradient` [at least T, D, U]."""
    frames, (_, longest, units) = len(given.densities), gradient.shape
    for t in range(frames):
        for g in range(len(blocks.first)):
            count = blocks.counts[g]
            for k in range(count if count > 1 else 0):
                _score_trajectory(blocks, given, work, t, g, k)
            for d in range(min(longest, frames - t)):
                for u in range(g * _WIDTH, (g + 1) * _WIDTH, LANES):
                    if u + LANES <= units:
                        whole = load(gradient, (t * longest + d) * units + u)
                    else:
                        store(work.edge, 0, splat(0.0))
                        for lane in range(units - u):
                            work.edge[lane] = gradient[t, d, u + lane]
                        whole = load(work.edge, 0)
                    at = (d - g) * _WIDTH + u
                    _add(found.durations, g * longest * _WIDTH + at, whole)
                    _unmix(work.each, count, at, logsum, whole)
            for k in range(count):
                _unscore_trajectory(blocks, found, work, t, g, k)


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
        longest, count = self.shape[2], self.blocks.counts.max()
        shapes = (longest + 1, _WIDTH), (count, longest, _WIDTH), (LANES,)
        return _Work(*(simd.allocate(math.prod(shape)).reshape(shape) for shape in shapes))


class _ScoreSegments(torch.autograd.Function):
    """Scores [B, T, D, U]. The densities are `inputs` [all frames, I] times `forms` [R, I]."""

    @staticmethod
    def forward(ctx: Any, batch: _Batch, inputs: Tensor, forms: Tensor, *weights: Tensor) -> Tensor:
        densities = allocate_zeros((len(inputs), len(forms)), torch.float32)
        with full_precision(HOST):
            torch.mm(inputs, forms.T, out=densities)
        items, arrays = batch.split(densities), [each.detach().numpy() for each in weights]
        scores = allocate_zeros(batch.shape, torch.float32)
        out = scores.numpy()

        def pool(b: int) -> None:
            given = _Weights(items[b], *arrays)
            _pool(batch.blocks, given, batch.allocate_work(), batch.logsum, out[b])

        thread_map(pool, range(len(items)), batch.threads)
        ctx.batch = batch
        ctx.save_for_backward(inputs, forms, densities, *weights)
        return scores

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        batch, (inputs, forms, densities, *weights) = ctx.batch, ctx.saved_tensors
        items, arrays = batch.split(densities), [each.detach().numpy() for each in weights]
        by_frame = allocate_zeros(densities.shape, torch.float32)
        by_item = [each.new_zeros(len(items), *each.shape) for each in weights]
        rows = batch.split(by_frame)

        def unpool(b: int) -> None:
            given, own = _Weights(items[b], *arrays), gradient[b].detach().contiguous().numpy()
            found = _Weights(rows[b], *(each[b].numpy() for each in by_item))
            _unpool(batch.blocks, given, batch.allocate_work(), batch.logsum, own, found)

        thread_map(unpool, range(len(items)), batch.threads)
        with full_precision(HOST):  # transposed, since BLAS is slower with an odd width
            of_inputs = (forms.T @ by_frame.T).T if ctx.needs_input_grad[1] else None
            of_forms = (inputs.T @ by_frame).T if ctx.needs_input_grad[2] else None
        return None, of_inputs, of_forms, *(each.sum(0) for each in by_item)


def score_with_gradients(
    features: Tensor, bank: Trajectories, lengths: np.ndarray, threads: int
) -> Tensor:
    """`segment_scores`, in float32."""
    blocks, trajectories, rows = _divide_units(bank)
    frames = features[torch.arange(features.shape[1]) < torch.from_numpy(lengths)[:, None]]
    if isinstance(bank.emissions, Tables):
        inputs = torch.eye(len(bank.emissions.codebook))[bank.emissions.codes(frames)].float()
    else:
        x = frames.float() - bank.centre.float()
        inputs = torch.cat([x * x, x, x.new_ones(len(x), 1)], 1)
    forms = bank.weigh().flatten(0, 1).float().index_select(0, torch.from_numpy(rows))
    log_weights = pad(bank.log_weights.float(), (0, 1), value=-math.inf)[trajectories]
    durations = pad(bank.durations.float(), (0, 0, 0, -bank.units % _WIDTH))
    durations = durations.unflatten(0, (-1, _WIDTH)).mT.contiguous()
    shape = len(features), features.shape[1], bank.longest, bank.units
    batch = _Batch(blocks, lengths, shape, bank.reduce == "logsum", threads)
    return _ScoreSegments.apply(batch, inputs, forms, log_weights, durations)


def _divide_units(bank: Trajectories) -> tuple[_Blocks, np.ndarray, np.ndarray]:
    """The blocks, their trajectories [G, K, W] or -1, and each density's state [R] out of J·Q."""
    counts, states, first = (
        np.pad(each.numpy(), (0, -bank.units % _WIDTH)).reshape(-1, 1, _WIDTH)
        for each in (bank.counts.long(), bank.state_counts, bank.first[:-1])
    )
    mixed, heights, most = counts.max((1, 2)), states.max((1, 2)), bank.emissions.shape[1]
    k, q = np.arange(mixed.max())[:, None], np.arange(most)
    trajectories = np.where(k < counts, first + k, -1)
    rows = trajectories.clip(min=0)[:, :, None] * most + q[:, None]
    kept = (k < mixed[:, None, None]) & (q < heights[:, None, None])
    sizes, kinds = mixed * heights * _WIDTH, (states == q[:, None] + 1).any(2)
    table = map(np.ascontiguousarray, state_frame_table(most, bank.longest, bank.sampling))
    own = states[:, 0].astype(np.int32)
    blocks = _Blocks(sizes.cumsum() - sizes, mixed, heights, kinds, own, *table)
    # One more cache line, so that the same density of the next frames falls in other cache sets.
    return blocks, trajectories, np.pad(rows[kept].ravel(), (0, 16))
