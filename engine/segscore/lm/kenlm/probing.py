"""KenLM's probing structure: for each order, a hash table that holds keys but no words.

A word's key is its number, and that of a longer n-gram is, in 64 bits,

    key(w1 ... wn) = key(w2 ... wn) * A  xor  (w1 + 1) * B

The builder sees to it that both `w1 ... wn-1` and `w2 ... wn` are in the order below, and flags
them as extended. So the n-grams are found by trying each pair of flagged (n-1)-grams that overlap.
Every key in the table must be found, which also shows that the file is whole. If two candidates
share a key, both are kept, since KenLM would score both with it.
"""

import numpy as np
from numpy.typing import DTypeLike

from segscore.formats.progress import progress
from segscore.kernels.compiling import bare_kernel
from segscore.lm.kenlm.layout import Cursor, Header, read_words
from segscore.lm.ngrams import NgramList

MAX_CANDIDATES = 10**12  # for one order

_A, _B = np.uint64(8978948897894561157), np.uint64(17894857484156487943)
_NOT_EXTENDED = 0x80000000  # a back-off weight of minus zero
_WORD = np.dtype([("key", "<u8"), ("number", "<u4")])
_TILE = 512  # this many sorted hashes, by as many, fall in a part of the filter that stays in cache
_ROUND = 1 << 26  # candidates between two updates of the progress bar


def read_probing(file: Cursor, header: Header) -> tuple[list[bytes], list[NgramList]]:
    def take_table(dtype: DTypeLike, count: int) -> np.ndarray:
        slots = max(count + 1, int(np.float32(header.multiplier) * np.float32(count)))
        entries = file.take(dtype, slots)
        file.require(not entries["key"].all(), "a hash table is full")
        return entries

    counts = header.counts
    version, size = file.take("<u4", 2).tolist()
    numbers = take_table(_WORD, counts[0])
    numbers = np.sort(numbers["number"][numbers["key"] != 0])
    whole = version == 0 and len(numbers) + 1 == size <= counts[0] + 1
    file.require(whole and (numbers == np.arange(1, size)).all(), "its table of words is wrong")
    weights = [("log_prob", "<f4"), ("backoff", "<f4"), *[("rest", "<f4")] * header.rest_costs]
    entries = file.take(weights, counts[0] + 1)[:size]
    tables = [take_table([("key", "<u8"), *weights], count) for count in counts[1:-1]]
    tables.append(take_table([("key", "<u8"), weights[0]], counts[-1]))
    spellings = read_words(file, size)

    words = np.arange(size, dtype=np.int32)[:, None]
    keys = np.arange(size, dtype=np.uint64)
    lists = [_list_ngrams(file, words, entries)]
    prefixes = suffixes = np.zeros(size, np.int32)  # each n-gram's, in the order below
    for order, slots in enumerate(tables, 2):
        goes_right = entries["backoff"].view("<u4") != _NOT_EXTENDED
        goes_left = ~np.signbit(entries["log_prob"])
        goes_left[:1] |= order == 2  # an <unk> that the builder added has no flag
        heads, tails = np.flatnonzero(goes_right), np.flatnonzero(goes_left)
        fronts, backs = (words[heads, 0].astype(np.uint64) + 1) * _B, keys[tails] * _A
        head, tail, slot = _find_pairs(
            file, order, slots["key"].copy(), fronts, suffixes[heads], backs, prefixes[tails]
        )
        prefixes = heads[head]
        suffixes = tails[tail]
        entries = slots[slot]
        words = np.column_stack([words[prefixes, 0], words[suffixes]])
        keys = entries["key"]
        lists.append(_list_ngrams(file, words, entries))
    return spellings, lists


def _list_ngrams(file: Cursor, words: np.ndarray, entries: np.ndarray) -> NgramList:
    highest = "backoff" not in (entries.dtype.names or ())
    backoffs = np.zeros(len(words), np.float32) if highest else entries["backoff"]
    log_probs = -np.abs(entries["log_prob"])
    return NgramList(words, file.convert_logs(log_probs), file.convert_logs(backoffs))


