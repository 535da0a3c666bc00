"""The nodes of the GPU search: their cells, their n-gram look-ups, and the cap on their number.

These are parts of `triton_frames.run_frames`. Each ends with a barrier if it changes memory.
"""

# Triton evaluates the annotations of a kernel, so only its constants have them.
# mypy: allow-untyped-defs, allow-incomplete-defs

import triton
import triton.language as tl

from segscore.kernels.semi_markov import device_graph, workspace
from segscore.kernels.semi_markov.triton_lanes import EMPTY, NOTHING, lane_numbers, places, score_of

_FREE, _MIXER = tl.constexpr(workspace.FREE), tl.constexpr(device_graph.MIXER)
_MOST_PROBES = tl.constexpr(200)


@triton.jit
def look_up(ngrams, history, lookup):
    """`composition.look_up`, or (history, 0) where `lookup` is 0. It only reads the model."""
    mixed = lookup.to(tl.int64) * _MIXER
    mixed = (mixed ^ mixed >> 29) * _MIXER
    high, low = mixed >> 33 & 0x7FFFFFFF, mixed >> 2 & 0x7FFFFFFF
    pending, value = lookup != 0, tl.full(lookup.shape, 0, tl.float32)
    while tl.max(pending.to(tl.int32), 0) > 0:
        first = tl.load(ngrams.first + history, pending, 0)
        size = tl.load(ngrams.first + history + 1, pending, 0) - first
        one, other = 3 * (first + (high * size >> 31)), 3 * (first + (low * size >> 31))
        in_one = tl.load(ngrams.rows + one, pending, 0) == lookup
        found = pending & (in_one | (tl.load(ngrams.rows + other, pending & ~in_one, 0) == lookup))
        row = ngrams.rows + tl.where(in_one, one, other)
        pending &= ~found & (history > 0)
        value += tl.load(row + 2, found, 0).to(tl.float32, bitcast=True)
        value += tl.load(ngrams.backoffs + history, pending, 0.0)
        history = tl.load(ngrams.shorter + history, pending, history)
        history = tl.load(row + 1, found, history)
    return history, value


@triton.jit
def find_cells(keys, size, key, wanted):
    """Each key's cell, which is claimed if need be; the lanes left without; and those that claimed.

    States of one history start at neighbouring cells, so a small plain graph never collides.

    No race: a round reads, passes a barrier, claims the cells that it saw free by atomics,
    and passes another. So a key is never displaced once a lane has read it, and lanes that claimed
    one cell learn in the next round whose key it has. Lanes with equal keys move together.
    """
    mixed = (key >> 32) * _MIXER >> 32
    cell = (key + mixed).to(tl.int32) & (size - 1)
    step = ((key + mixed) * _MIXER >> 34).to(tl.int32) & (size - 1) | 1
    claimed, probes = tl.full(key.shape, 0, tl.int32), 0
    while (tl.max(wanted.to(tl.int32), 0) > 0) & (probes < _MOST_PROBES):
        seen = tl.load(keys + cell, wanted, key)
        wanted, free = seen != key, seen == _FREE
        cell = tl.where(wanted & ~free, (cell + step) & (size - 1), cell)
        tl.debug_barrier()
        before = tl.atomic_max(keys + cell, key, free, sem="relaxed")
        claimed += (free & (before == _FREE)).to(tl.int32)
        probes += 1
        tl.debug_barrier()
    return cell, wanted, claimed


@triton.jit
def rehash(space, room, item, oldest, waiting, LANES: tl.constexpr):
    """Forget all keys but those that entries are on their way to. How many there are, or more.

    No race: a barrier follows the clearing, and each entry is one lane's.
    """
    keys, lanes = space.table.keys + item * room.cells, lane_numbers(LANES)
    for done in range(0, room.cells, LANES):
        tl.store(keys + done + lanes, _FREE, done + lanes < room.cells)
    tl.debug_barrier()
    count = 0
    for done in range(0, waiting, LANES):
        inside = done + lanes < waiting
        at = item * (room.entries + room.passing) + ((oldest + done + lanes) & (room.entries - 1))
        key = tl.load(space.entries.keys + at, inside, 0)
        cell, homeless, claimed = find_cells(keys, room.cells, key, inside)
        tl.store(space.entries.targets + at, cell, inside)
        count += tl.sum(claimed, 0)
        count = tl.where(tl.max(homeless.to(tl.int32), 0) > 0, room.cells, count)
    tl.debug_barrier()
    return count


