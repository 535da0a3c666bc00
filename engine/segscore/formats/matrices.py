"""Ready-made features: `.npy` files, and Kaldi matrices (binary, compressed or text).

kaldiio's licence allows evaluation only. kaldi_native_io reports a cut file with a line of its C++
source, and without the cause.
"""

import math
import os
import re
import struct
import threading
import tokenize
from typing import BinaryIO

import numpy as np

from segscore.errors import InputError, UnreadableError
from segscore.formats.account import note
from segscore.records.utterances import Utterance

_SPECIFIER = re.compile(r"(.*?)(?::(\d{1,18}))?(?:\[([\d:, ]{1,80})\])?", re.DOTALL | re.ASCII)
_PARSING = threading.Lock()  # NumPy reads a header with `ast`, which threads cannot share in 3.11
_MAX_TEXT_ROW = 1 << 20


def read_features(utterance: Utterance) -> np.ndarray:
    """Read the utterance's features, as finite float32 of shape [frames, features]."""
    if utterance.problem:
        raise InputError(utterance.problem)
    source = utterance.source
    if utterance.is_segment and utterance.kind != "matrix":  # Kaldi stores them already cut
        raise InputError("ready-made features cannot be cut by time; store each segment", source)
    path, offset, ranges = split_specifier(source)
    try:
        with open(path, "rb") as file, np.errstate(all="ignore"):
            file.seek(offset)
            matrix = _cut(_read_matrix(file), ranges).astype(np.float32, order="C")
    except OSError as error:
        raise UnreadableError(f"cannot be read: {error.strerror}", source) from None
    except ValueError as error:
        raise InputError(str(error), source) from None
    if not matrix.size:
        raise InputError("the feature matrix is empty", source)
    finite = np.isfinite(matrix).all(axis=1)
    if not finite.all():
        raise InputError(f"frame {finite.argmin()} has a NaN or infinite feature", source)
    note(path, f"ready-made features, {matrix.shape[1]} to a frame")
    return matrix


def split_specifier(source: str) -> tuple[str, int, str | None]:
    """Split Kaldi's `file:offset[rows,columns]` into the file, the byte offset and the ranges."""
    match = _SPECIFIER.fullmatch(source)
    assert match  # every part is optional
    return match[1], int(match[2] or 0), match[3]


def _read_matrix(file: BinaryIO) -> np.ndarray:
    start = file.tell()
    head = file.read(8)
    if head.startswith(b"\x93NUMPY"):
        file.seek(start)
        return _read_npy(file)
    if head.startswith(b"\0B"):
        token = head[2:].partition(b" ")[0]
        file.seek(start + 3 + len(token))
        if token in (b"FM", b"DM"):
            _, rows, _, columns = struct.unpack("<bibi", _take(file, np.dtype("u1"), 10).data)
            return _take(file, np.dtype("<f4" if token == b"FM" else "<f8"), rows, columns)
        if token in (b"CM", b"CM2", b"CM3"):
            return _read_compressed(file, token)
        raise ValueError(f"this Kaldi object ({token.decode('latin-1')!r}) is not a matrix")
    if head.lstrip().startswith(b"["):
        file.seek(start + head.index(b"[") + 1)
        return _read_text_matrix(file)
    raise ValueError("no .npy array or Kaldi matrix starts here")


def _take(file: BinaryIO, dtype: np.dtype, *shape: int) -> np.ndarray:
    """Read the next array. A header's sizes are checked against the file before any allocation."""
    size = math.prod(shape) * dtype.itemsize
    if min(shape) < 0 or size > os.fstat(file.fileno()).st_size - file.tell():
        raise ValueError("the matrix is cut short, or its header is damaged")
    if not size:
        raise ValueError("the feature matrix is empty")
    return np.frombuffer(file.read(size), dtype).reshape(shape)


def _read_npy(file: BinaryIO) -> np.ndarray:
    npy = np.lib.format
    try:
        old = npy.read_magic(file) == (1, 0)
        if not old:
            # NumPy would allocate a header of the stated length, up to 4 GB, before checking it.
            stated = file.read(4)
            if int.from_bytes(stated, "little") > 2**16:
                raise ValueError
            file.seek(-len(stated), os.SEEK_CUR)
        read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
        with _PARSING:
            shape, fortran, dtype = read_header(file)
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError):
        raise ValueError("the .npy header is damaged") from None
    if dtype.kind not in "fiu":
        raise ValueError(f"features must be real numbers, not {dtype}; pickles are never loaded")
    if len(shape) == 3 and shape[0] == 1:  # a batch of one, as neural front ends return
        shape = shape[1:]
    if len(shape) != 2:
        raise ValueError(f"features must have the shape [frames, features], not {list(shape)}")
    return _take(file, dtype, *shape[::-1]).T if fortran else _take(file, dtype, *shape)


def _read_compressed(file: BinaryIO, token: bytes) -> np.ndarray:
    least, extent, rows, columns = struct.unpack("<ffii", _take(file, np.dtype("u1"), 16).data)
    if token == b"CM2":
        return least + extent / 65535 * _take(file, np.dtype("<u2"), rows, columns)
    if token == b"CM3":
        return least + extent / 255 * _take(file, np.dtype("u1"), rows, columns)
    # Each column has its 0th, 25th, 75th and 100th percentiles, which the byte values 0, 64,
    # 192 and 255 stand for; the bytes follow column by column.
    knots = least + extent / 65535 * _take(file, np.dtype("<u2"), columns, 4)
    codes = _take(file, np.dtype("u1"), columns, rows)
    decoded = [np.interp(c, (0, 64, 192, 255), k) for c, k in zip(codes, knots, strict=True)]
    return np.stack(decoded, axis=1)


def _read_text_matrix(file: BinaryIO) -> np.ndarray:
    rows: list[np.ndarray] = []
    while line := file.readline(_MAX_TEXT_ROW):
        numbers, closed, _ = line.partition(b"]")
        if cells := numbers.split():
            if rows and len(cells) != len(rows[0]):
                raise ValueError(f"row {len(rows)} has {len(cells)} numbers, not {len(rows[0])}")
            try:
                rows.append(np.array([float(cell) for cell in cells]))
            except ValueError:
                raise ValueError(f"row {len(rows)} of the matrix is not all numbers") from None
        if closed:
            return np.array(rows, ndmin=2)
    raise ValueError("the matrix is cut short: it has no closing ]")


def _cut(matrix: np.ndarray, ranges: str | None) -> np.ndarray:
    """Kaldi's ranges include both ends, and may overshoot the last row by up to three."""
    for axis, part in enumerate(ranges.replace(" ", "").split(",") if ranges else ()):
        if part in ("", ":"):
            continue
        match = re.fullmatch(r"(\d+):(\d+)", part)
        slack = 3 if axis == 0 else 0
        if axis > 1 or not match or not int(match[1]) <= int(match[2]) < matrix.shape[axis] + slack:
            raise ValueError(f"the range [{ranges}] does not fit a matrix of {list(matrix.shape)}")
        kept = slice(int(match[1]), int(match[2]) + 1)
        matrix = matrix[:, kept] if axis else matrix[kept]
    return matrix
