"""A table of distances in pieces of rows, which resume and shard: as a matrix, text or keys."""

import contextlib
import functools
import itertools
import shutil
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch

from segscore.distance.matrix_files import MatrixRows, StoredTable, create_matrix
from segscore.distance.measures import Measure
from segscore.distance.neighbours import NUMBER_BYTES, Cells, find_near_pairs, lines, put_own_first
from segscore.distance.similarity import COLUMNS, Similarity, SimilarityTable, format_matches
from segscore.errors import InputError
from segscore.kernels.backends import thread_count
from segscore.kernels.pair_scores.tiles import PairTable
from segscore.runtime.executor import Executor
from segscore.runtime.journal import Journal
from segscore.settings.distances import Listing
from segscore.settings.runtime import Runtime

Result = TypeVar("Result")

_PIECES = 16  # at least, so that a small job can be sharded too
_LEAST_ROWS = 256
_MOST_ROWS = 4096  # the more rows, the more alike the lengths that share a vector
_MATRIX_CELLS = 1 << 26  # in one piece
_NEIGHBOURS = 1 << 18  # in one piece
_FORKED_PAIRS = 1 << 32  # with fewer, the piece done before forking costs more than forks save
_SEARCHING_THREADS = 4  # a search holds Python's lock so little that this many need no forks
# A search for more costs more than searching again for the words that run out. In a short list
# that does not matter.
_SHORT_LIST = 20_000
_SEARCHED_NEIGHBOURS = 4
_SAMPLES, _SAMPLED_ROWS = 16, 32  # to see how many pairs are within a distance


@dataclass(eq=False)
class Rows:
    """A table that a shard can be sent. It is laid out once in each process that uses it."""

    source: Measure | Similarity | StoredTable
    symmetric: bool
    _opened: dict[Runtime, PairTable | SimilarityTable] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return Rows, (self.source, self.symmetric)

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    def open(self, runtime: Runtime) -> PairTable | SimilarityTable | StoredTable:
        if isinstance(self.source, StoredTable):
            return self.source
        if runtime not in self._opened:
            self._opened[runtime] = self.source.table(self.symmetric, runtime)
        return self._opened[runtime]

    def find_nearest(
        self, rows: np.ndarray, groups: np.ndarray, count: int, runtime: Runtime
    ) -> np.ndarray:
        """Return the keys [len(rows), count] of each row's nearest words outside its own group.

        A row may have fewer, and then repeats its last.
        """
        long = isinstance(self.source, Measure) and len(groups) > _SHORT_LIST
        searched = min(count, _SEARCHED_NEIGHBOURS) if long else count
        opened = self.open(runtime)
        assert not isinstance(opened, SimilarityTable)
        keys = opened.nearest(rows, searched, groups[rows], groups)
        return np.pad(keys, [(0, 0), (0, count - searched)], "edge")