@triton.jit
def _cutoff(scores, count, keep, LANES: tl.constexpr):
    """The greatest float below the `keep`-th best of these scores, found a byte at a time."""
    lanes = lane_numbers(LANES)
    found = 0
    for byte in range(4):
        counts = tl.full([256], 0, tl.int32)
        for done in range(0, count, LANES):
            i = done + lanes
            bits = tl.load(scores + i, i < count, 0.0).to(tl.int32, bitcast=True) & 0x7FFFFFFF
            bits >>= 24 - 8 * byte
            counts += tl.histogram(bits & 255, 256, (i < count) & (bits >> 8 == found))
        better = tl.cumsum(counts, 0) < keep
        keep -= tl.sum(tl.where(better, counts, 0), 0)
        found = found << 8 | tl.sum(better.to(tl.int32), 0)
    return -tl.cast(found + 1, tl.float32, bitcast=True)


@triton.jit
def narrow(space, room, item, t, count, floor, state_beam, max_active, LANES: tl.constexpr):
    """Apply the state beam and `max_active` to the nodes that segments reached: (count, floor).

    No race: barriers part the three loops. The first changes `bests` only by atomics, and the
    second only reads it. A node, and so its cell, is one lane's. The third moves nodes down in
    place: it reads a block, passes a barrier, and writes below the end of that block.
    """
    nodes, base, lanes = space.nodes, item * room.cells, lane_numbers(LANES)
    cells, bests = space.table.cells + base, space.table.bests + item * room.states
    by_state, stamp, left = -state_beam > NOTHING, (t + 1).to(tl.int64) << 32, count
    for done in range(0, count, LANES):
        at, inside = base + done + lanes, done + lanes < count
        rank = tl.load(cells + tl.load(nodes.cells + at, inside, 0), inside, 0) >> 32
        tl.store(nodes.scores + at, score_of(rank.to(tl.int32)), inside)
        if by_state:
            state = tl.load(nodes.states + at, inside, 0)
            tl.atomic_max(bests + state, stamp + rank, inside, sem="relaxed")
    tl.debug_barrier()
    if by_state:
        for done in range(0, count, LANES):
            at, inside = base + done + lanes, done + lanes < count
            best = tl.load(bests + tl.load(nodes.states + at, inside, 0), inside, 0) - stamp
            least = score_of(best.to(tl.int32)) - state_beam
            behind = inside & ~(tl.load(nodes.scores + at, inside, 0.0) > least)
            tl.store(nodes.scores + at, NOTHING, behind)
            left -= tl.sum(behind.to(tl.int32), 0)
        tl.debug_barrier()
    if left > max_active:
        floor = _cutoff(nodes.scores + base, count, max_active, LANES)
    left = 0
    for done in range(0, count, LANES):
        at, inside = base + done + lanes, done + lanes < count
        cell = tl.load(nodes.cells + at, inside, 0)
        kept = tl.load(nodes.scores + at, inside, NOTHING) > floor
        state, level = tl.load(nodes.states + at, kept, 0), tl.load(nodes.levels + at, kept, 0)
        tl.store(cells + cell, EMPTY, inside & ~kept)
        place, more = places(kept)
        tl.debug_barrier()
        at = base + left + place
        tl.store(nodes.cells + at, cell, kept)
        tl.store(nodes.states + at, state, kept)
        tl.store(nodes.levels + at, level, kept)
        left += more
    tl.debug_barrier()
    return left, floor
