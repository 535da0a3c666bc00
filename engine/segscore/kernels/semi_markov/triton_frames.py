"""The GPU search's kernels: all the frames of a chunk in one launch, and the way back in another.

A lane is an arc, so a state with thousands of arcs in or out costs no more than thousands of
states with one. Each frame is a series of *phases*:

1. Arrive. Each arc with a unit offers its target the best of its segments that end here.
2. Pass, once for each level. The arcs without a unit into that level make their offers.
3. Extend. Each arc with a unit and a live source scores its D segments into its own ring.

A *cell* holds a state's score above its inverted back-pointer in one int64, so an atomic maximum
applies the tie rule in any order. For the log-sum, each level has a further phase that adds
exp(offer - maximum) in fixed point, and integer sums do not depend on order either. Cells are never
pruned: the beam is applied when they are read. Scores at frame t are relative to the best score at
frame t - D - 1, which is known before the first segment that ends at t is scored.
"""

# Triton evaluates the annotations of a kernel, so only its constants have them.
# mypy: allow-untyped-defs, allow-incomplete-defs

import triton
import triton.language as tl

NOTHING = tl.constexpr(float("-inf"))
NO_RANK = tl.constexpr(-0x7F800000)  # the rank of -inf
LAST_POINTER = tl.constexpr(2**31 - 1)  # a cell's low half is this less the pointer
ONE = tl.constexpr(2.0**32)  # in the fixed point of `sums`
# An item's row of `plans`: its length, its graph's depth, then where each group of
# arcs begins: those with a unit by their target's level, then those without.
LENGTH, DEPTH, GROUPS = tl.constexpr(0), tl.constexpr(1), tl.constexpr(2)


@triton.jit
def _rank(score):
    """An int32 that orders as the float does, and is the same for 0 and -0."""
    bits = score.to(tl.int32, bitcast=True)
    return tl.where(bits < 0, -(bits & 0x7FFFFFFF), bits)


@triton.jit
def _score(rank):
    size = tl.abs(rank).to(tl.float32, bitcast=True)
    return tl.where(rank < 0, -size, size)


@triton.jit
def _departures(arcs, a, inside, frame, LOGSUM: tl.constexpr):
    """α at each arc's source, or -inf if that is outside the beam."""
    cells, sums, best, beam = frame
    source = tl.load(arcs.sources + a, inside, 0)
    cell = tl.load(cells + source, inside, 0, cache_modifier=".cg")
    alpha = _score((cell >> 32).to(tl.int32))
    live = inside & (alpha - best > -beam)
    if LOGSUM:
        total = tl.load(sums + source, live, 1, cache_modifier=".cg")
        alpha += tl.log(total.to(tl.float32) * (1 / ONE))
    return tl.where(live, alpha, NOTHING)


@triton.jit
def _offer(
    arcs, first, end, stride, frame, due, t, longest,
    TIMED: tl.constexpr, ADD: tl.constexpr, LOGSUM: tl.constexpr, ARCS: tl.constexpr,
):  # fmt: skip
    """Raise the targets' cells to these arcs' offers, or with ADD add the offers to their sums."""
    cells, sums = frame[0], frame[1]
    highest = tl.full([ARCS], NO_RANK, tl.int32)
    for at in range(first, end, stride):
        a = at + tl.arange(0, ARCS)
        inside = a < end
        if TIMED:
            entry = tl.load(due + a, inside, 0, cache_modifier=".cg")
            expiry = entry.to(tl.int32)
            score = (entry >> 32).to(tl.int32).to(tl.float32, bitcast=True)
            live, extra = expiry > t, t + longest - expiry
        else:
            score = _departures(arcs, a, inside, frame, LOGSUM)
            score += tl.load(arcs.weights + a, score > NOTHING, 0.0)
            live, extra = score > NOTHING, 0
        target = tl.load(arcs.targets + a, live, 0)
        if ADD:
            cell = tl.load(cells + target, live, 0, cache_modifier=".cg")
            share = tl.where(live, tl.exp(score - _score((cell >> 32).to(tl.int32))), 0.0)
            tl.atomic_add(sums + target, (share * ONE).to(tl.int64), live, sem="relaxed")
        else:
            rank = tl.where(live, _rank(score), NO_RANK)
            pointer = tl.load(arcs.numbers + a, live, 0) * longest + tl.where(live, extra, 0)
            cell = (rank.to(tl.int64) << 32) | (pointer ^ LAST_POINTER).to(tl.int64)
            tl.atomic_max(cells + target, cell, live, sem="relaxed")
            highest = tl.maximum(highest, rank)
    return highest