def _find_pairs(
    file: Cursor,
    order: int,
    keys: np.ndarray,
    fronts: np.ndarray,
    front_groups: np.ndarray,
    backs: np.ndarray,
    back_groups: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find each front and back of one group whose xor is among `keys`, and that key's slot."""
    by_front, by_back = np.lexsort((fronts, front_groups)), np.lexsort((backs, back_groups))
    fronts, backs = fronts[by_front], backs[by_back]
    # A task is up to a tile of one group's fronts, with all of that group's backs.
    groups = front_groups[by_front]
    back_groups = back_groups[by_back]
    lows = np.flatnonzero((np.arange(len(groups)) - np.searchsorted(groups, groups)) % _TILE == 0)
    spans = [np.searchsorted(back_groups, groups[lows], side) for side in ("left", "right")]  # type: ignore[call-overload]
    tasks = np.column_stack([lows, np.append(lows, len(groups))[1:], *spans])
    done = np.append(0, np.cumsum((tasks[:, 1] - tasks[:, 0]) * (tasks[:, 3] - tasks[:, 2])))
    if done[-1] > MAX_CANDIDATES:
        raise file.make_error(
            f"holds only hashes, and finding its {order}-grams would take {done[-1]:.0e} trials. "
            "Build it again with 'build_binary trie', or else"
        )

    listed = int(np.count_nonzero(keys))
    bits = max(listed // 3, 1).bit_length()
    sieve = np.zeros(1 << bits, np.uint64)
    out = np.empty((3, 2 * listed + 9), np.int32)
    found = 0
    shift = np.uint64(64 - bits)
    _fill(sieve, shift, keys)
    cuts = np.unique([*np.searchsorted(done, np.arange(0, done[-1], _ROUND)), len(tasks)]).tolist()
    with progress(f"finding the language model's {order}-grams", "trials", int(done[-1])) as bar:
        for low, high in zip(cuts, cuts[1:], strict=False):  # noqa: RUF007
            found = _probe(tasks[low:high], fronts, backs, sieve, shift, keys, out, found)
            bar.update(int(done[high] - done[low]))
    front, back, slots = out[:, :found]
    whole = found < out.shape[1] and np.count_nonzero(np.bincount(slots)) == listed
    file.require(whole, f"some of its {order}-grams are not made of its words")
    return by_front[front], by_back[back], slots


@bare_kernel
def _choose_bits(key: np.uint64) -> np.uint64:
    """Choose a key's three bits in its word of the Bloom filter."""
    one, low = np.uint64(1), np.uint64(63)
    first, second, third = key >> np.uint64(16), key >> np.uint64(22), key >> np.uint64(28)
    return one << (first & low) | one << (second & low) | one << (third & low)


@bare_kernel
def _fill(sieve: np.ndarray, shift: np.uint64, keys: np.ndarray) -> None:
    """Mark each key (uint64 [S], 0 for none) in the Bloom filter `sieve` (uint64 [2**bits])."""
    for i in range(len(keys)):
        if keys[i]:
            sieve[keys[i] >> shift] |= _choose_bits(keys[i])


@bare_kernel
def _probe(
    tasks: np.ndarray,
    fronts: np.ndarray,
    backs: np.ndarray,
    sieve: np.ndarray,
    shift: np.uint64,
    keys: np.ndarray,
    out: np.ndarray,
    found: int,
) -> int:
    """Try each task's fronts with its backs, and list the pairs whose xor is a key.

    Args:
        tasks: int64 [K, 4], the first and the end of a run of fronts, and then of backs.
        fronts: uint64 [F], the part of a key that its first word gives.
        backs: uint64 [B], the part that its other words give.
        sieve: uint64 [2**bits], the Bloom filter of `keys`.
        shift: 64 - bits.
        keys: uint64 [S], the hash table, with 0 in an empty slot.
        out: int32 [3, room], which gets each pair's front, back and slot.
        found: How many pairs `out` holds. The new count is returned.
    """
    for task in range(len(tasks)):
        low, high = np.uint64(tasks[task, 0]), np.uint64(tasks[task, 1])
        for back in range(tasks[task, 2], tasks[task, 3]):
            hashed = backs[back]
            for front in range(low, high):
                key = hashed ^ fronts[front]
                if _choose_bits(key) & ~sieve[key >> shift]:
                    continue
                slot = np.int64(key % np.uint64(len(keys)))
                while keys[slot] and keys[slot] != key:
                    slot = slot + 1 if slot + 1 < len(keys) else 0  # type: ignore[assignment]
                if keys[slot] and found < out.shape[1]:
                    out[0, found], out[1, found], out[2, found] = front, back, slot
                    found += 1
    return found
