"""The GPU search's forward pass: one program for each item, over a frontier of live nodes.

`workspace` names what it holds. A frame goes as on the CPU, and prunes the same:

1. Arrive. Each entry of the last D frames adds the score of the segment that would end here.
2. Offer. Those within the beam raise their target's cell by an atomic maximum, which applies the
   tie rule in any order. The state beam and `max_active` then empty some cells again.
3. For each level: its live nodes are tokens, and their arcs are numbered through, so that a lane is
   an arc however uneven the states are. An arc with a unit becomes an entry in the ring. One
   without is offered at once, to a node of a higher level.
4. Link. Each entry that arrived at a live node as the best, or within the margin of it, is kept.
"""

# Triton evaluates the annotations of a kernel, so only its constants have them.
# mypy: allow-untyped-defs, allow-incomplete-defs

import triton
import triton.language as tl

from segscore.kernels.semi_markov import triton_lanes, workspace
from segscore.kernels.semi_markov.triton_lanes import EMPTY, NOTHING, lane_numbers, places, unpack
from segscore.kernels.semi_markov.triton_nodes import find_cells, look_up, narrow, rehash

CELLS, ENTRIES, PASSING, LINKS = map(tl.constexpr, workspace.FAULTS)


@triton.jit
def _arrive(space, room, item, t, oldest, waiting, source, LANES: tl.constexpr):
    """Score each waiting entry's segment that ends at t, less the offset of t - 1. The best, or 0.

    No race: an entry is one lane's, and the rest is only read.
    """
    lanes = lane_numbers(LANES)
    scores, earlier, base, rows, longest, units = source
    entries, offsets = space.entries, space.links.offsets + item * room.frames
    origin, best = tl.load(offsets + t - 1, t > 0, 0.0), tl.full([LANES], NOTHING, tl.float32)
    for done in range(0, waiting, LANES):
        i = done + lanes
        inside = i < waiting
        at = item * (room.entries + room.passing) + ((oldest + i) & (room.entries - 1))
        start = tl.load(entries.starts + at, inside, 0)
        unit = tl.load(entries.units + at, inside, 0)
        place = ((start - base).to(tl.int64) * longest + (t - 1 - start)) * units + unit
        here = start >= base
        segment = tl.load(scores + item * rows * longest * units + place, inside & here, 0.0)
        place += (item + 1) * longest * longest * units
        segment += tl.load(earlier + place, inside & ~here, 0.0)
        score = tl.load(entries.scores + at, inside, NOTHING)
        score += (tl.load(offsets + start, inside, 0.0) - origin).to(tl.float32) + segment
        score = tl.where(score > NOTHING, score, NOTHING)  # false for NaN
        tl.store(entries.arrivals + at, score, inside)
        best = tl.maximum(best, score)
    highest = tl.max(best, 0)
    highest = tl.where(highest > NOTHING, highest, 0.0)
    return highest, origin + highest.to(tl.float64)


@triton.jit
def _offer(arcs, space, room, item, t, offers, floor, count, LANES: tl.constexpr):
    """Raise the cells of these entries' targets, and list new ones after `count`. The new count.

    No race: cells are changed only by atomics and not read. Exactly one lane finds a cell empty,
    and the prefix sum gives it a place of its own in the list.
    """
    lanes = lane_numbers(LANES)
    first, size, wrap, shift = offers
    entries, nodes, base = space.entries, space.nodes, item * room.cells
    for done in range(0, size, LANES):
        i = done + lanes
        at = item * (room.entries + room.passing) + ((first + i) & wrap)
        score = tl.load(entries.arrivals + at, i < size, NOTHING) - shift
        live = score > floor
        cell = tl.load(entries.targets + at, live, 0)
        offer = triton_lanes.pack(score, tl.load(entries.pointers + at, live, 0) + t)
        before = tl.atomic_max(space.table.cells + base + cell, offer, live, sem="relaxed")
        new = live & (before == EMPTY)
        state = tl.load(space.table.keys + base + cell, new, 0).to(tl.int32)
        place, more = places(new)
        at = base + count + place
        tl.store(nodes.cells + at, cell, new)
        tl.store(nodes.states + at, state, new)
        tl.store(nodes.levels + at, tl.load(arcs.levels + state, new, 0), new)
        count += more
    tl.debug_barrier()
    return count


