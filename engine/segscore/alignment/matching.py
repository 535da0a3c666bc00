"""Where in a transcript some recognised phones are: Smith and Waterman's local alignment."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from segscore.kernels.compiling import kernel

# Scores are log odds against chance, for a recogniser that gets this share of the phones right.
_RIGHT = 0.55
_WRONG = -0.8
_UNPAIRED = -1.8
_LEAST = 12.0  # of a match that is worth a search
_BACKWARD = 3.0  # the cost of lying before the expected word


class Match(NamedTuple):
    heard: int  # the place of its first phone among those recognised
    word: int


class PhoneText:
    """A transcript as one string of phones. Each word has its first pronunciation."""

    def __init__(self, words: Sequence[Sequence[str]]) -> None:
        self._numbers: dict[str, int] = {}
        phones = (self._numbers.setdefault(p, len(self._numbers)) for word in words for p in word)
        self._phones = np.fromiter(phones, np.int32)
        self._firsts = np.cumsum([0, *map(len, words)])
        shares = (np.bincount(self._phones) + 1) / (len(self._phones) + 20)
        self._rewards = np.append(np.log(_RIGHT / shares).clip(0.5, 4), 0).astype(np.float32)

    def find(self, heard: Sequence[str], first: int, last: int, expected: int) -> Match | None:
        """The best match that starts with one of the words `first` to `last - 1`.

        The further it is from the `expected` word, the better it has to be.
        """
        low, high = self._firsts[[first, last]]
        if low == high or not heard:
            return None
        phones = np.array([self._numbers.get(phone, -1) for phone in heard], np.int32)
        scores, rows = _match_from_each(phones, self._rewards[phones], self._phones[low:high])
        starts = (self._firsts[first:last] - low).clip(max=high - low - 1)
        ahead = np.arange(first, last) - expected
        odds = scores[starts] - np.log1p(np.abs(ahead)) - _BACKWARD * (ahead < 0)
        best = int(odds.argmax())
        return Match(int(rows[starts[best]]), first + best) if odds[best] >= _LEAST else None


@kernel
def _match_from_each(
    heard: np.ndarray,  # [H] int32: the recognised phones; -1 for one that the text lacks
    rewards: np.ndarray,  # [H] float32: what matching each is worth
    text: np.ndarray,  # [N] int32
) -> tuple[np.ndarray, np.ndarray]:
    """For each phone of `text`, the best match that starts there, and its start in `heard`."""
    bests, rows = np.zeros(len(text), np.float32), np.zeros(len(text), np.int32)
    below, here = np.zeros(len(text) + 1, np.float32), np.zeros(len(text) + 1, np.float32)
    wrong, unpaired, nothing = np.float32(_WRONG), np.float32(_UNPAIRED), np.float32(0)
    for i in range(len(heard) - 1, -1, -1):
        for j in range(len(text) - 1, -1, -1):
            paired = below[j + 1] + (rewards[i] if heard[i] == text[j] else wrong)
            here[j] = max(max(paired, below[j] + unpaired, nothing), here[j + 1] + unpaired)
            if paired > bests[j]:
                bests[j], rows[j] = paired, i
        below, here = here, below
    return bests, rows
