"""Which phones each letter of a lexicon's words stands for, learnt by expectation maximisation.

A graphone is a letter with its phones: none, one or a few. A word of N letters is N graphones.
Words of one length are aligned together, as arrays whose last axis is the W words.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_ROUNDS = 8
_SAMPLE = 8000  # the words that the probabilities are learnt from
_SAMPLE_FOR_A_LETTER = 50  # or this many for each letter, if that is more
_MOST_PHONES = 6  # of one letter
# The table of letters by runs of phones is folded to this prime size. Only a script of thousands
# of characters fills it, and few of its pairs outlive the first rounds.
_MOST_CELLS = 4_194_301
_FLOOR = 1e-12
_NO_PATH = -(2**30)


class Strings(NamedTuple):
    """Strings of numbered symbols, end to end."""

    symbols: np.ndarray
    lengths: np.ndarray

    @property
    def starts(self) -> np.ndarray:
        return np.cumsum(self.lengths) - self.lengths


def count_phones_of_letters(words: Strings, sounds: Strings) -> np.ndarray:
    """Count the phones that each letter stands for; -1 in a word that has too many."""
    needed = np.ceil(sounds.lengths / words.lengths)
    most = int(np.clip(np.quantile(needed, 0.99, method="higher"), 2, _MOST_PHONES))
    runs = _number_runs(sounds, most)
    letters = int(words.symbols.max()) + 1
    kinds = int(runs.max()) + 1
    size = min(letters * kinds, _MOST_CELLS)

    def group_words(chosen: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The letters' places [N, W], the counts of phones [W], and cells [N, most + 1, M, W].

        Cell [i, k, j] is that of letter i with the k phones from j on.
        """
        word_starts, sound_starts = words.starts, sounds.starts
        for length in np.unique(words.lengths[chosen]):
            alike = chosen[words.lengths[chosen] == length]
            alike = alike[np.argsort(sounds.lengths[alike], kind="stable")]
            for own in np.array_split(alike, 1 + len(alike) // 1500):
                places = word_starts[own] + np.arange(length)[:, None]
                ends = sounds.lengths[own]
                phones = sound_starts[own] + np.arange(ends.max() + 1)[:, None]
                cells = (words.symbols[places] * kinds)[:, None, None] + runs.take(
                    phones, axis=1, mode="clip"
                )
                yield places, ends, cells % size if size == _MOST_CELLS else cells

    usable = np.flatnonzero(needed <= most)
    step = max(len(usable) // max(_SAMPLE, _SAMPLE_FOR_A_LETTER * letters), 1)
    sample = list(group_words(usable[::step]))
    table = np.ones(size)
    prior = np.array([0.3, 1, *(0.1**k for k in range(1, most))])  # one phone is the usual thing
    for done in range(_ROUNDS):
        counts = np.zeros(size)
        for _, ends, cells in sample:
            chances = table[cells] if done else table[cells] * prior[:, None, None]
            counts += np.bincount(cells.ravel(), _compute_posteriors(chances, ends).ravel(), size)
        table = np.maximum(counts / max(counts.max(), _FLOOR), _FLOOR)

    # Whole numbers, so that the two ways to align "ll" tie exactly, and one always wins.
    scores = np.round(1000 * np.log(table)).astype(np.int32)
    taken = np.full(len(words.symbols), -1)
    for places, ends, cells in group_words(usable):
        taken[places] = _find_best_paths(scores[cells], ends)
    return taken


def _number_runs(sounds: Strings, most: int) -> np.ndarray:
    """Number the run of k phones from each place on, as [most + 1, phones]. No phone is 0."""
    size = int(sounds.symbols.max()) + 1
    used = 1
    runs = [np.zeros(len(sounds.symbols), np.int64)]
    shorter = np.zeros(1, np.int64)
    for k in range(most):
        codes = shorter * size + np.roll(sounds.symbols, -k)
        if k > 1:
            codes = np.unique(codes, return_inverse=True)[1]
        runs.append(used + codes)
        shorter = codes
        used += int(codes.max()) + 1
    return np.stack(runs)


def _compute_posteriors(chances: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The forward-backward algorithm: the share of each word's alignments that use each cell."""
    letters, choices, places, words = chances.shape
    forward = np.zeros((letters + 1, places + choices, words))
    forward[0, 0] = 1
    for i in range(letters):
        for k in range(choices):
            forward[i + 1, k : k + places] += forward[i, :places] * chances[i, k]
    backward = np.zeros((places + choices, words))
    backward[ends, np.arange(words)] = 1 / forward[letters, ends, np.arange(words)].clip(1e-300)
    for i in reversed(range(letters)):
        for k in range(choices):
            chances[i, k] *= backward[k : k + places]
        backward[:places] = chances[i].sum(0)
        chances[i] *= forward[i, :places]
    return chances


def _find_best_paths(scores: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Find the phones that each letter takes, as [N, W]. In a tie, the earlier has more."""
    letters, choices, places, words = scores.shape
    best = np.full((letters + 1, choices + places, words), _NO_PATH, np.int32)  # from j = -choices
    best[0, choices] = 0
    for i in range(letters):
        for k in range(min(choices, places)):
            reached = best[i + 1, choices + k :]
            np.maximum(reached, (best[i, choices:] + scores[i, k])[: places - k], out=reached)
    taken = np.empty((letters, words), np.int64)
    at = ends
    column = np.arange(words)
    steps = np.arange(choices)[:, None]
    for i in reversed(range(letters)):
        ways = (
            best[i, choices + at - steps, column] + scores[i, steps, (at - steps).clip(0), column]
        )
        taken[i] = ways.argmax(0)
        at = at - taken[i]
    return taken
