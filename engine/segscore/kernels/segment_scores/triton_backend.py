"""Segment scores on a GPU, with units in the lanes.

A segment's score is a sum of *terms*, one for each state, each read at its own frame (see
`_term_weights`). `_terms` computes every term at every frame of a tile, and `_segments` gathers and
mixes them in registers.

Terms are stored by trajectory, then state, then unit, leaving out those that a unit lacks. Units
are sorted by their size, since a block of lanes takes as long as its largest. Ragged models
therefore cost only what they have, and neighbouring lanes still read neighbouring words.
"""

# Triton evaluates the annotations of a kernel, so only its constants have them.
# mypy: allow-untyped-defs, allow-incomplete-defs

from typing import NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor
from torch.nn.functional import pad
from triton.language import constexpr

from segscore.kernels.backends import launch_on, upload
from segscore.kernels.segment_scores.trajectories import Tables, Trajectories, state_frame_table
from segscore.kernels.simd import round_up

# Prefix sums restart at multiples of this many frames. That bounds their float32 error, and makes
# a score the same whichever batch or chunk it is computed in.
TILE = 128
_SCRATCH_BYTES = 2**28  # of terms, unless one tile needs more
_TILE = constexpr(TILE)
FRAMES, COLUMNS, INNER = map(constexpr, (32, 64, 16))  # a step of the product
SEGMENTS, UNITS = map(constexpr, (64, 32))  # starts × durations, and units, of a `_segments`
_REGISTERS = {"max": 128, "logsum": 168}  # left to itself, the assembler spills a log-sum to 128


class _Units(NamedTuple):
    """The units of one call, largest first, in int32 unless a type is named."""

    weights: Tensor  # float32 [2F or C, columns] what turns a frame into each term
    biases: Tensor  # float32 [columns]
    order: Tensor  # [U] each one's place in the result
    places: Tensor  # [K, H, U] each term's column; -1 if the unit lacks it
    log_weights: Tensor  # float32 [K, U]; -inf if the unit has fewer trajectories
    counts: Tensor  # [U]
    heights: Tensor  # [U] terms of each trajectory
    taps: Tensor  # [H, D, U] the frame of a segment at which a term is read, times `columns`
    scales: Tensor  # float32 [D, U] c(d)
    durations: Tensor  # float32 [D, U]


class _Work(NamedTuple):
    lefts: Tensor  # int32 [B] each item's frames from the first start on
    terms: Tensor  # float32 [tiles, rows, columns]
    out: Tensor  # float32 [B, count, D, U]
    rows: int
    columns: int


@triton.jit(do_not_specialize=["first", "tiles", "frames"])
def _terms(bank, work, inputs, first, tiles, frames, inner, SUMMED: constexpr, TABLES: constexpr):
    """terms[tile, t, column]: a row of `inputs` · `weights` + `biases`, or their sum before t.

    `columns` and `inner` are padded to whole blocks. No race: a program alone writes its columns of
    its tile, and reads nothing that this launch writes.
    """
    lefts, terms, _, rows, columns = work
    blocks = columns // COLUMNS
    slot = tl.program_id(0) // blocks
    column = tl.program_id(0) % blocks * COLUMNS + tl.arange(0, COLUMNS)
    item, origin = (first + slot) // tiles, (first + slot) % tiles * _TILE
    left = tl.load(lefts + item) - origin
    carry = tl.full([COLUMNS], 0, tl.float32)
    for step in range(0, tl.minimum(rows, left + 1), FRAMES):
        t = step + tl.arange(0, FRAMES)
        read = t - 1 if SUMMED else t
        inside = ((read >= 0) & (read < left))[:, None]
        frame = (item.to(tl.int64) * frames + origin + read)[:, None]
        if TABLES:
            codes = tl.load(inputs + frame, inside, 0)
            values = tl.load(bank.weights + codes * columns + column[None, :], inside, 0.0)
        else:
            values = tl.where(inside, tl.load(bank.biases + column)[None, :], 0.0)
            for f in range(0, inner, INNER):
                part = f + tl.arange(0, INNER)
                x = tl.load(inputs + frame * inner + part[None, :], inside, 0.0)
                w = tl.load(bank.weights + part.to(tl.int64)[:, None] * columns + column[None, :])
                values = tl.dot(x, w, values, input_precision="ieee")  # the default is TF32
        if SUMMED:
            before = carry
            carry += tl.sum(values, 0)
            values = tl.cumsum(values, 0) + before[None, :]
        row = slot.to(tl.int64) * rows + t
        tl.store(terms + row[:, None] * columns + column[None, :], values)


