"""A matrix of distances in a `.npy` file, written and read in pieces so that it is never held."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from segscore.errors import InputError
from segscore.kernels.pair_scores.operands import cut_keys
from segscore.kernels.pair_scores.tiles import nearest_keys

_SPAN = 1024  # columns of a tile


def create_matrix(path: Path, shape: tuple[int, int]) -> None:
    """Create a float32 matrix of zeros, whole or not at all, and reserve its disk space."""
    partial = path.with_name(f".{path.name}.partial")
    with open(partial, "wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, header)
        size = file.tell() + 4 * shape[0] * shape[1]
        file.truncate(size)
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)
        os.fsync(file.fileno())
    partial.replace(path)


def map_matrix(path: Path, shape: tuple[int, int] | None = None) -> np.memmap:
    """Map a matrix for reading. Pages that are read stay resident until it is dropped."""
    try:
        matrix = np.load(path, mmap_mode="r")
    except (OSError, ValueError, EOFError):
        raise InputError("the matrix is missing, damaged or cut short", path) from None
    if not isinstance(matrix, np.memmap) or matrix.ndim != 2 or matrix.dtype.kind not in "fiu":
        raise InputError("this is not a matrix of real numbers", path)
    if shape and shape != matrix.shape:
        cause = f"a {matrix.shape} matrix does not fit {shape[0]} by {shape[1]} words"
        raise InputError(cause, path)
    return matrix


class MatrixRows:
    """Rows of a file from `create_matrix`. Several processes may each write their own.

    They go through `write` and not a mapping, where a full disk would be a SIGBUS.
    """

    def __init__(self, path: Path) -> None:
        matrix = map_matrix(path)
        self._offset = matrix.offset
        self._width = matrix.shape[1]
        self._file = open(path, "r+b")  # noqa: SIM115

    def read(self, row: int) -> np.ndarray:
        self._file.seek(self._offset + 4 * self._width * int(row))
        return np.frombuffer(self._file.read(4 * self._width), "<f4")

    def write(self, first: int, rows: np.ndarray) -> None:
        self._file.seek(self._offset + 4 * self._width * int(first))
        self._file.write(np.ascontiguousarray(rows, "<f4").data)

    def sync(self) -> None:
        self._file.flush()
        os.fsync(self._file.fileno())

    def close(self) -> None:
        self._file.close()


@dataclass(frozen=True, eq=False)
class StoredTable:
    """Some rows and columns of a matrix on disk, with the methods of a `PairTable`.

    With `symmetric`, those rows and columns must be the same words in the same order.
    """

    path: Path
    stored_rows: np.ndarray
    stored_columns: np.ndarray
    symmetric: bool

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.stored_rows), len(self.stored_columns)

    def rows(self, rows: np.ndarray, out: torch.Tensor | None = None) -> torch.Tensor:
        return torch.cat(list(self._read_tiles(rows)), 1, out=out)

    def nearest(
        self,
        rows: np.ndarray,
        count: int,
        row_groups: np.ndarray,
        column_groups: np.ndarray,
        within: float | None = None,
    ) -> np.ndarray:
        cpu = torch.device("cpu")
        return cut_keys(
            nearest_keys(self._read_tiles(rows), count, row_groups, column_groups, cpu), within
        )

    def _read_tiles(self, rows: np.ndarray) -> Iterator[torch.Tensor]:
        for first in range(0, self.shape[1], _SPAN):
            span = slice(first, first + _SPAN)
            tile = self._read(self.stored_rows[rows], self.stored_columns[span])
            if self.symmetric:
                tile += self._read(self.stored_rows[span], self.stored_columns[rows]).T
                tile *= 0.5
            yield torch.from_numpy(tile)

    def _read(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        matrix = np.asarray(map_matrix(self.path))
        if columns[-1] - columns[0] == len(columns) - 1 and (np.diff(columns) == 1).all():
            cells = matrix[rows, columns[0] : columns[-1] + 1]  # many times faster
        else:
            cells = matrix[np.ix_(rows, columns)]
        if not (cells >= 0).all():
            raise InputError("the matrix has a distance that is negative or NaN", self.path)
        return np.abs(cells, dtype=np.float32, order="C")  # -0.0 would sort before every key