def _map_rows(
    executor: Executor, work: Any, rows: np.ndarray, width: int, most: int, searched: bool = True
) -> Journal:
    """`work(runtime, pieces)`. Pieces depend on neither threads nor shards, so both may change."""
    size = max(1, min(most, _MOST_ROWS, max(_LEAST_ROWS, -(-len(rows) // _PIECES))))
    pieces = np.split(rows, range(size, len(rows), size))
    make_worker = functools.partial(functools.partial, work)
    threaded = searched and thread_count(executor.runtime.threads) <= _SEARCHING_THREADS
    fork = len(rows) * width >= _FORKED_PAIRS and not threaded
    return executor.map(make_worker, pieces, [len(piece) for piece in pieces], "words", fork)


def require_space(folder: Path, size: int, what: str, remedy: str) -> None:
    if size > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"{what} needs {_format_bytes(size)}, and the disk has {_format_bytes(free)}. {remedy}"
        )


def _format_bytes(size: int) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e8 else f"{size / 1e6:.3g} MB"


def write_matrix(path: Path, table: Rows, own: np.ndarray | None, executor: Executor) -> None:
    """Workers write their rows straight into the file. The journal says only which are there.

    `own` is a column for each row, or -1. It is set to 0.
    """
    height, width = table.shape
    if not path.exists():
        remedy = "Give top=20 to keep only each word's nearest neighbours."
        require_space(path.parent, 4 * height * width, f"a {height} by {width} matrix", remedy)
        shutil.rmtree(executor.work, ignore_errors=True)
        create_matrix(path, (height, width))
    worker = functools.partial(_write_rows, table, own, path)
    _map_rows(executor, worker, np.arange(height), width, _MATRIX_CELLS // width, False)


def _write_rows(
    table: Rows, own: np.ndarray | None, path: Path, runtime: Runtime, pieces: Sequence[np.ndarray]
) -> Iterator[bytes]:
    opened, shape = table.open(runtime), (max(map(len, pieces)), table.shape[1])
    # One is written while the other is filled. NumPy asks for huge pages, and torch does not.
    buffers = itertools.cycle([torch.from_numpy(np.empty(shape, np.float32)) for _ in range(2)])

    def compute(rows: np.ndarray) -> torch.Tensor:
        if isinstance(opened, PairTable) and opened.device.type != "cpu":
            return next(buffers)[: len(rows)].copy_(opened.rows(rows))
        return opened.rows(rows, next(buffers)[: len(rows)])

    with contextlib.closing(MatrixRows(path)) as matrix:
        for rows, distances in _compute_ahead(compute, pieces):
            if own is not None:
                listed = np.flatnonzero(own[rows] >= 0)
                distances.numpy()[listed, own[rows[listed]]] = 0
            matrix.write(rows[0], distances.numpy())
            matrix.sync()  # or a power cut could keep the journal's entry and lose the rows
            yield b""


@dataclass(frozen=True, eq=False)
class _Neighbours:
    table: Rows
    listing: Listing
    cells: tuple[Cells, Cells]  # of the rows and the columns, as are the groups
    groups: tuple[np.ndarray, np.ndarray]
    itself: bool

    def __call__(self, runtime: Runtime, pieces: Sequence[np.ndarray]) -> Iterator[bytes]:
        opened, top, within = self.table.open(runtime), self.listing.top, self.listing.within
        source, own = self.table.source, self.groups[0]
        if isinstance(opened, SimilarityTable):
            assert isinstance(source, Similarity)
            for rows in pieces:
                matches = opened.find_matches(rows, own, top, within, self.itself)
                yield format_matches(matches, source.queries, source.words)
            return
        search = functools.partial(
            find_near_pairs, opened, groups=self.groups, top=top, within=within
        )
        for rows, pairs in _compute_ahead(search, pieces):
            yield lines(put_own_first(pairs, rows, own, top) if self.itself else pairs, *self.cells)


def write_neighbours(
    path: Path,
    table: Rows,
    names: tuple[list[str], list[str]],
    own: np.ndarray,
    itself: bool,
    listing: Listing,
    executor: Executor,
) -> None:
    """Write each row's neighbours.

    Args:
        path: The file to write.
        table: The distances.
        names: Those of its rows and its columns.
        own: The column of each row's own name, or -1.
        itself: Whether that column comes first, at distance 0. If not, it is left out.
        listing: How many neighbours a row keeps.
        executor: Runs the pieces.
    """
    (queries, words), (height, width) = names, table.shape
    cells = (Cells.of(words),) * 2
    if queries is not words:
        cells = Cells.of(queries), cells[1]
    scores = COLUMNS if isinstance(table.source, Similarity) else ()
    worker = _Neighbours(table, listing, cells, (own, np.arange(width)), itself)
    if listing.within is None:
        each = min(listing.top or width, width)
        numbers = NUMBER_BYTES - 3 + len(scores) * len("0.000\t")
        size = each * height * float(sum(axis.sizes.mean() for axis in cells) + numbers)
        what, remedy = f"a list of {each} neighbours for {height} words", "Give a smaller top."
    else:
        pairs, size = _estimate_list(worker, executor.runtime, shutil.disk_usage(path.parent).free)
        what = f"a list of about {pairs:,.0f} pairs within {listing.within:g}"
        remedy = "Give a smaller within, or top=20 as well."
        # Another device may count a little differently, and its pieces must not be mixed in.
        each = 1 << int(pairs / height).bit_length()
        executor = replace(executor, work=executor.work.with_name(f"{executor.work.name}-{each}"))
    done = sum(journal.stat().st_size for journal in executor.work.glob("*"))
    # The text is on the disk twice, until the journals are deleted.
    require_space(path.parent, int(2 * size) - done, what, remedy)
    pieces = _map_rows(executor, worker, np.arange(height), width, _NEIGHBOURS // each)
    with open(path, "wb") as file:
        file.write("\t".join(["word", "neighbour", "distance", *scores]).encode() + b"\n")
        file.writelines(pieces)


def _estimate_list(worker: _Neighbours, runtime: Runtime, free: int) -> tuple[float, float]:
    """The lines and the bytes of the whole list, from those of some rows."""
    height, rows, pairs, size = worker.table.shape[0], 0, 0, 0
    chosen = np.random.default_rng(0).permutation(height)[: _SAMPLES * _SAMPLED_ROWS]
    for some in np.array_split(chosen, min(_SAMPLES, len(chosen))):
        (text,) = worker(runtime, [np.sort(some)])
        rows, pairs, size = rows + len(some), pairs + text.count(b"\n"), size + len(text)
        if 2 * size * height / len(chosen) > free:  # too much, whatever the other rows hold
            break
    return pairs * height / rows, size * height / rows


def map_nearest(
    table: Rows, rows: np.ndarray, groups: np.ndarray, count: int, executor: Executor
) -> np.ndarray:
    """Do `table.find_nearest` in pieces that resume and shard."""
    if not executor.work.exists():
        what = f"remembering {count} neighbours for {len(rows)} words"
        require_space(executor.work.parent, 8 * count * len(rows), what, "Give a smaller top.")
    worker = functools.partial(_write_keys, table, groups, count)
    pieces = _map_rows(executor, worker, rows, len(groups), _NEIGHBOURS // count)
    return np.frombuffer(b"".join(pieces), "<i8").reshape(len(rows), count)


def _write_keys(
    table: Rows, groups: np.ndarray, count: int, runtime: Runtime, pieces: Sequence[np.ndarray]
) -> Iterator[bytes]:
    for rows in pieces:
        yield table.find_nearest(rows, groups, count, runtime).astype("<i8").tobytes()


def _compute_ahead(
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