@triton.jit
def _extend(
    arcs, first, end, stride, frame, ring, width, row,
    offsets, offset, t, reach, longest, LOGSUM: tl.constexpr,
    ARCS: tl.constexpr, DURATIONS: tl.constexpr,
):  # fmt: skip
    """Merge the segments that start at t into ring[end frame mod D, arc].

    An entry is a score's bits above its expiry, start + D + 1. One that is left from the ring's
    last turn has expired, so nothing is ever cleared.
    """
    scores, duration_stride, unit_stride = row
    for at in range(first, end, stride):
        a = at + tl.arange(0, ARCS)
        alpha = _departures(arcs, a, a < end, frame, LOGSUM)
        if tl.max(alpha) > NOTHING:
            live = alpha > NOTHING
            leaving = (alpha - frame[2] + tl.load(arcs.weights + a, live, 0.0))[None, :]
            column = (tl.load(arcs.units + a, live, 0).to(tl.int64) * unit_stride)[None, :]
            for shortest in range(0, reach, DURATIONS):
                d = (shortest + tl.arange(0, DURATIONS))[:, None]
                wanted = live[None, :] & (d < reach)
                origin = tl.load(offsets + 1 + d, d < reach, 0.0, cache_modifier=".cg")
                segment = tl.load(scores + d.to(tl.int64) * duration_stride + column, wanted, 0.0)
                score = leaving + segment + (offset - origin).to(tl.float32)
                place = ring + ((t + 1 + d) % longest).to(tl.int64) * width + a[None, :]
                entry = tl.load(place, wanted, 0, cache_modifier=".cg")
                held = (entry >> 32).to(tl.int32).to(tl.float32, bitcast=True)
                held = tl.where(entry.to(tl.int32) > t + 1 + d, held, NOTHING)
                wanted &= score > NOTHING  # false for NaN too
                if LOGSUM:
                    score = tl.maximum(score, held) + tl.log(1 + tl.exp(-tl.abs(score - held)))
                else:
                    wanted &= score >= held  # of equals, the later start is the shorter segment
                bits = score.to(tl.int32, bitcast=True).to(tl.int64)
                tl.store(place, (bits << 32) | (t + longest + 1).to(tl.int64), wanted)


_SIZES = ["items", "team", "start", "count", "states", "width", "longest", "pitch"]
_STRIDES = ["item_stride", "frame_stride", "duration_stride", "unit_stride"]


