"""The nearest words when every edit costs 1, with a query in each bit of a vector.

Neighbouring cells of the recursion then differ by -1, 0 or 1. So a cell is two bits, which say
whether it rises or falls from the cell above, and a few logical operations give the next (Myers,
1999). A vector holds one such bit for each of hundreds of queries, which walk a trie of the targets
together. For a dictionary that is quicker than pruning, whose bounds are weak where many words tie.

A plane is such a vector, of LANES integers. A number for each query is one plane for each of its
binary digits, the lowest first. Shorter queries are padded in front with cells that neither rise,
fall nor match, which act as the recursion's first row.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe import numbers

from segscore.kernels import simd
from segscore.kernels.backends import thread_map
from segscore.kernels.compiling import I32, I64, U32, bare_kernel, merged_kernel
from segscore.kernels.pair_scores.numba_walks import LEVELS, make_trie
from segscore.kernels.pair_scores.operands import (
    NO_NEIGHBOUR,
    EditWeights,
    Words,
    split_keys,
    unfilled_keys,
)
from segscore.kernels.simd import LANES, Vector, element, load, splat, store

_trailing_zeros: Any = numbers.trailing_zeros  # an intrinsic, which a checker would misread

_GROUP = 32 * LANES  # query strings in a plane
_BUCKETS = 64  # runs of target words; ties with a query's last neighbour are judged a run at a time
_ANY_DISTANCE = 1 << 24
# Beyond these, the search that prunes is quicker.
_LEAST_ROWS = 64
_LEAST_NEIGHBOURS = 5
_MOST_NEIGHBOURS = 64
_MOST_SYMBOLS = 1 << 21
_MOST_PHONES = 256
_LEAST_REACH = 3


class _Group(NamedTuple):
    """G query strings of at most N symbols, whose distances have D digits. Arrays are planes."""

    rows: I64  # [G] the row of each
    length: int  # N
    digits: int  # D
    matches: U32  # [A · N] whether each place holds each symbol
    stack: U32  # [(LEVELS + 1) · (2N + D)] by level: each cell's rise and fall, then the last cell
    limits: U32  # [D] the distance of the last neighbour so far
    ties: U32  # [_BUCKETS] whether a word of that bucket, at that distance, may come before it
    near: U32  # [1] working space
    edges: I64  # [G] each query's number of `ties`, which are the first buckets


def is_worth_walking(
    weights: EditWeights, targets: Words, rows: int, count: int, within: float | None
) -> bool:
    """Whether every edit costs 1, and the walk is likely to beat the search that prunes."""
    return (
        rows >= _LEAST_ROWS
        and _LEAST_NEIGHBOURS <= count <= _MOST_NEIGHBOURS
        and (within is None or within > _LEAST_REACH)
        and len(targets.symbols) <= _MOST_SYMBOLS
        and len(weights.deletion) <= _MOST_PHONES
        and weights.are_unit
        and bool(targets.lengths.all())  # an empty string has no node
    )


class Levenshtein:
    """Targets, laid out for any number of walks, which threads may make at once."""

    def __init__(self, targets: Words, alphabet: int) -> None:
        nodes, slots = make_trie(targets)
        words = np.full(len(nodes), -1, np.int32)
        words[np.searchsorted(nodes[:, 5], slots, "right") - 1] = targets.owners
        self._nodes = np.column_stack([nodes[:, :2], nodes[:, 4], words])
        self._alphabet, self._longest = alphabet, int(targets.lengths.max())
        self._shift = (len(targets) // _BUCKETS).bit_length()
        self._reaches: dict[int, int] = {}  # for a length of query, the last walk's farthest find

    def nearest(
        self, queries: Words, count: int, groups: tuple[I64, I64], threads: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return sorted keys [R, count], and the rows that have too many strings to get any.

        `groups` are those of the queries and of the targets. A row ignores its own.

        Half of a walk's time would go to keeping words that nearer ones then replace. So a query
        looks only as far as the last ones of its length had to, and again if it finds too few.
        """
        keys = unfilled_keys(len(queries), count)[:, ::-1].copy()
        ways = np.diff(queries.firsts)
        lengths = np.maximum.reduceat(queries.lengths, queries.firsts[:-1])
        order = np.argsort(-lengths)
        walked = order[ways[order] <= _GROUP]
        reaches = np.array([self._reaches.get(each, _ANY_DISTANCE) for each in lengths.tolist()])

        def search(rows: I64) -> None:
            group = self._lay_out(queries.take(rows), rows, reaches[rows])
            _walk(self._nodes, self._shift, group, groups, keys)

        thread_map(search, _fill_groups(walked, ways), threads)
        again = walked[(keys[walked, -1] >= NO_NEIGHBOUR) & (reaches[walked] < _ANY_DISTANCE)]
        reaches[again] = _ANY_DISTANCE
        thread_map(search, _fill_groups(again, ways), threads)

        farthest = np.fmin(split_keys(keys[walked, -1])[1], _ANY_DISTANCE)
        for length in np.unique(lengths[walked]).tolist():
            self._reaches[length] = int(farthest[lengths[walked] == length].max())
        return keys, np.flatnonzero(ways > _GROUP)

    def _lay_out(self, queries: Words, rows: I64, reaches: I64) -> _Group:
        lengths, used = queries.lengths, len(queries.lengths)
        length = int(lengths.max())
        digits = max(length, self._longest).bit_length()
        shifts = np.arange(digits)[:, None]
        strings = np.repeat(np.arange(used), lengths)
        places = length + np.arange(len(strings)) - queries.starts[1:][strings]
        matches = np.zeros((self._alphabet * length, used), np.bool_)
        matches[queries.symbols * length + places, strings] = True
        stack = np.zeros(((LEVELS + 1) * (2 * length + digits), used), np.bool_)
        stack[2 * places, strings] = True
        stack[2 * length :][:digits] = lengths >> shifts & 1
        limits = _pack(reaches[queries.owners].clip(max=(1 << digits) - 1) >> shifts & 1)
        ties, near = (_pack(np.ones((n, used), np.bool_)) for n in (_BUCKETS, 1))
        planes = _pack(matches), _pack(stack), limits, ties, near
        return _Group(rows[queries.owners], length, digits, *planes, np.full(used, _BUCKETS))


