"""What the GPU search's kernels share: scores that atomics can compare, and repeatable sums.

Within one program, a barrier orders an atomic before a later plain load, unless that load is
compiled as non-coherent. The kernels rely on this, and a test finds no such load in them.
"""

# Triton evaluates the annotations of a kernel, so only its constants have them.
# mypy: allow-untyped-defs, allow-incomplete-defs

import triton
import triton.language as tl

from segscore.kernels.semi_markov import workspace

NOTHING = tl.constexpr(float("-inf"))
NO_RANK, EMPTY = tl.constexpr(workspace.NO_RANK), tl.constexpr(workspace.EMPTY)
ONE = tl.constexpr(2.0**36)  # in fixed point
_LAST_POINTER = tl.constexpr(2**31 - 1)


@triton.jit
def lane_numbers(LANES: tl.constexpr):
    """0 to LANES - 1, plus a zero that the compiler cannot see.

    If it knew that blocks are aligned, it would give some accesses a layout of their own, and move
    values between layouts through shared memory.
    """
    return tl.program_id(1) + tl.arange(0, LANES)


@triton.jit
def rank_of(score):
    """An int32 that orders as the float does, and is the same for 0 and -0."""
    bits = score.to(tl.int32, bitcast=True)
    return tl.where(bits < 0, -(bits & 0x7FFFFFFF), bits)


@triton.jit
def score_of(rank):
    size = tl.abs(rank).to(tl.float32, bitcast=True)
    return tl.where(rank < 0, -size, size)


@triton.jit
def pack(score, pointer):
    """An int64 that is greater for a better score, and of two that tie, for the lower pointer."""
    return (rank_of(score).to(tl.int64) << 32) - pointer.to(tl.int64) + _LAST_POINTER


@triton.jit
def unpack(cell):
    return score_of((cell >> 32).to(tl.int32))


@triton.jit
def places(chosen):
    """Each chosen lane's place among those that are chosen, and how many they are."""
    ones = chosen.to(tl.int32)
    return tl.cumsum(ones, 0) - 1, tl.sum(ones, 0)


@triton.jit
def add_up(sums, targets, values, first, count, LANES: tl.constexpr):
    """totals[targets[i]] ⊕= values[i] in logarithms, for `count` i from `first` on.

    The bits do not depend on the order: terms are scaled by their target's greatest, and added as
    integers. No race: barriers part three phases. The first two change words only by atomics, and
    the second reads only what the first changed. In the third, an exchange hands each target's sum
    to exactly one lane, and no other touches that target. That lane takes the peak by an exchange
    too: a store that does not depend on the load before it could be given to another thread.
    """
    lanes = lane_numbers(LANES)
    peaks, parts, totals = sums
    for phase in tl.static_range(3):
        for done in range(0, count, LANES):
            i = done + lanes
            at = first + i
            value = tl.load(values + at, i < count, NOTHING)
            live = value > NOTHING
            target = tl.load(targets + at, live, 0)
            if phase == 0:
                tl.atomic_max(peaks + target, rank_of(value.to(tl.float32)), live, sem="relaxed")
            elif phase == 1:
                share = tl.exp(value - score_of(tl.load(peaks + target, live, 0)))
                part = tl.where(live, share * ONE, 0).to(tl.int64)
                tl.atomic_add(parts + target, part, live, sem="relaxed")
            else:
                zeros = tl.full([LANES], 0, tl.int64)
                part = tl.atomic_xchg(parts + target, zeros, live, "relaxed")
                live &= part > 0
                none = tl.full([LANES], NO_RANK, tl.int32)
                peak = score_of(tl.atomic_xchg(peaks + target, none, live, "relaxed"))
                added = (peak + tl.log(part.to(value.dtype) * (1 / ONE))).to(tl.float64)
                held = tl.load(totals + target, live, 0.0)
                gain = tl.log(1 + tl.exp(-tl.abs(added - held).to(value.dtype)))
                tl.store(totals + target, tl.maximum(added, held) + gain, live)
        tl.debug_barrier()