@triton.jit
def _select(graph, space, room, item, level, count, ended, lm, LANES: tl.constexpr):
    """Make tokens of this level's nodes. How many they are, and their arcs.

    No race: it reads nodes and cells, and writes tokens at places that the prefix sum parts.
    """
    lanes = lane_numbers(LANES)
    arcs, tokens, base = graph.arcs, space.tokens, item * room.cells
    composed, _, between = lm
    found, total = 0, 0
    for done in range(0, count, LANES):
        i = done + lanes
        chosen = tl.load(space.nodes.levels + base + i, i < count, -1) == level
        if tl.max(chosen.to(tl.int32), 0) > 0:
            state = tl.load(space.nodes.states + base + i, chosen, 0)
            first = tl.load(arcs.first + 2 * state, chosen, 0)
            degree = tl.load(arcs.first + 2 * state + tl.where(ended, 1, 2), chosen, 0) - first
            chosen = degree > 0
            cell = tl.load(space.nodes.cells + base + i, chosen, 0)
            score = unpack(tl.load(space.table.cells + base + cell, chosen, 0))
            place, more = places(chosen)
            at, begin = base + found + place, total + tl.cumsum(degree, 0) - degree
            tl.store(tokens.cells + at, cell, chosen)
            tl.store(tokens.scores + at, score, chosen)
            tl.store(tokens.begins + at, begin, chosen)
            tl.store(tokens.shifts + at, first - begin, chosen)
            found, total = found + more, total + tl.sum(degree, 0)
            if composed:
                history = (tl.load(space.table.keys + base + cell, chosen, 0) >> 32).to(tl.int32)
                span = tl.load(arcs.spans + state, chosen, 0)
                held = look_up(graph.ngrams, history, span)[1]
                tl.store(tokens.histories + at, history, chosen)
                tl.store(tokens.held + at, tl.where(span > 0, held, between), chosen)
    tl.debug_barrier()
    return found, total


@triton.jit
def _expand(graph, space, room, item, t, sizes, floors, filled, source, lm, LANES: tl.constexpr):
    """Make entries of the tokens' arcs. `filled` is counted on, and returned.

    No race: a token marks the lane of its first arc, and after a barrier the lanes take the marks
    away; a second barrier parts that from the next block's marking. `find_cells` has its own. An
    entry is written at a place that the prefix sum parts from the others, and that no waiting entry
    has, or else not at all.
    """
    count, total = sizes
    floor, entry_floor = floors
    oldest, waiting, passing, keys, faults = filled
    scores, _, start, rows, longest, units = source
    composed, lm_weight, _ = lm
    arcs, tokens, entries, base = graph.arcs, space.tokens, space.entries, item * room.cells
    lanes, begun = lane_numbers(LANES), 0
    for done in range(0, total, LANES):
        marks = tokens.marks + item * LANES
        begin = tl.load(tokens.begins + base + begun + lanes, begun + lanes < count, total + LANES)
        tl.store(marks + begin - done, 1, begin - done < LANES)
        tl.debug_barrier()
        token, more = places(tl.atomic_xchg(marks + lanes, lanes * 0, sem="relaxed") > 0)
        tl.debug_barrier()
        token, inside = base + begun + token, done + lanes < total
        begun += more
        arc = done + lanes + tl.load(tokens.shifts + token, inside, 0)
        unit = tl.load(arcs.units + arc, inside, -1)
        timed = unit >= 0
        if longest == 1:  # most of a CTC model's tokens are ruled out at most frames
            row = scores + (item * rows + t - start) * units
            inside &= tl.load(row + unit, timed, 0.0) > NOTHING
        score = tl.load(tokens.scores + token, inside, NOTHING)
        score += tl.load(arcs.weights + arc, inside, 0.0)
        history = lanes * 0
        if composed:
            history = tl.load(tokens.histories + token, inside, 0)
            lookup = tl.load(arcs.lookups + arc, inside, 0)
            history, value = look_up(graph.ngrams, history, lookup)
            score += lm_weight * (value - tl.load(tokens.held + token, lookup != 0, 0.0))
        kept = score > tl.where(timed, entry_floor, floor)
        key = history.to(tl.int64) << 32 | tl.load(arcs.targets + arc, kept, 0).to(tl.int64)
        cell, homeless, claimed = find_cells(space.table.keys + base, room.cells, key, kept)
        kept &= ~homeless

        # One prefix sum counts both kinds of entry, and one more sum both kinds of key.
        kinds = tl.where(kept, tl.where(timed, 1, 1 << 16), 0)
        ranks, more = tl.cumsum(kinds, 0) - kinds, tl.sum(kinds, 0)
        place = tl.where(timed, waiting + (ranks & 0xFFFF), passing + (ranks >> 16))
        kept &= place < tl.where(timed, room.entries, room.passing)
        waiting, passing = waiting + (more & 0xFFFF), passing + (more >> 16)
        more = tl.sum(tl.where(homeless, 1 << 16, claimed), 0)
        keys, faults = keys + (more & 0xFFFF), faults | tl.where(more >> 16 > 0, CELLS, 0)

        at = tl.where(timed, (oldest + place) & (room.entries - 1), room.entries + place)
        at += item * (room.entries + room.passing)
        pointer = tl.load(arcs.numbers + arc, kept, 0) * longest - t - timed.to(tl.int32)
        tl.store(entries.keys + at, key, kept)
        tl.store(entries.targets + at, cell, kept)
        tl.store(entries.sources + at, tl.load(tokens.cells + token, kept, 0), kept)
        past = tl.load(tokens.histories + token, kept & (composed != 0), 0)  # again, or it spills
        tl.store(entries.histories + at, past, kept)
        tl.store(entries.pointers + at, pointer, kept)
        tl.store(entries.starts + at, t, kept & timed)
        tl.store(entries.units + at, unit, kept & timed)
        tl.store(entries.scores + at, score, kept & timed)
        tl.store(entries.arrivals + at, score, kept & ~timed)
    tl.debug_barrier()
    faults |= tl.where(waiting >= room.entries, ENTRIES, 0)
    faults |= tl.where(passing > room.passing, PASSING, 0)
    return waiting, tl.minimum(passing, room.passing), keys, faults