def _fill_groups(rows: I64, ways: I64) -> list[I64]:
    """Divide rows, of `ways` strings each. A word stays in one group, and so with one thread."""
    groups = []
    while len(rows):
        taken = np.searchsorted(ways[rows].cumsum(), _GROUP, "right")
        groups.append(rows[:taken])
        rows = rows[taken:]
    return groups


def _pack(bits: np.ndarray) -> U32:
    """Turn [P, G] truth values into P planes, whose other bits are 0."""
    planes = simd.allocate(len(bits) * LANES, np.uint32)
    packed = np.packbits(bits, axis=1, bitorder="little")
    planes.view(np.uint8).reshape(len(bits), -1)[:, : packed.shape[1]] = packed
    return planes


@bare_kernel
def _walk(nodes: I32, shift: int, group: _Group, groups: tuple[I64, I64], keys: I64) -> None:
    """Fill the group's rows of `keys` [R, K]. A word's bucket is its number >> `shift`.

    A node of `nodes` [M, 4] is the stack's levels before and after, a symbol, and a word or -1.
    """
    matches, stack, limits, ties = group.matches, group.stack, group.limits, group.ties
    cells, digits = group.length * LANES, group.digits * LANES
    level = 2 * cells + digits
    for node in range(0, 4 * len(nodes), 4):
        old, new = element(nodes, node) * level, element(nodes, node + 1) * level
        symbol, word = element(nodes, node + 2) * cells, np.int64(element(nodes, node + 3))
        gain, loss = splat(-1), splat(0)  # of a cell over its left neighbour
        for at in range(0, cells, LANES):
            rise, fall = load(stack, old + 2 * at), load(stack, old + 2 * at + LANES)
            same = load(matches, symbol + at) | fall | loss  # as its diagonal neighbour
            store(stack, new + 2 * at, loss | _flip(same | gain))
            store(stack, new + 2 * at + LANES, same & gain)
            gain, loss = fall | _flip(same | rise), same & rise
        # Count the last cell up or down, and compare it with the limit.
        bucket = word >> shift if word >= 0 else 0
        carry, near = gain | loss, load(ties, bucket * LANES)
        for at in range(0, digits, LANES):
            digit, limit = load(stack, old + 2 * cells + at), load(limits, at)
            digit, carry = _differ(digit, carry), carry & _differ(digit, loss)
            store(stack, new + 2 * cells + at, digit)
            near = _differ(near, _differ(digit, limit) & _differ(near, limit))
        near = near & splat(-1 if word >= 0 else 0)  # a branch here would often be mispredicted
        if simd.any_lane(simd.where(near == splat(0), near, splat(-1)) < splat(0)):
            store(group.near, 0, near)
            _offer(group, new + 2 * cells, word, shift, groups, keys)