@triton.jit(do_not_specialize=_SIZES + _STRIDES, do_not_specialize_on_alignment=["scores"])
def run_frames(
    arcs, plans, ring, chunk, counters, scores, item_stride,
    frame_stride, duration_stride, unit_stride, items, team, start,
    count, states, width, longest, pitch, beam,
    LOGSUM: tl.constexpr, ARCS: tl.constexpr, DURATIONS: tl.constexpr,
):  # fmt: skip
    """The frames `start` to `start + count - 1` of every item, with `team` programs for each.

    A phase is cut into `team` parts. Programs draw numbered parts from a counter, and begin one
    when every part of every earlier phase is done.

    No deadlock: a program waits only for parts with lower numbers, and those were drawn by programs
    that are running. One program can finish an item alone, so the team need not be resident.

    No race: within a phase, a word is either only read, or only changed by atomics that commute, or
    (a ring entry) read and written for one lane. Passing reads cells of lower levels than it
    changes. Between phases lies a barrier and, in a team, a release that the next part acquires.
    What the launch changes is read past the first-level cache, which other programs cannot reach.
    """
    item = (tl.program_id(0) % items).to(tl.int64)
    plan, drawn = plans + item * pitch, counters + item * 32
    done = drawn + 16  # in a cache line of its own, since it is polled
    length, levels = tl.load(plan + LENGTH).to(tl.int32), tl.load(plan + DEPTH).to(tl.int32) + 1
    timed, epsilon = plan + GROUPS, plan + GROUPS + levels
    first, end = tl.load(timed), tl.load(epsilon)
    ring += item * longest * width - first
    phases = 2 * levels + 1 if LOGSUM else levels + 1
    total = tl.minimum(count, length + 1 - start).to(tl.int64) * phases * team
    stride = team.to(tl.int64) * ARCS

    ticket = tl.full([], 0, tl.int64)
    if team > 1:
        ticket = tl.atomic_add(drawn, 1, sem="relaxed")
    while ticket < total:
        step = ticket // team
        part = ticket - step * team
        if team > 1:
            finished = tl.atomic_add(done, 0, sem="acquire")
            while finished < step * team:
                finished = tl.atomic_add(done, 0, sem="acquire")
            tl.debug_barrier()
        row, phase = step // phases, (step % phases).to(tl.int32)
        t, skip, place = start + row.to(tl.int32), part * ARCS, item * count + row
        peak = tl.load(chunk.peaks + place, phase > 0, NO_RANK, cache_modifier=".cg")
        best = tl.where(peak > NO_RANK, _score(peak), 0.0)
        frame = (chunk.cells + place * states, chunk.sums + place * states, best, beam)
        due = ring + (t % longest).to(tl.int64) * width
        level = phase // 2 if LOGSUM else phase

        if phase == 0:
            ranks = _offer(
                arcs, first + skip, end, stride, frame, due, t, longest, True, False, LOGSUM, ARCS
            )
            tl.atomic_max(chunk.peaks + place, tl.max(ranks), sem="relaxed")
        elif level == levels:
            offsets = chunk.offsets + item * (count + longest + 1) + row  # from frame t - D - 1
            offset = tl.load(offsets + tl.where(peak > NO_RANK, 0, longest), cache_modifier=".cg")
            offset += best.to(tl.float64)
            tl.store(offsets + longest + 1, offset, part == 0)
            here = (scores + item * item_stride + row * frame_stride, duration_stride, unit_stride)
            _extend(
                arcs, first + skip, end, stride, frame, ring, width, here, offsets, offset, t,
                tl.minimum(longest, length - t), longest, LOGSUM, ARCS, DURATIONS,
            )  # fmt: skip
        else:
            low, high = tl.load(epsilon + level) + skip, tl.load(epsilon + level + 1)
            if LOGSUM and phase % 2 == 1:
                _offer(arcs, low, high, stride, frame, due, t, longest, False, True, LOGSUM, ARCS)
                low, high = tl.load(timed + level) + skip, tl.load(timed + level + 1)
                _offer(arcs, low, high, stride, frame, due, t, longest, True, True, LOGSUM, ARCS)
            else:
                _offer(arcs, low, high, stride, frame, due, t, longest, False, False, LOGSUM, ARCS)

        tl.debug_barrier()
        if team > 1:
            tl.atomic_add(done, 1, sem="release")
            ticket = tl.atomic_add(drawn, 1, sem="relaxed")
        else:
            ticket += 1


@triton.jit(do_not_specialize=["start", "count", "states", "longest", "pitch", "room"])
def follow(
    arcs, plans, chunk, cursors, moved, steps, start,
    count, states, longest, pitch, room,
):  # fmt: skip
    """Walk back from cursors[item], listing (arc, frame, α) in steps[item] as float64.

    moved[item] is the new frame and state, and the number of steps. No race: a program has its own
    item, and reads nothing that this launch writes.
    """
    item = tl.program_id(0).to(tl.int64)
    first = tl.load(plans + item * pitch + GROUPS)
    t, state = tl.load(cursors + 2 * item), tl.load(cursors + 2 * item + 1)
    taken = tl.full([], 0, tl.int64)
    while (t >= start) & (taken < room):
        cell = tl.load(chunk.cells + (item * count + t - start) * states + state)
        pointer = (cell >> 32 << 32) - cell + LAST_POINTER
        if (pointer < 0) | (pointer == LAST_POINTER):  # the start, or a state never reached
            t = tl.full([], -1, tl.int64)
        else:
            origin = tl.load(chunk.offsets + item * (count + longest + 1) + t - start)
            step = steps + 3 * (item * room + taken)
            tl.store(step, (pointer // longest).to(tl.float64))
            tl.store(step + 1, t.to(tl.float64))
            tl.store(step + 2, _score((cell >> 32).to(tl.int32)).to(tl.float64) + origin)
            a = first + tl.load(arcs.places + first + pointer // longest)
            t -= tl.where(tl.load(arcs.units + a) < 0, 0, pointer % longest + 1)
            state = tl.load(arcs.sources + a).to(tl.int64)
            taken += 1
    tl.store(moved + 3 * item, t)
    tl.store(moved + 3 * item + 1, state)
    tl.store(moved + 3 * item + 2, taken)
