"""KenLM's trie, with or without quantised weights and compressed pointers.

It is keyed from the last word backwards. Each order is an array of bit-packed records, sorted by
their parent in the order below and then by word: the word that is put in front of the parent, the
weights, and where the record's own children start.
"""

import numpy as np

from segscore.lm.kenlm.layout import Cursor, Header, read_words
from segscore.lm.ngrams import NgramList

_UNIGRAM = np.dtype([("log_prob", "<f4"), ("backoff", "<f4"), ("next", "<u8")])


class _Records:
    """`count` records and one more, which ends the last one's children."""

    def __init__(self, file: Cursor, count: int, widths: list[int]) -> None:
        self.count = count
        self.widths = widths
        data = file.take("u1", ((count + 1) * sum(widths) + 7) // 8 + 8)
        self.windows = np.ndarray(len(data) - 7, "<u8", data, strides=(1,))

    def unpack_field(self, place: int, more: int = 0) -> np.ndarray:
        bits = np.arange(self.count + more, dtype=np.uint64)
        bits *= sum(self.widths)
        bits += sum(self.widths[:place])
        values = self.windows[bits >> 3] >> (bits & 7)
        return (values & ((1 << self.widths[place]) - 1)).astype(np.uint32)


def read_trie(file: Cursor, header: Header) -> tuple[list[bytes], list[NgramList]]:
    counts = header.counts
    size = header.counts[0]
    known = file.take("<u8", 1)[0]
    hashes = file.take("<u8", size)[:-1]  # <unk> has no hash
    file.require(known == size - 1 and (hashes[1:] >= hashes[:-1]).all(), "its words are unsorted")
    bins = _read_bins(file, len(counts)) if header.quantised else []
    unigrams = file.take(_UNIGRAM, size + 2)
    weights = (file.convert_logs(unigrams[name][:size]) for name in ("log_prob", "backoff"))
    lists = [NgramList(np.arange(size, dtype=np.int32)[:, None], *weights)]
    starts = unigrams["next"][: size + 1].astype(np.int64)
    for order, count in enumerate(counts[1:], 2):
        sizes = np.diff(starts)
        whole = (
            starts[0] == 0 and starts[-1] == count and 0 <= starts.min() <= starts.max() <= count
        )
        file.require(whole and (sizes >= 0).all(), f"its pointers to {order}-grams are wrong")
        highest = order == len(counts)
        below = 0 if highest else counts[order]
        low_bits = below.bit_length()
        steps = None
        if header.compressed and not highest:
            low_bits, steps = _read_pointer_steps(file, count, below)
        if bins:
            log_prob_bins, backoff_bins = bins[order - 2]
            widths = [len(each).bit_length() - 1 for each in (backoff_bins, log_prob_bins)]
        else:
            widths = [31, 0 if highest else 32]  # a log probability's sign is left out
        records = _Records(file, count, [size.bit_length(), *widths, low_bits])
        if bins:
            backoffs, log_probs = (
                backoff_bins[records.unpack_field(1)],
                log_prob_bins[records.unpack_field(2)],
            )
        else:
            log_probs, backoffs = (
                -records.unpack_field(1).view("f4"),
                records.unpack_field(2).view("f4"),
            )

        fronts = records.unpack_field(0)
        parents = np.repeat(np.arange(len(sizes)), sizes)
        rising = (fronts[1:] > fronts[:-1]) | (parents[1:] > parents[:-1])
        file.require(rising.all() and (fronts < size).all(), f"its {order}-grams are unsorted")
        words = np.column_stack([fronts.astype(np.int32), lists[-1].words[parents]])
        lists.append(NgramList(words, file.convert_logs(log_probs), file.convert_logs(backoffs)))
        starts = records.unpack_field(3, more=1).astype(np.int64)
        if steps is not None:
            starts += (np.searchsorted(steps, np.arange(count + 1), "right") - 1) << low_bits
    return read_words(file, size), lists


def _read_bins(file: Cursor, order: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Read, for each order from 2, the probabilities and back-off weights of the codes."""
    version, log_prob_bits, backoff_bits = file.take("u1", 8)[:3].tolist()
    if version != 2:
        raise file.make_error(f"has version {version} of quantisation, and only 2 is read")
    file.require(1 <= log_prob_bits <= 25 and 1 <= backoff_bits <= 25, "its codes have no size")
    middle = [
        (file.take("<f4", 1 << log_prob_bits), file.take("<f4", 1 << backoff_bits))
        for _ in range(order - 2)
    ]
    return [*middle, (file.take("<f4", 1 << log_prob_bits), np.zeros(1, np.float32))]


def _read_pointer_steps(file: Cursor, count: int, below: int) -> tuple[int, np.ndarray]:
    """Find how many low bits of a pointer a record holds, and where the other bits go up.

    The file gives only the most bits that may be cut. The builder cut as many as saved most room.
    """
    start = file.at
    bits = below.bit_length()
    version, most = file.take("u1", 2).tolist()
    if version != 0:
        raise file.make_error(f"has version {version} of pointer compression, and only 0 is read")
    cuts = range(min(bits, most) + 1)
    low_bits = bits - min(cuts, key=lambda cut: 64 * (below >> (bits - cut)) - (count + 1) * cut)
    file.at = start + -start % 8 + 8
    steps = file.take("<i8", (below >> low_bits) + 1)
    file.at = start + 15 + steps.nbytes  # seven bytes are set aside for alignment, used or not
    ordered = steps[0] == 0 and (steps[1:] >= steps[:-1]).all() and steps[-1] <= count
    file.require(ordered, "its compressed pointers are wrong")
    return low_bits, steps
