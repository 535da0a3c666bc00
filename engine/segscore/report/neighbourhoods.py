"""A run's distances behind one interface, whether it wrote a matrix, neighbours or a tree."""

import itertools
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Protocol

import numpy as np

from segscore.distance.matrix_files import map_matrix
from segscore.distance.storage import read_edges
from segscore.errors import InputError

NEAREST = 8
_BLOCK_CELLS = 1 << 21

Near = list[tuple[float, str]]  # nearest first


class Neighbourhoods(Protocol):
    def find_nearest(self) -> Iterator[tuple[str, Near]]:
        """Each word with up to `NEAREST` others."""

    def measure_between(self, rows: list[str], columns: list[str]) -> np.ndarray:
        """The distance from each of `rows` to each of `columns`, or NaN if the run lacks it."""


class Matrix:
    """Read by offset and not mapped, so that the pages of a huge file do not stay resident."""

    def __init__(self, path: Path, rows: list[str], columns: list[str]) -> None:
        mapped = map_matrix(path, (len(rows), len(columns)))
        if not mapped.flags.c_contiguous:
            raise InputError("the matrix must be stored row by row", path)
        self.path = path
        self.rows = rows
        self.columns = columns
        self.dtype = mapped.dtype
        self.offset = mapped.offset
        self.column_of = {word: index for index, word in enumerate(columns)}

    def _read_block(self, first: int, count: int) -> np.ndarray:
        width = len(self.columns)
        offset = self.offset + first * width * self.dtype.itemsize
        cells = np.fromfile(self.path, self.dtype, count * width, offset=offset)
        return cells.reshape(-1, width).astype(np.float32, copy=False)

    def find_nearest(self) -> Iterator[tuple[str, Near]]:
        step = max(_BLOCK_CELLS // len(self.columns), 1)
        kept = min(NEAREST, len(self.columns) - 1)
        for first in range(0, len(self.rows), step):
            words = self.rows[first : first + step]
            for word, row in zip(words, self._read_block(first, len(words)), strict=True):
                chosen = np.argpartition(row, kept)[: kept + 1].tolist()
                near = [(float(row[j]), self.columns[j]) for j in chosen if np.isfinite(row[j])]
                yield word, sorted(item for item in near if item[1] != word)[:NEAREST]

    def measure_between(self, rows: list[str], columns: list[str]) -> np.ndarray:
        row_of = {word: index for index, word in enumerate(self.rows)}
        wanted = [self.column_of[word] for word in columns]
        return np.array([self._read_block(row_of[word], 1)[0, wanted] for word in rows])


class Neighbours:
    """A word's rows are together, nearest first."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def find_nearest(self) -> Iterator[tuple[str, Near]]:
        for word, near in itertools.groupby(read_edges(self.path), key=lambda edge: edge[0]):
            yield word, [(gap, other) for _, other, gap in itertools.islice(near, NEAREST)]

    def measure_between(self, rows: list[str], columns: list[str]) -> np.ndarray:
        row_of, column_of = ({word: i for i, word in enumerate(axis)} for axis in (rows, columns))
        cells = np.where(np.equal.outer(rows, columns), 0.0, np.nan)
        for word, other, gap in read_edges(self.path):
            if word in row_of and other in column_of:
                cells[row_of[word], column_of[other]] = gap
        return cells


class ClassTree:
    """Two words are as far apart as the longest edge on the path between them."""

    def __init__(self, path: Path) -> None:
        self.edges = sorted(read_edges(path), key=lambda edge: edge[2])

    def find_nearest(self) -> Iterator[tuple[str, Near]]:
        near: dict[str, Near] = defaultdict(list)
        for word, other, gap in self.edges:
            near[word].append((gap, other))
            near[other].append((gap, word))
        return ((word, others[:NEAREST]) for word, others in near.items())

    def measure_between(self, rows: list[str], columns: list[str]) -> np.ndarray:
        # Joining edges from the shortest, the one that unites two words is that longest edge.
        words = list(dict.fromkeys(rows + columns))
        index = {word: i for i, word in enumerate(words)}
        members = {word: [i] for word, i in index.items()}
        cells = np.where(np.eye(len(words)), 0.0, np.nan)
        parent: dict[str, str] = {}

        def find_root(word: str) -> str:
            while (above := parent.get(word, word)) != word:
                parent[word] = parent.get(above, above)
                word = parent[word]
            return word

        for word, other, gap in self.edges:
            one = find_root(word)
            two = find_root(other)
            left = members.pop(one, [])
            right = members.pop(two, [])
            if left and right:
                cells[np.ix_(left, right)] = cells[np.ix_(right, left)] = gap
            parent[one] = two
            members[two] = left + right
        return cells[np.ix_([index[word] for word in rows], [index[word] for word in columns])]
