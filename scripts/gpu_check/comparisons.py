"""How far the GPU's results are from the CPU's, and how much of that rounding can explain."""

import difflib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from segscore import Result


class Difference(NamedTuple):
    subject: str
    size: float
    allowed: float

    @property
    def is_rounding(self) -> bool:
        return bool(self.size <= self.allowed)  # NaN is not

    def __str__(self) -> str:
        verdict = "ok" if self.is_rounding else "**DIFFERS**"
        return f"- {verdict}: {self.subject} {self.size:.3g} (at most {self.allowed:g})"


def compare_numbers(
    subject: str, found: ArrayLike, expected: ArrayLike, allowed: float
) -> Difference:
    """The largest difference: relative to the expected value, or absolute where that is below 1."""
    found = np.asarray(found, float)
    expected = np.asarray(expected, float)
    subject = f"largest difference in {expected.size:,} {subject}"
    if found.shape != expected.shape or not found.size:
        return Difference(subject, np.inf, allowed)
    with np.errstate(invalid="ignore"):
        errors = abs(found - expected) / np.maximum(abs(expected), 1)
    return Difference(subject, np.where(found == expected, 0, errors).max(), allowed)


def compare_results(
    found: Sequence[Result], expected: Sequence[Result], leeway: float = 1
) -> list[Difference]:
    """Of the same utterances. `leeway` multiplies what scores and confidences may differ by.

    Rounding decides between paths that all but tie, so a few words and times may differ. The
    scores of such paths still agree. The CPU runs the network in int16, which on hard speech
    moved scores by up to 7e-5 of their size, and changed 0.6% of the words.
    """
    if len(found) != len(expected) or not any(each.words for each in expected):
        return [Difference("utterances that are missing, or without words:", np.inf, 0)]
    words = changed = moved = 0
    doubts = [0.0]
    for ours, theirs in zip(found, expected, strict=True):
        symbols = [[word.symbol for word in each.words] for each in (ours, theirs)]
        blocks = difflib.SequenceMatcher(None, *symbols, autojunk=False).get_matching_blocks()
        pairs = [(ours.words[a + i], theirs.words[b + i]) for a, b, n in blocks for i in range(n)]
        words += len(theirs.words)
        changed += max(map(len, symbols)) - len(pairs)
        for word, twin in pairs:
            moved += abs(word.start - twin.start) + abs(word.duration - twin.duration) > 0.005
            doubts.append(abs((word.confidence or 0) - (twin.confidence or 0)))
    scores = [_scores(results) for results in (found, expected)]
    return [
        compare_numbers("scores of paths:", *scores, 3e-4 * leeway),
        Difference(f"share of {words:,} words that differ:", changed / words, 0.02),
        Difference("share of words that moved:", moved / words, 0.01),
        Difference("mean difference in confidence:", np.mean(doubts), 0.002 * leeway),
    ]


def _scores(results: Sequence[Result]) -> list[float]:
    return [path.score for result in results for path in (result, *result.nbest)]
