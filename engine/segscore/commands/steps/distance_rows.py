"""A table of distances in pieces of rows, which resume and shard: as a matrix, text or keys."""

import contextlib
import functools
import itertools
import shutil
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch

from segscore.distance.matrix_files import MatrixRows, StoredTable, create_matrix
from segscore.distance.measures import Measure
from segscore.errors import InputError
from segscore.formats.tables import safe_cell
from segscore.kernels.pair_scores.operands import split_keys
from segscore.kernels.pair_scores.tiles import PairTable
from segscore.runtime.executor import Executor
from segscore.runtime.journal import Journal
from segscore.settings.runtime import Runtime

Result = TypeVar("Result")

_PIECES = 16  # at least, so that a small job can be sharded too
_LEAST_ROWS, _MOST_ROWS = 256, 4096  # the more rows, the more alike the lengths that share a vector
_MATRIX_CELLS, _NEIGHBOURS = 1 << 26, 1 << 18  # in one piece
_FORKED_PAIRS = 1 << 32  # with fewer, the piece done before forking costs more than forks save


@dataclass(eq=False)
class Rows:
    """A table that a shard can be sent. It is laid out once in each process that uses it."""

    source: Measure | StoredTable
    symmetric: bool
    _opened: dict[Runtime, PairTable] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return Rows, (self.source, self.symmetric)

    @property
    def shape(self) -> tuple[int, int]:
        source = self.source
        if isinstance(source, StoredTable):
            return source.shape
        return len(source.queries or source.words), len(source.words)

    def open(self, runtime: Runtime) -> PairTable | StoredTable:
        if isinstance(self.source, StoredTable):
            return self.source
        if runtime not in self._opened:
            self._opened[runtime] = self.source.table(self.symmetric, runtime)
        return self._opened[runtime]


def _map_rows(executor: Executor, work: Any, rows: np.ndarray, width: int, most: int) -> Journal:
    """`work(runtime, pieces)`. Pieces depend on neither threads nor shards, so both may change."""
    size = max(1, min(most, _MOST_ROWS, max(_LEAST_ROWS, -(-len(rows) // _PIECES))))
    pieces = np.split(rows, range(size, len(rows), size))
    make_worker = functools.partial(functools.partial, work)
    fork = len(rows) * width >= _FORKED_PAIRS
    return executor.map(make_worker, pieces, [len(piece) for piece in pieces], "words", fork)


def require_space(folder: Path, size: int, what: str, remedy: str) -> None:
    if size > (free := shutil.disk_usage(folder).free):
        raise InputError(f"{what} needs {_bytes(size)}, and the disk has {_bytes(free)}. {remedy}")


def _bytes(size: int) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e8 else f"{size / 1e6:.3g} MB"


def write_matrix(path: Path, table: Rows, executor: Executor) -> None:
    """Workers write their rows straight into the file. The journal says only which are there."""
    height, width = table.shape
    if not path.exists():
        remedy = "Give top=20 to keep only each word's nearest neighbours."
        require_space(path.parent, 4 * height * width, f"a {height} by {width} matrix", remedy)
        shutil.rmtree(executor.work, ignore_errors=True)
        create_matrix(path, (height, width))
    worker = functools.partial(_matrix, table, path)
    _map_rows(executor, worker, np.arange(height), width, _MATRIX_CELLS // width)


def _matrix(
    table: Rows, path: Path, runtime: Runtime, pieces: Sequence[np.ndarray]
) -> Iterator[bytes]:
    opened, shape = table.open(runtime), (max(map(len, pieces)), table.shape[1])
    # One is written while the other is filled. NumPy asks for huge pages, and torch does not.
    buffers = itertools.cycle([torch.from_numpy(np.empty(shape, np.float32)) for _ in range(2)])

    def compute(rows: np.ndarray) -> torch.Tensor:
        if isinstance(opened, PairTable) and opened.device.type != "cpu":
            return next(buffers)[: len(rows)].copy_(opened.rows(rows))
        return opened.rows(rows, next(buffers)[: len(rows)])

    with contextlib.closing(MatrixRows(path)) as matrix:
        for rows, distances in _one_ahead(compute, pieces):
            matrix.write(rows[0], distances.numpy())
            matrix.sync()  # or a power cut could keep the journal's entry and lose the rows
            yield b""


def write_neighbours(
    path: Path, table: Rows, names: tuple[list[str], list[str]], top: int, executor: Executor
) -> None:
    """`names` are those of the rows and the columns. A word is not its own neighbour."""
    (queries, words), top = names, min(top, table.shape[1])
    if not executor.work.exists():
        # The text is on the disk twice, until the journals are deleted.
        line = sum(sum(map(len, axis)) / len(axis) for axis in names) + 11
        what = f"a list of {top} neighbours for {len(queries)} words"
        require_space(path.parent, int(2 * line * top * len(queries)), what, "Give a smaller top.")
    numbers = {word: number for number, word in enumerate(words)}
    own = np.array([numbers.get(word, -1) for word in queries])
    worker = functools.partial(_neighbours, table, names, own, top)
    pieces = _map_rows(executor, worker, np.arange(len(queries)), len(words), _NEIGHBOURS // top)
    with open(path, "wb") as file:
        file.write(b"word\tneighbour\tdistance\n")
        file.writelines(pieces)


def _neighbours(
    table: Rows,
    names: tuple[list[str], list[str]],
    own: np.ndarray,
    top: int,
    runtime: Runtime,
    pieces: Sequence[np.ndarray],
) -> Iterator[bytes]:
    opened, columns = table.open(runtime), np.arange(table.shape[1])
    cell = functools.cache(lambda column: safe_cell(names[1][column]))
    searched = _one_ahead(lambda rows: opened.nearest(rows, top, own[rows], columns), pieces)
    for rows, keys in searched:
        found, distances = split_keys(keys)
        heads = [safe_cell(names[0][row]) for row in rows]
        lines = [
            f"{head}\t{cell(column)}\t{distance:.7g}\n"
            for head, near, gaps in zip(heads, found.tolist(), distances.tolist(), strict=True)
            for column, distance in zip(near, gaps, strict=True)
            if distance < np.inf
        ]
        yield "".join(lines).encode(errors="backslashreplace")


def nearest_outside(
    table: Rows, rows: np.ndarray, groups: np.ndarray, count: int, executor: Executor
) -> np.ndarray:
    """[len(rows), count] neighbour keys of each row's nearest words outside its own group."""
    worker = functools.partial(_keys, table, groups, count)
    pieces = _map_rows(executor, worker, rows, len(groups), _NEIGHBOURS // count)
    return np.frombuffer(b"".join(pieces), "<i8").reshape(len(rows), count)


def _keys(
    table: Rows, groups: np.ndarray, count: int, runtime: Runtime, pieces: Sequence[np.ndarray]
) -> Iterator[bytes]:
    for rows in pieces:
        yield table.open(runtime).nearest(rows, count, groups[rows], groups).astype("<i8").tobytes()


def _one_ahead(
    compute: Callable[[np.ndarray], Result], pieces: Sequence[np.ndarray]
) -> Iterator[tuple[np.ndarray, Result]]:
    """Each piece with its result. The next is computed while the caller writes this one."""
    with ThreadPoolExecutor(1) as pool:
        pending = pool.submit(compute, pieces[0])
        for place, rows in enumerate(pieces, 1):
            result = pending.result()
            if place < len(pieces):
                pending = pool.submit(compute, pieces[place])
            yield rows, result
