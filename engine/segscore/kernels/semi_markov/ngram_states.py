"""An n-gram model as the search reads it: H histories and E entries, with exact back-off."""

from typing import NamedTuple

from segscore.kernels.compiling import F32, I32


class NgramStates(NamedTuple):
    """Words are the leaves of the lexicon's prefix tree. Natural logs; -inf is impossible.

    History h has the entries `first[h]:first[h + 1]`, sorted by leaf. For a leaf that h lacks, and
    only then, add `backoffs[h]` and go on in `shorter[h]`, which is less than h. History 0 is the
    empty one: its entry i is leaf i, for every leaf, and `shorter[0]` is 0.

    A history that nothing continues has no number. Its back-off weight, which whatever follows
    must pay, is part of each entry that leads to it. So an entry may be above zero.
    """

    first: I32  # [H + 1]
    leaves: I32  # [E]
    log_probs: F32  # [E]
    targets: I32  # [E] the history that follows
    backoffs: F32  # [H]
    shorter: I32  # [H]
    finals: F32  # [H] log P(</s> | h), backed off already
    start: int
