"""Each row's nearest words as a sparse list, and that list as text."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from segscore.distance.matrix_files import StoredTable
from segscore.formats.tables import escape_cell
from segscore.kernels.compiling import bare_kernel, merged_kernel
from segscore.kernels.pair_scores.operands import NO_NEIGHBOUR, split_keys
from segscore.kernels.pair_scores.tiles import PairTable
from segscore.kernels.simd import prefetch

NUMBER_BYTES = 13  # the most that a distance takes
_FIRST_COUNT = 64
_GROWTH = 16
_MOST_KEYS = 1 << 22
_TAB, _NEWLINE, _POINT, _ZERO = b"\t\n.0"


class Pairs(NamedTuple):
    """Pairs of words, in the order of the rows, and then nearest first."""

    rows: np.ndarray
    columns: np.ndarray
    distances: np.ndarray  # float32, and finite


def find_near_pairs(
    table: PairTable | StoredTable,
    rows: np.ndarray,
    groups: tuple[np.ndarray, np.ndarray],
    top: int | None,
    within: float | None,
) -> Pairs:
    """Find at most `top` columns nearer than `within` for each of `rows`, outside its group.

    `groups` are those of all the rows and all the columns. Nobody knows how many are within a
    distance, so a row that fills its places is searched again with more.
    """
    most = min(top or table.shape[1], table.shape[1])
    count = most if within is None else min(most, _FIRST_COUNT)
    owners = []
    found = []
    while len(rows):
        full = []
        step = max(1, _MOST_KEYS // count)
        for some in (rows[at : at + step] for at in range(0, len(rows), step)):
            keys = table.nearest(some, count, groups[0][some], groups[1], within or np.inf)
            again = (keys[:, -1] < NO_NEIGHBOUR) & (count < most)
            kept = (keys < NO_NEIGHBOUR) & ~again[:, None]
            owners.append(np.repeat(some, kept.sum(1)))
            found.append(keys[kept])
            full.append(some[again])
        rows = np.concatenate(full)
        count = min(most, count * _GROWTH)
    every = np.concatenate(owners)
    order = np.argsort(every, kind="stable")
    return Pairs(every[order], *split_keys(np.concatenate(found)[order]))


def put_own_first(pairs: Pairs, rows: np.ndarray, own: np.ndarray, top: int | None) -> Pairs:
    """Begin each row that has a column of its `own` with that column, at 0, and keep `top` of each.

    `own` is for all the rows, and is -1 where there is none.
    """
    listed = rows[own[rows] >= 0]
    if not len(listed):
        return pairs
    first = Pairs(listed, own[listed], np.zeros(len(listed), np.float32))
    owners, columns, distances = map(np.concatenate, zip(first, pairs, strict=True))
    order = np.argsort(owners, kind="stable")
    ranks = np.arange(len(order)) - np.searchsorted(owners[order], owners[order])
    kept = order[ranks < (top or len(order))]
    return Pairs(owners[kept], columns[kept], distances[kept])


class Cells(NamedTuple):
    """Words as they are written in a table, end to end."""

    text: np.ndarray  # uint8
    starts: np.ndarray

    @classmethod
    def of(cls, words: Sequence[str]) -> "Cells":
        joined = "\t".join(["", *map(escape_cell, words), ""]).encode(errors="backslashreplace")
        text = np.frombuffer(joined, np.uint8)
        return cls(text, np.flatnonzero(text == _TAB) + 1)

    @property
    def sizes(self) -> np.ndarray:
        """In bytes, each with the tab after it."""
        return np.diff(self.starts)


def lines(pairs: Pairs, rows: Cells, columns: Cells) -> bytes:
    """Write lines of `word, neighbour, distance`, as `.7g` would but ten times faster."""
    values = pairs.distances.astype(np.float64)
    exponential = (values != 0) & ((values < 1e-4) | (values >= 1e7))
    odd = Cells.of([f"{value:.7g}" for value in values[exponential].tolist()])
    size = (NUMBER_BYTES + 1) * len(values)
    for cells, numbers in (rows, pairs.rows), (columns, pairs.columns):
        size += (cells.starts[numbers + 1] - cells.starts[numbers]).sum()
    out = np.empty(size, np.uint8)
    used = _write((pairs.rows, pairs.columns, values, exponential), (rows, columns, odd), out)
    return out[:used].tobytes()


@bare_kernel
def _write(
    pairs: tuple[np.ndarray, ...],  # each [P]: rows, columns, float64 values, and which need "e"
    cells: tuple[Cells, Cells, Cells],  # the rows' words, the columns', and the values with "e"
    out: np.ndarray,
) -> int:
    """Write the lines into the bytes `out`, and return how many bytes they took."""
    (rows, columns, values, exponential) = pairs
    at = 0
    odd = 0
    last = len(values) - 1
    for line, value in enumerate(values):
        # Neighbours lie anywhere in the list of words, so they are seldom in cache.
        prefetch(cells[1].starts, columns[min(line + 16, last)])
        prefetch(cells[1].text, cells[1].starts[columns[min(line + 8, last)]])
        at = _copy(cells[0], rows[line], out, at)
        at = _copy(cells[1], columns[line], out, at)
        if exponential[line]:
            at = _copy(cells[2], odd, out, at) - 1
            odd = odd + 1
        else:
            places = 0
            scale = 1.0
            while 0 < value * scale < 1e6:  # exact: 24 bits times at most 5¹⁰
                places = places + 1
                scale = scale * 10
            digits = np.uint64(np.rint(value * scale))
            while places and not digits % np.uint64(10):
                places = places - 1
                digits = digits // np.uint64(10)
            count = 1
            limit = np.uint64(10)
            while count <= places or digits >= limit:
                count = count + 1
                limit = limit * np.uint64(10)
            at += count + (places > 0)
            out[at - 1 - places] = _POINT
            for place in range(count):
                out[at - 1 - place - (0 < places <= place)] = _ZERO + digits % np.uint64(10)
                digits //= np.uint64(10)
        out[at] = _NEWLINE
        at = at + 1
    return at


@merged_kernel
def _copy(cells: Cells, number: int, out: np.ndarray, at: int) -> int:
    """Copy a word and its tab to `out[at]`, and return the place after them."""
    for place in range(cells.starts[number], cells.starts[number + 1]):
        out[np.uint64(at)] = cells.text[np.uint64(place)]
        at = at + 1
    return at