@triton.jit
def _link(space, room, item, t, offers, floor, margin, count, LANES: tl.constexpr):
    """Keep these entries as links after `count`. The new count, and whether the margin cost any.

    No race: it reads entries and cells, and writes links at places that the prefix sum parts.
    """
    lanes = lane_numbers(LANES)
    first, size, wrap, shift = offers
    entries, links, lost = space.entries, space.links, tl.full([LANES], 0, tl.int1)
    for done in range(0, size, LANES):
        i = done + lanes
        at = item * (room.entries + room.passing) + ((first + i) & wrap)
        score = tl.load(entries.arrivals + at, i < size, NOTHING) - shift
        near = score > floor - tl.maximum(margin, 0.0)
        target = tl.load(entries.targets + at, near, 0)
        cell = tl.load(space.table.cells + item * room.cells + target, near, EMPTY)
        # The state beam may have dropped a segment that beats what then came without a unit.
        slack = unpack(cell) - score
        live = slack >= 0
        kept = live & (slack <= tl.maximum(margin, 0.0))
        pointer = tl.load(entries.pointers + at, kept, 0) + t
        best = kept & (triton_lanes.pack(score, pointer) == cell)
        lost |= (score > NOTHING) & (~near | live & ~kept)
        kept &= best | (margin >= 0)
        place, more = places(kept)
        place += count
        kept &= place < room.links
        to, history = item * room.links + place, tl.load(entries.histories + at, best, 0)
        tl.store(links.sources + to, tl.load(entries.sources + at, kept, 0), kept)
        tl.store(links.targets + to, target, kept)
        tl.store(links.pointers + to, pointer, kept)
        bits = slack.to(tl.int32, bitcast=True) & 0x7FFFFFFF
        tl.store(links.slacks + to, tl.where(best, ~history, bits), kept)
        tl.store(links.arrivals + to, score, kept)
        count += more
    return count, tl.max(lost.to(tl.int32), 0)


@triton.jit
def _offers(room, segments, oldest, waiting, best, low, high):
    """The waiting entries, or those without a unit from `low` to `high`, as the loops take them."""
    return (
        tl.where(segments, oldest, room.entries + low),
        tl.where(segments, waiting, high - low),
        tl.where(segments, room.entries - 1, -1),
        tl.where(segments, best, 0.0),
    )


_NUMBERS = ["base", "rows", "start", "stop", "longest", "units", "depth", "max_active"]


