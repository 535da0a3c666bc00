"""What all of KenLM's binary files share: the header, and the words at the end.

A file of format version 5 is little-endian: the header, a table from hashes of words to their
numbers, the n-grams in one of two structures, and then the words, each ended by a zero byte.
"""

import re
import struct
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from segscore.errors import InputError
from segscore.formats.text import StrPath
from segscore.lm.ngrams import LN_10, LOG10_ZERO, MAX_ORDER
from segscore.lm.scanning import LOG10_MOST

MAGIC = b"mmap lm http://kheafield.com/code "
REMEDY = "give the ARPA file that it was built from"
MAX_NGRAMS = 500_000_000

_VERSION = re.compile(re.escape(MAGIC) + rb"format version (\d{1,9})\n")
# Known values, by which a file from another kind of processor is told.
_PROBES = struct.pack("<3f3IQ", 0, 1, -0.5, 1, 2**32 - 1, 0, 1)


class Header(NamedTuple):
    counts: list[int]  # of each order, from 1
    multiplier: float  # a hash table's slots for each entry
    trie: bool
    rest_costs: bool
    quantised: bool
    compressed: bool  # a trie's pointers


class Cursor:
    """Takes arrays from the file's bytes in turn, and never past their end."""

    def __init__(self, data: bytes, path: StrPath) -> None:
        self.data = data
        self.path = path
        self.at = 0

    def take(self, dtype: DTypeLike, count: int) -> np.ndarray:
        start = self.at
        self.at += count * np.dtype(dtype).itemsize
        self.require(self.at <= len(self.data), "it is shorter than its header says")
        return np.frombuffer(self.data, dtype, count, start)

    def require(self, holds: object, otherwise: str) -> None:
        if not holds:
            raise self.make_error(f"is damaged ({otherwise})")

    def make_error(self, cause: str) -> InputError:
        return InputError(f"this binary KenLM model {cause}: {REMEDY}", self.path)

    def convert_logs(self, values: np.ndarray) -> np.ndarray:
        self.require((values < LOG10_MOST).all(), "a weight is not a log probability")
        return np.where(values > LOG10_ZERO, values, -np.inf) * np.float32(LN_10)


def read_header(file: Cursor) -> Header:
    if file.data.startswith(MAGIC + b"incomplete"):
        raise file.make_error("was left unfinished by build_binary")
    if (version := _VERSION.match(file.data)) and version[1] != b"5":
        raise file.make_error(f"has format version {int(version[1])}, and only 5 is read")
    file.take("u1", 56)
    file.require(
        version and file.take("u1", len(_PROBES)).tobytes() == _PROBES,
        "its header is wrong, or is from a big-endian or old 32-bit machine",
    )
    fixed = file.take("u1", 20).tobytes()
    order, multiplier, kind, has_words, revision = struct.unpack("<B3xfI?3xI", fixed)
    file.require(2 <= order <= MAX_ORDER, f"its order is {order}")
    counts = file.take("<u8", order).tolist()
    file.take("u1", -file.at % 8)
    if kind > 5 or revision != (kind >= 2):
        raise file.make_error(f"has an unknown structure (type {kind}, version {revision})")
    if not has_words:
        raise file.make_error("does not hold its words (build_binary -v leaves them out)")
    file.require(kind >= 2 or 1 <= multiplier < 1e6, "its hash tables have no size")
    file.require(max(counts) < 8 * len(file.data), "it is shorter than its header says")
    if sum(counts) > MAX_NGRAMS:
        raise InputError(f"it has over {MAX_NGRAMS:,} n-grams: prune the model", file.path)
    return Header(counts, multiplier, kind >= 2, kind == 1, kind in (3, 5), kind in (4, 5))


def read_words(file: Cursor, count: int) -> list[bytes]:
    *words, rest = file.data[file.at :].split(b"\0", count)
    whole = len(words) == count and words[:1] == [b"<unk>"] and all(words) and not rest
    file.require(whole, "its list of words is wrong or cut short")
    return words
