"""The GPU search's way back: ending paths, pruning links, the best path, and posteriors.

Each kernel has one program for each item, which changes only that item's memory, and branches only
on scalars. An item with a fault is left alone.
"""

# Triton evaluates the annotations of a kernel, so only its constants have them.
# mypy: allow-untyped-defs, allow-incomplete-defs

import triton
import triton.language as tl

from segscore.kernels.semi_markov import triton_lanes
from segscore.kernels.semi_markov.triton_frames import LINKS
from segscore.kernels.semi_markov.triton_lanes import NOTHING, ONE, lane_numbers, places

_INVERTED = tl.constexpr(0x7FFFFFFF)  # so that a maximum keeps the least excess
_NO_KEY = tl.constexpr(2**62)


@triton.jit(do_not_specialize=["depth"])
def finish(graph, space, room, endings, depth, margin, LANES: tl.constexpr):
    """endings[item, i] is the score of ending at the last frame's node i. Good ones become links.

    Of those that tie, the lowest key is the best. No race: a barrier follows the first of three
    loops. It writes each ending from one lane, the others read them, and the last writes links at
    places that the prefix sum parts. The status is read before the first barrier and written after
    the last.
    """
    item, status, links = tl.program_id(0).to(tl.int64), space.status, space.links
    if tl.load(status.faults + item) != 0:
        return
    t, count = tl.load(status.length + item), tl.load(status.nodes + item)
    linked, lossy = tl.load(status.links + item), tl.load(status.lossy + item)
    base, lanes = item * room.cells, lane_numbers(LANES)
    offset, best = tl.load(links.offsets + item * room.frames + t), tl.full([], NOTHING, tl.float64)
    for done in range(0, count, LANES):
        at, inside = base + done + lanes, done + lanes < count
        cell = base + tl.load(space.nodes.cells + at, inside, 0)
        key = tl.load(space.table.keys + cell, inside, 0)
        score = triton_lanes.unpack(tl.load(space.table.cells + cell, inside, 0)).to(tl.float64)
        final = tl.load(graph.arcs.finals + key.to(tl.int32), inside, NOTHING)
        final += tl.load(graph.ngrams.finals + (key >> 32), inside, 0.0)
        score += offset + final.to(tl.float64)
        tl.store(endings + at, score, inside)
        best = tl.maximum(best, tl.max(score, 0))
    tl.debug_barrier()
    if best == NOTHING:
        count = 0
    lowest = tl.full([], _NO_KEY, tl.int64)
    for done in range(0, count, LANES):
        at = base + done + lanes
        tied = tl.load(endings + at, done + lanes < count, NOTHING) == best
        cell = base + tl.load(space.nodes.cells + at, tied, 0)
        lowest = tl.minimum(lowest, tl.min(tl.load(space.table.keys + cell, tied, _NO_KEY), 0))
    for done in range(0, count, LANES):
        at = base + done + lanes
        score = tl.load(endings + at, done + lanes < count, NOTHING)
        live, slack = score > NOTHING, (best - score).to(tl.float32)
        cell = tl.load(space.nodes.cells + at, live, 0)
        chosen = tl.load(space.table.keys + base + cell, live, _NO_KEY) == lowest
        kept = chosen | live & (slack <= margin)
        lossy |= tl.max((live & ~kept).to(tl.int32), 0)
        place, more = places(kept)
        kept &= linked + place < room.links
        to = item * room.links + linked + place
        tl.store(links.sources + to, cell, kept)
        tl.store(links.targets + to, 0, kept)
        tl.store(links.pointers + to, 0, kept)
        tl.store(links.slacks + to, tl.where(chosen, -1, slack.to(tl.int32, bitcast=True)), kept)
        tl.store(links.arrivals + to, (score - offset).to(tl.float32), kept)
        linked += more
    tl.debug_barrier()
    for group in range(depth + 1):
        tl.store(links.bounds + item * room.groups + (t + 1) * (depth + 1) + group + 1, linked)
    tl.store(links.offsets + item * room.frames + t + 1, offset)
    tl.store(status.links + item, linked)
    tl.store(status.lossy + item, lossy)
    tl.store(status.faults + item, tl.where(linked > room.links, LINKS, 0))


