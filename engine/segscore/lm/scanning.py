"""Compiled loops over UTF-8 bytes, for files of millions of lines: words and ARPA's n-grams."""

import itertools
from typing import NamedTuple

import numpy as np

from segscore.kernels.compiling import bare_kernel
from segscore.lm.ngrams import LN_10, LOG10_ZERO

LOG10_MOST = 1000.0

_TAB, _NEWLINE, _SPACE, _COMMA, _MINUS, _POINT, _ZERO, _NINE, _E = b"\t\n ,-.09e"
_POWERS = 10.0 ** np.arange(64)


class _Table(NamedTuple):
    slots: np.ndarray  # int32, a power of two of them, at most half used: a word's number, or -1
    starts: np.ndarray  # int64: word i is pool[starts[i]:starts[i + 1]]
    pool: np.ndarray  # uint8
    known: np.ndarray  # int64 [1]: how many words there are


class WordNumbers:
    """Numbers the distinct words that it is shown, from 0, in order of appearance."""

    def __init__(self) -> None:
        starts = np.zeros(1, np.int64)
        known = np.zeros(1, np.int64)
        self._table = _Table(np.empty(0, np.int32), starts, np.empty(0, np.uint8), known)

    def reserve(self, more: int) -> _Table:
        """Give the table, with room for all the words of `more` bytes of text."""
        slots, starts, pool, known = self._table
        words = int(known[0]) + more // 2 + 1
        used = int(starts[known[0]]) + more
        if used > len(pool):
            pool = np.concatenate([pool, np.empty(used, np.uint8)])
        if 2 * words > len(slots):
            slots = np.full(1 << (3 * words).bit_length(), -1, np.int32)
            starts = np.concatenate([starts[: known[0] + 1], np.zeros(len(slots) // 2, np.int64)])
            _refill(slots, starts, pool, known[0])
        self._table = _Table(slots, starts, pool, known)
        return self._table

    def number_words(self, text: str) -> np.ndarray:
        """Number each word between spaces, tabs and line ends. A line end is -1."""
        data = np.frombuffer(text.encode(), np.uint8)
        out = np.empty(len(data), np.int32)
        return out[: _scan_words(data, *self.reserve(len(data)), out)].copy()

    def list_words(self, start: int = 0) -> list[str]:
        """List the words by number, from `start` on."""
        _, starts, pool, known = self._table
        bounds = starts[start : known[0] + 1]
        text = pool[bounds[0] : bounds[-1]].tobytes()
        ends = (bounds - bounds[0]).tolist()
        return [text[low:high].decode() for low, high in itertools.pairwise(ends)]


@bare_kernel
def _hash_word(data: np.ndarray, low: int, high: int, size: int) -> int:
    """Hash the bytes `data[low:high]` (uint8) to one of `size` slots, a power of two."""
    mixed = np.uint64(0)
    for at in range(low, high):
        mixed = (mixed + np.uint64(data[at])) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(32)
    return np.int64(mixed >> np.uint64(1)) & (size - 1)  # type: ignore[return-value]


@bare_kernel
def _refill(slots: np.ndarray, starts: np.ndarray, pool: np.ndarray, known: int) -> None:
    """Put the first `known` words into empty `slots`. The arrays are a `_Table`'s."""
    for word in range(known):
        slot = _hash_word(pool, starts[word], starts[word + 1], len(slots))
        while slots[slot] >= 0:
            slot = (slot + 1) & (len(slots) - 1)
        slots[slot] = word


@bare_kernel
def _number_word(
    data: np.ndarray,
    low: int,
    high: int,
    slots: np.ndarray,
    starts: np.ndarray,
    pool: np.ndarray,
    known: np.ndarray,
) -> int:
    """Give the number of the word `data[low:high]` (uint8), adding it to the `_Table` if new."""
    slot = _hash_word(data, low, high, len(slots))
    size = high - low
    while slots[slot] >= 0:
        word = slots[slot]
        start = starts[word]
        same = 0
        if starts[word + 1] - start == size:
            while same < size and pool[start + same] == data[low + same]:
                same += 1
            if same == size:
                return word
        slot = (slot + 1) & (len(slots) - 1)
    new = known[0]
    for at in range(size):
        pool[starts[new] + at] = data[low + at]
    slots[slot] = new
    starts[new + 1] = starts[new] + size
    known[0] = new + 1
    return new


@bare_kernel
def _scan_words(
    data: np.ndarray,
    slots: np.ndarray,
    starts: np.ndarray,
    pool: np.ndarray,
    known: np.ndarray,
    out: np.ndarray,
) -> int:
    """Number the words of `data` (uint8 [B]) into `out` (int32 [B]), and return the count.

    `slots`, `starts`, `pool` and `known` are a `_Table`.
    """
    low = found = 0
    for at in range(len(data) + 1):
        byte = data[at] if at < len(data) else _SPACE
        if byte == _SPACE or byte == _TAB or byte == _NEWLINE:  # noqa: SIM109
            if low < at:
                out[found] = _number_word(data, low, at, slots, starts, pool, known)
                found += 1
            if byte == _NEWLINE:
                out[found] = -1
                found += 1
            low = at + 1
    return found


@bare_kernel
def _parse_log(data: np.ndarray, at: int, end: int) -> float:
    """Parse the decimal log10 in `data[at:end]` (uint8) as a natural log; NaN if it is odd."""
    sign = -1.0 if data[at] == _MINUS else 1.0
    at += sign < 0
    value = 0.0
    digits = 0
    point = -1
    while at < end and data[at] | 32 != _E:
        if _ZERO <= data[at] <= _NINE:
            value = value * 10 + (data[at] - _ZERO)
            digits = digits + 1
        elif point < 0 and (data[at] == _POINT or data[at] == _COMMA):
            point = digits
        else:
            return np.nan
        at += 1
    places = digits - point if point >= 0 else 0
    if at < end:  # only as C prints small numbers: e-05
        if end - at != 4 or data[at + 1] != _MINUS:
            return np.nan
        if not (_ZERO <= data[at + 2] <= _NINE and _ZERO <= data[at + 3] <= _NINE):
            return np.nan
        places += 10 * (data[at + 2] - _ZERO) + (data[at + 3] - _ZERO)
    if digits == 0 or places >= len(_POWERS):
        return np.nan
    value = sign * value / _POWERS[places]
    if value <= LOG10_ZERO:
        return -np.inf
    return value * LN_10 if value < LOG10_MOST else np.nan


@bare_kernel
def scan_ngrams(
    data: np.ndarray,
    at: int,
    slots: np.ndarray,
    starts: np.ndarray,
    pool: np.ndarray,
    known: np.ndarray,
    bounds: np.ndarray,
    words: np.ndarray,
    log_probs: np.ndarray,
    backoffs: np.ndarray,
    row: int,
) -> tuple[int, int, int]:
    """Read n-grams of order N into rows, up to the first line that is not plain.

    Args:
        data: uint8 [B], text that ends in a newline.
        at: The byte to start from.
        slots, starts, pool, known: A `_Table`, which gets any new words.
        bounds: int64 [N + 2 or more, 2], scratch space for where a line's fields start and end.
        words: int32 [K, N], filled from `row` on.
        log_probs, backoffs: float32 [K], filled likewise with natural logs.
        row: The first free row.

    Returns:
        Where that line starts, the next free row, and the number of lines passed.
    """
    order = words.shape[1]
    lines = 0
    while at < len(data):
        end = at
        fields = 0
        while data[end] != _NEWLINE:
            if data[end] == _SPACE or data[end] == _TAB:
                end += 1
                continue
            if data[end] < _SPACE or fields == order + 2:
                return at, row, lines
            bounds[fields, 0] = end
            while data[end] > _SPACE:
                end += 1
            bounds[fields, 1] = end
            fields += 1
        if fields:
            if fields <= order:
                return at, row, lines
            last = bounds[fields - 1, 1] - 1
            while data[last] & 0xC0 == 0x80:
                last -= 1
            # The line may end in one of Unicode's other spaces, which all start with these bytes.
            lead, second = data[last], data[last + 1]
            if lead == 0xC2 or (0xE1 <= lead <= 0xE3 and (second <= 0x81 or second == 0x9A)):
                return at, row, lines
            log_prob = _parse_log(data, bounds[0, 0], bounds[0, 1])
            backoff = 0.0
            if fields == order + 2:
                backoff = _parse_log(data, bounds[order + 1, 0], bounds[order + 1, 1])
            if np.isnan(log_prob) or np.isnan(backoff):
                return at, row, lines
            for place in range(order):
                low, high = bounds[place + 1, 0], bounds[place + 1, 1]
                words[row, place] = _number_word(data, low, high, slots, starts, pool, known)
            log_probs[row] = log_prob
            backoffs[row] = backoff
            row += 1
        at = end + 1
        lines = lines + 1
    return at, row, lines