@triton.jit(do_not_specialize=[*_NUMBERS, "composed"], do_not_specialize_on_alignment=["scores"])
def run_frames(
    graph,
    space,
    room,
    scores,
    earlier,
    base,
    rows,
    start,
    stop,
    longest,
    units,
    depth,
    beams,
    weights,
    max_active,
    composed,
    LANES: tl.constexpr,
):
    """The frames `start` to `stop - 1` of every item. A negative `margin` links only the best.

    `scores` [B, rows, D, U] begin at frame `base`, after `earlier` [B, D, D, U]. Both are float32.
    An item that runs out of room notes its fault and stops; until then it stays within bounds.

    No race: a program changes only its own item's memory, so only its own threads could race. Each
    part says why they do not, and a barrier lies between any two parts. All threads take the same
    branches, since conditions are scalars. The tables of frames are written by this function alone,
    with a barrier between each write and any other use of that word. Each node has a cell of its
    own to clear. The status is read before the first barrier and written after the last.
    """
    lanes = lane_numbers(LANES)
    beam, entry_slack, state_beam, margin = beams
    item, status = tl.program_id(0).to(tl.int64), space.status
    length, head = tl.load(status.length + item), tl.load(status.head + item)
    keys, count = tl.load(status.keys + item), tl.load(status.nodes + item)
    linked, lossy = tl.load(status.links + item), tl.load(status.lossy + item)
    faults, firsts = tl.load(status.faults + item), space.firsts + item * room.frames
    source, lm = (scores, earlier, base, rows, longest, units), (composed, weights[0], weights[1])
    t = start
    while (t < stop) & (t <= length) & (faults == 0):
        oldest = tl.load(firsts + tl.maximum(t - longest, 0), t > 0, 0)
        waiting = (head - oldest) & (room.entries - 1)
        if keys > room.cells // 2:
            keys = rehash(space, room, item, oldest, waiting, LANES)
            if keys > room.cells // 8 * 3:  # or it would be built anew at every frame
                faults, waiting = faults | CELLS, waiting * 0
        best, offset = _arrive(space, room, item, t, oldest, waiting * (t > 0), source, LANES)
        tl.store(space.links.offsets + item * room.frames + t, offset)
        tl.store(firsts + t, head)
        tl.debug_barrier()

        # Until the links are made, a group's end counts this frame's entries without a unit.
        ends = space.links.bounds + item * room.groups + t * (depth + 1) + 1
        floor, filled, low, high = tl.full([], 0, tl.float32) - beam, waiting, 0, 0
        count = 0
        for level in tl.range(depth + 1, disable_licm=True):  # hoisted values would spill
            offers = _offers(room, level == 0, oldest, waiting, best, low, high)
            count = _offer(graph.arcs, space, room, item, t, offers, floor, count, LANES)
            if (level == 0) & ((count > max_active) | (-state_beam > NOTHING)):
                count, floor = narrow(
                    space, room, item, t, count, floor, state_beam, max_active, LANES
                )
            tl.store(ends + level, high)
            sizes = _select(graph, space, room, item, level, count, t == length, lm, LANES)
            # An arc without a unit that arrives below the floor may still be in the lattice.
            low, floors = high, (floor - tl.maximum(margin, 0.0), floor + entry_slack)
            counts = oldest, filled, high, keys, faults
            filled, high, keys, faults = _expand(
                graph, space, room, item, t, sizes, floors, counts, source, lm, LANES
            )
        head = (oldest + filled) & (room.entries - 1)

        low = 0
        for group in range(depth + 1):
            high = tl.load(ends + group)
            offers = _offers(room, group == 0, oldest, waiting, best, low, high)
            linked, lost = _link(space, room, item, t, offers, floor, margin, linked, LANES)
            low, lossy = high, lossy | lost
            tl.debug_barrier()
            tl.store(ends + group, linked)
        faults |= tl.where(linked > room.links, LINKS, 0)
        if t < length:  # the last frame's nodes are left for `triton_links.finish`
            for done in range(0, count, LANES):
                i = done + lanes
                cell = tl.load(space.nodes.cells + item * room.cells + i, i < count)
                cell += item * room.cells
                tl.store(space.table.cells + cell, EMPTY, i < count)
        tl.debug_barrier()
        t += 1
    tl.debug_barrier()
    tl.store(status.head + item, head)
    tl.store(status.keys + item, keys)
    tl.store(status.nodes + item, count)
    tl.store(status.links + item, linked)
    tl.store(status.lossy + item, lossy)
    tl.store(status.faults + item, faults)