@triton.jit
def _word(room, item, longest, frame, cell):
    """Where in `Links.latest` a node is."""
    return (item * (longest + 1) + (frame + longest + 1) % (longest + 1)) * room.cells + cell


@triton.jit
def _raise(links, room, item, longest, clock, frame, cell, excess, wanted):
    """Note that a node is on a path at most `excess` behind. Earlier frames displace later ones."""
    word = (clock - frame).to(tl.int64) << 32 | excess.to(tl.int32, bitcast=True) ^ _INVERTED
    place = links.latest + _word(room, item, longest, frame, cell)
    tl.atomic_max(place, word, wanted, sem="relaxed")


@triton.jit(do_not_specialize=["since", "now", "final", "clock", "longest", "depth"])
def prune(space, room, since, now, final, clock, longest, depth, margin, LANES: tl.constexpr):
    """Drop the links of the frames from `since` on that can be on no path within the margin.

    A link's *excess* is the least sum of slacks on a way from it to the frontier at frame `now`, or
    with `final` to the end. It can only grow as the frontier moves on, so nothing is lost that the
    final pruning would keep. `latest` has each node's excess, below `clock` less its frame. The
    caller moves `clock` on past every such stamp, so it is never cleared.

    No race: a block reads links and its targets' excesses, passes a barrier, raises its sources' by
    atomics, writes the links that it keeps no lower than where it read, and passes another. No link
    of a group leaves a node that another of that group reaches. A bound is read before a barrier
    and written after it. The loop that closes the gap likewise reads, passes a barrier and writes
    lower down. In the last, a bound is one lane's, and what is stored depends on what was loaded.
    """
    item, status, links = tl.program_id(0).to(tl.int64), space.status, space.links
    length = tl.load(status.length + item)
    if (tl.load(status.faults + item) != 0) | ((final == 0) & (length <= now)):
        return
    lanes, base, none = lane_numbers(LANES), item * room.links, tl.full([LANES], 0, tl.float32)
    if final:
        now = length + 1
        _raise(links, room, item, longest, clock, now + lanes * 0, 0, none, lanes == 0)
    else:
        oldest = tl.load(space.firsts + item * room.frames + tl.maximum(now + 1 - longest, 0))
        waiting = (tl.load(status.head + item) - oldest) & (room.entries - 1)
        for done in range(0, waiting, LANES):
            inside = done + lanes < waiting
            at = (oldest + done + lanes) & (room.entries - 1)
            at += item * (room.entries + room.passing)
            start = tl.load(space.entries.starts + at, inside, 0)
            source = tl.load(space.entries.sources + at, inside, 0)
            _raise(links, room, item, longest, clock, start, source, none, inside)
    tl.debug_barrier()

    bounds, lost = links.bounds + item * room.groups, tl.full([LANES], 0, tl.int1)
    first, last = since * (depth + 1), (now + 1) * (depth + 1)
    end, lossy = tl.load(bounds + last), tl.load(status.lossy + item)
    high, top = end, end
    for passed in range(last - first):
        group = last - 1 - passed
        t, low = group // (depth + 1), tl.load(bounds + group)
        excesses = links.latest + _word(room, item, longest, t, 0)
        for done in range(0, high - low, LANES):
            at = high - done - LANES + lanes
            target = tl.load(links.targets + base + at, at >= low, 0)
            word = tl.load(excesses + target, at >= low, 0)
            live = word >> 32 == clock - t
            slack = tl.load(links.slacks + base + at, live, 0)
            excess = (word.to(tl.int32) ^ _INVERTED).to(tl.float32, bitcast=True)
            excess += tl.maximum(slack, 0).to(tl.float32, bitcast=True)
            kept = live & (excess <= tl.maximum(margin, 0.0))
            lost |= live & ~kept
            source = tl.load(links.sources + base + at, kept, 0)
            pointer = tl.load(links.pointers + base + at, kept, -1)
            arrival = tl.load(links.arrivals + base + at, kept, 0.0)
            place, more = places(kept)
            tl.debug_barrier()
            start = t - tl.where(group % (depth + 1) == 0, pointer % longest + 1, 0)
            _raise(links, room, item, longest, clock, start, source, excess, pointer >= 0)
            top -= more
            to = base + top + place
            tl.store(links.sources + to, source, kept)
            tl.store(links.targets + to, target, kept)
            tl.store(links.pointers + to, pointer, kept)
            tl.store(links.slacks + to, slack, kept)
            tl.store(links.arrivals + to, arrival, kept)
            tl.debug_barrier()
        tl.debug_barrier()
        tl.store(bounds + group, top)
        high = low
    tl.debug_barrier()

    gap = top - high
    for done in range(top, end, LANES):
        at, inside = base + done + lanes, done + lanes < end
        source, target = tl.load(links.sources + at, inside), tl.load(links.targets + at, inside)
        pointer, slack = tl.load(links.pointers + at, inside), tl.load(links.slacks + at, inside)
        arrival = tl.load(links.arrivals + at, inside)
        tl.debug_barrier()
        tl.store(links.sources + at - gap, source, inside)
        tl.store(links.targets + at - gap, target, inside)
        tl.store(links.pointers + at - gap, pointer, inside)
        tl.store(links.slacks + at - gap, slack, inside)
        tl.store(links.arrivals + at - gap, arrival, inside)
    for done in range(first, last + 1, LANES):
        bound, inside = bounds + done + lanes, done + lanes <= last
        tl.store(bound, tl.load(bound, inside) - gap, inside)
    tl.store(status.links + item, end - gap)
    tl.store(status.lossy + item, lossy | tl.max(lost.to(tl.int32), 0))


