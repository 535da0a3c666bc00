"""A hash table that numbers the nodes of a search, for CPU kernels."""

import numpy as np

from segscore.kernels.compiling import I32, I64, merged_kernel


@merged_kernel
def place_of(table: I32, keys: I64, stamp: int, count: int, key: int) -> int:
    """Where `key` is among the first `count` of `keys`. If it is not, it is added there.

    `table` has a power of two of entries. Those below `stamp` are empty.
    """
    mask = len(table) - 1
    at = key * -0x61C8864680B583EB >> 36 & mask
    while table[at] >= stamp:
        place = table[at] - stamp
        if keys[np.uint64(place)] == key:
            return place
        at = (at + 1) & mask
    table[at], keys[np.uint64(count)] = stamp + count, key
    return count