@triton.jit(do_not_specialize=["first", "count", "longest", "height", "units", "summed"])
def _segments(
    bank, work, first, count, longest, height, units, summed, LOGSUM: constexpr, WIDTH: constexpr
):
    """One block of out[item, start, duration, unit], of WIDTH durations.

    No race: each score has one writer, and `terms` was finished by the launch before this one.
    """
    lefts, terms, out, rows, columns = work
    STARTS: constexpr = SEGMENTS // WIDTH
    tiles = tl.cdiv(count, _TILE)
    # Programs that run together differ in start and duration, so they share terms in the cache.
    earliest, slot = tl.program_id(0) % (_TILE // STARTS) * STARTS, tl.program_id(2)
    d = (tl.program_id(0) // (_TILE // STARTS) * WIDTH + tl.arange(0, WIDTH))[:, None, None]
    t = (earliest + tl.arange(0, STARTS))[None, :, None]
    u = (tl.program_id(1) * UNITS + tl.arange(0, UNITS))[None, None, :]
    item, origin = (first + slot) // tiles, (first + slot) % tiles * _TILE
    if origin + earliest >= count:
        return
    left = tl.load(lefts + item) - origin
    known, pair = (d < longest) & (u < units), d * units + u
    best = tl.full([WIDTH, STARTS, UNITS], float("-inf"), tl.float32)
    if earliest < left:
        durations = tl.load(bank.durations + pair, known, float("-inf"))
        allowed = durations > float("-inf")
        fits = allowed & (t + d < left)  # which also keeps reads to the rows that were written
        mixed = tl.max(tl.where(allowed, tl.load(bank.counts + u, u < units, 0), 0))
        tallest = tl.max(tl.where(allowed, tl.load(bank.heights + u, u < units, 0), 0))
        scales = tl.load(bank.scales + pair, known, 0.0)
        tile, before = terms + slot.to(tl.int64) * rows * columns, (summed != 0) & (t < left)
        shares = tl.full([WIDTH, STARTS, UNITS], 0, tl.float32)
        for k in range(mixed):
            total = tl.full([WIDTH, STARTS, UNITS], 0, tl.float32)
            for j in range(tallest):
                place = tl.load(bank.places + ((k * height + j) * units + u), u < units, -1)
                tap = tl.load(bank.taps + (j * longest * units + pair), known, 0)
                start = tile + (t * columns + place)
                term = tl.load(start + tap, fits & (place >= 0), 0.0)
                total += term - tl.load(start, before & (place >= 0), 0.0)
            weight = tl.load(bank.log_weights + (k * units + u), u < units, float("-inf"))
            score = total * scales + weight
            if LOGSUM:  # the sum so far is exp(best) · shares
                ratio = tl.where(score > float("-inf"), tl.exp(-tl.abs(score - best)), 0.0)
                shares = tl.where(score > best, shares * ratio + 1, shares + ratio)
            best = tl.where(score > best, score, best)
        if LOGSUM:
            best += tl.log(shares)
        best = tl.where(fits, best + durations, float("-inf"))
    row = out + (item.to(tl.int64) * count + origin + t) * longest * units
    place = d * units + tl.load(bank.order + u, u < units, 0)
    tl.store(row + place, best, known & (origin + t < count))


def _term_weights(bank: Trajectories) -> Tensor:
    """[J, Q, 2F+1 or C]: what turns a frame into each term.

    With `frames`, term q is G[q, t] = Σ_{i<t} (L[q, i] - L[q+1, i]), with L zero past the unit's
    states. A segment from frame s, whose state q ends at e_q, scores Σ_q (G[q, e_q] - G[q, s]).
    """
    rows = bank.weigh().detach().float()
    if bank.sampling != "frames":
        return rows
    used = torch.arange(rows.shape[1], device=rows.device) < bank.state_counts[bank.owners, None]
    return -pad(torch.where(used[..., None], rows, 0), (0, 0, 0, 1)).diff(dim=1)


class Scorer:
    granule = TILE

    def __init__(self, trajectories: Trajectories) -> None:
        self.trajectories = bank = trajectories
        self._device, self._summed = bank.durations.device, bank.sampling == "frames"
        self._weights = _term_weights(bank)
        self._centre = None if isinstance(bank.emissions, Tables) else bank.centre.float()
        self._counts, self._states = (v.cpu().numpy() for v in (bank.counts, bank.state_counts))
        # The chunks of a search ask for the same units, one after another.
        self._packed: tuple[np.ndarray, _Units] | None = None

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
        longest, count, device = self.trajectories.longest, stop - start, self._device
        units = np.arange(len(self._counts)) if units is None else units
        shape = (len(features), count, longest, len(units))
        out = torch.empty(shape, dtype=torch.float32, device=device)
        if not out.numel():
            return out
        packed = self._packed
        if packed is None or not np.array_equal(packed[0], units):
            packed = self._packed = units.copy(), self._pack(units)
        _, bank = packed
        inputs = self._inputs(features[:, start : stop + longest - 1].detach())
        lefts = upload(np.clip(lengths - start, 0, inputs.shape[1]).astype(np.int32), device)

        tiles, rows = triton.cdiv(count, TILE), round_up(TILE + longest, FRAMES.value)
        inner, columns = bank.weights.shape
        total = len(features) * tiles
        if rows * columns >= 2**31:  # the kernels index a tile's terms in 32 bits
            raise MemoryError("the model has too many terms for a GPU")
        durations = min(triton.next_power_of_2(longest), 4)
        starts = SEGMENTS.value // durations
        programs = (
            TILE // starts * triton.cdiv(longest, durations),
            triton.cdiv(shape[3], UNITS.value),
        )
        group = min(max(_SCRATCH_BYTES // (4 * rows * columns), 1), total, 2**16 - 1)
        terms = torch.empty((group, rows, columns), dtype=torch.float32, device=device)
        work = _Work(lefts, terms, out, rows, columns)
        tables, reduce = self._centre is None, self.trajectories.reduce
        product = tiles, inputs.shape[1], 0 if tables else inner, self._summed, tables
        sizes = count, longest, len(bank.taps), len(units), int(self._summed)
        options = {"LOGSUM": reduce == "logsum", "WIDTH": durations, "maxnreg": _REGISTERS[reduce]}
        with launch_on(device):
            for first in range(0, total, group):
                size = min(group, total - first)
                blocks = size * columns // COLUMNS.value
                _terms[(blocks,)](bank, work, inputs, first, *product, num_stages=1)
                _segments[(*programs, size)](bank, work, first, *sizes, **options, num_stages=1)
        return out

    def _inputs(self, features: Tensor) -> Tensor:
        """Each frame's code [B, T], or its [y², y] padded to whole steps of the product."""
        if isinstance(self.trajectories.emissions, Tables):
            return self.trajectories.emissions.codes(features).contiguous()
        assert self._centre is not None
        y = features.float() - self._centre
        powers = torch.cat([y * y, y], -1)
        return pad(powers, (0, -powers.shape[2] % INNER.value)).contiguous()

    def _pack(self, units: np.ndarray) -> _Units:
        bank, device = self.trajectories, self._device
        order = np.lexsort((-self._counts[units], -self._states[units]))
        units = units[order]
        counts, heights = self._counts[units], self._states[units]
        firsts = (self._counts.cumsum() - self._counts)[units]
        ranks, height = np.arange(counts.max())[:, None], heights.max()
        present = (ranks < counts)[:, None] & (np.arange(height)[:, None] < heights)
        k, j, u = np.nonzero(present)
        weights = self._weights[upload(firsts[u] + k, device), upload(j, device)].T
        weights = pad(weights, (0, -weights.shape[1] % COLUMNS.value))
        weights, biases = weights if self._centre is None else weights[:-1], weights[-1].clone()
        weights = pad(weights, (0, 0, 0, -len(weights) % INNER.value)).contiguous()

        def table(values: np.ndarray, dtype: type = np.int32) -> Tensor:
            return upload(np.ascontiguousarray(values, dtype), device)

        first, end, scales = state_frame_table(bank.emissions.shape[1], bank.longest, bank.sampling)
        taps = (end if self._summed else first)[heights - 1, :, :height] * len(biases)
        mixture = bank.log_weights.detach()[table(firsts + ranks.clip(max=counts - 1), np.int64)]
        return _Units(
            weights,
            biases,
            table(order),
            table(np.where(present, present.cumsum().reshape(present.shape) - 1, -1)),
            mixture.float().masked_fill(table(ranks >= counts, bool), -torch.inf),
            table(counts),
            table(heights),
            table(taps.T),
            table(scales[heights - 1, :, 0].T, np.float32),
            bank.durations.detach()[table(units, np.int64)].float().T.contiguous(),
        )