@triton.jit(do_not_specialize=["longest", "depth"])
def follow(space, room, steps, longest, depth, LANES: tl.constexpr):
    """List the best path in steps[item], from its end back, as (arc, frame, α) in float64.

    The first step is the link that ends it. No race: it reads nothing that this launch writes.
    """
    lanes = lane_numbers(LANES)
    item, links = tl.program_id(0).to(tl.int64), space.links
    sound = tl.load(space.status.faults + item) == 0
    t = tl.where(sound, tl.load(space.status.length + item) + 1, -1)
    base, cell, taken = item * room.links, 0, 0
    while (t >= 0) & (taken < room.groups):
        bounds = links.bounds + item * room.groups + t * (depth + 1)
        end, best = tl.load(bounds + depth + 1), tl.full([], -_NO_KEY, tl.int64)
        for done in range(tl.load(bounds), end, LANES):
            at = done + lanes
            here = tl.load(links.targets + base + at, at < end, -1) == cell
            slack = tl.load(links.slacks + base + at, here, 0).to(tl.int64)
            best = tl.maximum(best, tl.max(tl.where(slack < 0, slack << 32 | at, -_NO_KEY), 0))
        link = best.to(tl.int32)
        pointer = tl.load(links.pointers + base + link, best > -_NO_KEY, -1)
        if pointer < 0:  # the start, or there is no path
            t = -1
        else:
            step = steps + 3 * (item * room.groups + taken)
            offset = links.offsets + item * room.frames
            tl.store(step, (pointer // longest).to(tl.float64))
            tl.store(step + 1, t.to(tl.float64))
            tl.store(step + 2, tl.load(links.arrivals + base + link) + tl.load(offset + t))
            t -= tl.where(link < tl.load(bounds + 1), pointer % longest + 1, 0)
            cell, taken = tl.load(links.sources + base + link), taken + 1
    tl.store(space.status.steps + item, taken)


@triton.jit(do_not_specialize=["longest", "depth"])
def gather(links, room, lengths, firsts, edges, longest, depth, LANES: tl.constexpr):
    """Copy each item's links to `edges` from firsts[item] on, and name each node by its last link.

    `latest` must be zeros. Links of later frames have higher numbers, so it is never cleared.

    No race: a group raises its targets' words by atomics and reads its sources', which are of
    earlier frames or lower levels, and so final. A frame's targets are read after all its groups.
    Barriers lie between these, and each edge is written by one lane.
    """
    item = tl.program_id(0).to(tl.int64)
    first, lanes = tl.load(firsts + item), lane_numbers(LANES)
    for t in range(tl.load(lengths + item) + 2):
        bounds = links.bounds + item * room.groups + t * (depth + 1)
        names = links.latest + _word(room, item, longest, t, 0)
        for group in range(depth + 1):
            end = tl.load(bounds + group + 1)
            for done in range(tl.load(bounds + group), end, LANES):
                at, inside = item * room.links + done + lanes, done + lanes < end
                to, pointer = first + done + lanes, tl.load(links.pointers + at, inside, -1)
                tl.atomic_max(names + tl.load(links.targets + at, inside, 0), to, inside, "relaxed")
                start = t - tl.where(group == 0, pointer % longest + 1, 0)
                source = _word(room, item, longest, start, tl.load(links.sources + at, inside, 0))
                source = tl.load(links.latest + source, pointer >= 0, first)
                slack = tl.maximum(tl.load(links.slacks + at, inside, 0), 0)
                real = (pointer >= 0) & (t <= tl.load(lengths + item))
                tl.store(edges.items + to, item, inside)
                tl.store(edges.groups + to, t * (depth + 1) + group, inside)
                tl.store(edges.arcs + to, tl.where(real, pointer // longest, -1), inside)
                tl.store(edges.sources + to, source, inside)
                tl.store(edges.slacks + to, slack.to(tl.float32, bitcast=True), inside)
                tl.store(edges.arrivals + to, tl.load(links.arrivals + at, inside), inside)
            tl.debug_barrier()
        end = tl.load(bounds + depth + 1)
        for done in range(tl.load(bounds), end, LANES):
            inside = done + lanes < end
            target = tl.load(links.targets + item * room.links + done + lanes, inside, 0)
            tl.store(edges.targets + first + done + lanes, tl.load(names + target, inside), inside)
        tl.debug_barrier()


@triton.jit(do_not_specialize=["depth"])
def share_out(edges, bounds, room, lengths, firsts, sums, values, depth, LANES: tl.constexpr):
    """Turn each edge's log weight in `values` into its share of all paths, by forward-backward.

    Forward, an edge's value becomes the log sum of the paths that end with it. Backward, a node's
    posterior, in fixed point in `parts`, is divided among the edges that reach it.

    No race: an edge is one lane's. A group reads the sums of one of its ends and changes those of
    the other, by `add_up` or by atomics; no node is at both ends of a group. Barriers part groups.
    """
    item = tl.program_id(0).to(tl.int64)
    first, lanes = tl.load(firsts + item), lane_numbers(LANES)
    bounds, groups = bounds + item * room.groups, (tl.load(lengths + item) + 2) * (depth + 1)
    count = tl.load(bounds + groups)
    if count == 0:
        return
    tl.store(sums.totals + first, 0.0)  # the start, which is alone in the first group
    tl.debug_barrier()
    for group in range(1, groups):
        low, high = tl.load(bounds + group), tl.load(bounds + group + 1)
        if low < high:
            for done in range(low, high, LANES):
                at, inside = first + done + lanes, done + lanes < high
                before = tl.load(sums.totals + tl.load(edges.sources + at, inside, 0), inside)
                tl.store(values + at, tl.load(values + at, inside) + before, inside)
            tl.debug_barrier()
            triton_lanes.add_up(sums, edges.targets + first, values + first, low, high - low, LANES)
    tl.store(sums.parts + first + count - 1, tl.full([], ONE, tl.float64).to(tl.int64))
    tl.store(values + first, 1.0)
    tl.debug_barrier()
    for passed in range(1, groups):
        low, high = tl.load(bounds + groups - passed), tl.load(bounds + groups - passed + 1)
        for done in range(low, high, LANES):
            at, inside = first + done + lanes, done + lanes < high
            source = tl.load(edges.sources + at, inside, 0)
            target = tl.load(edges.targets + at, inside, 0)
            whole = tl.load(sums.parts + target, inside, 0).to(tl.float64)
            total = tl.load(sums.totals + target, whole > 0, 0.0)
            part = whole * tl.exp(tl.load(values + at, whole > 0, NOTHING) - total)
            tl.store(values + at, part * (1 / ONE), inside)
            tl.atomic_add(sums.parts + source, (part + 0.5).to(tl.int64), inside, sem="relaxed")
        tl.debug_barrier()