@merged_kernel
def _flip(plane: Vector) -> Vector:
    return splat(-1) - plane


@merged_kernel
def _differ(a: Vector, b: Vector) -> Vector:
    return (a | b) & _flip(a & b)


@merged_kernel
def _offer(
    group: _Group, last: int, word: int, shift: int, groups: tuple[I64, I64], keys: I64
) -> None:
    """Offer a word to the queries in `group.near`. Their distances are at `group.stack[last]`."""
    filled = 0
    for part in range(LANES):
        filled |= (element(group.near, part) != 0) << part
    while filled:
        part = _trailing_zeros(filled)
        filled &= filled - 1
        near = np.int64(element(group.near, part))
        while near:
            bit = _trailing_zeros(near)
            near &= near - 1
            row = element(group.rows, 32 * part + bit)
            if element(groups[0], row) == element(groups[1], word):
                continue
            distance = 0
            for digit in range(group.digits):
                distance |= (element(group.stack, last + digit * LANES + part) >> bit & 1) << digit
            key = np.int64(np.float32(distance).view(np.int32)) << 32 | word
            farthest = _keep(keys[row], key)
            if farthest < NO_NEIGHBOUR:
                _lower_limit(group, part, bit, farthest, shift)


@merged_kernel
def _keep(keys: I64, key: int) -> int:
    """Put a key into the sorted `keys` [K], which may have its word already. Return the last."""
    place = len(keys) - 1
    for other in range(place):
        held = element(keys, other)
        if (held - key) & 0xFFFFFFFF == 0 and held < NO_NEIGHBOUR:
            place = other
    if key < element(keys, place):
        while place and element(keys, place - 1) > key:
            keys[np.uint64(place)] = element(keys, place - 1)
            place -= 1
        keys[np.uint64(place)] = key
    return keys[-1]


@merged_kernel
def _lower_limit(group: _Group, part: int, bit: int, farthest: int, shift: int) -> None:
    """Let one query take only the words that may come before the key `farthest`."""
    distance = np.int64(np.int32(farthest >> 32).view(np.float32))
    for digit in range(group.digits):
        at = np.uint64(digit * LANES + part)
        group.limits[at] = group.limits[at] & ~(1 << bit) | (distance >> digit & 1) << bit
    old, new = group.edges[32 * part + bit], ((farthest & 0xFFFFFFFF) >> shift) + 1
    group.edges[32 * part + bit] = new
    for bucket in range(min(old, new), max(old, new)):
        group.ties[np.uint64(bucket * LANES + part)] ^= 1 << bit
