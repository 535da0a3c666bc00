"""Distances from recordings: D'Orta's equations 2 to 6."""

import contextlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from segscore.distance.matrix_files import MatrixRows, create_matrix
from segscore.formats.lexicon import Lexicon
from segscore.formats.transcripts import tokenise
from segscore.formats.utterances import Failure, Utterance


def spoken_words(
    utterances: Sequence[Utterance], lexicon: Lexicon
) -> tuple[dict[str, int], list[Failure]]:
    """The number of the one word that each utterance says, by id, and the utterances with none."""
    numbers = {word: number for number, word in enumerate(lexicon.entries)}
    spoken, failures = {}, []
    for utterance in utterances:
        text = utterance.text or ""
        words = tokenise(text, lexicon)
        phrase = lexicon.find("_".join(text.split()))  # as a lexicon spells a name with spaces
        if word := (words[0] if len(words) == 1 and words[0] in numbers else phrase):
            spoken[utterance.id] = numbers[word]
        elif len(words) == 1:
            failures.append(Failure(utterance.id, f"'{words[0]}' is not a usable word"))
        else:
            cause = f"its transcript has {len(words)} words, and method=acoustic needs one"
            failures.append(Failure(utterance.id, cause))
    return spoken, failures


def write_acoustic_matrix(
    path: Path,
    lexicon: Lexicon,
    words: np.ndarray,
    recordings: Iterable[tuple[int, np.ndarray]],
) -> np.ndarray:
    """Write d(k, j) for k in the sorted `words`, and return how many recordings each had.

    A recording is its word k and s^j [W], its log score against every word (equations 2 and 4).
    Equation 6 is the magnitude of a difference of two means, which is the mean of the differences;
    those are small, so float32 holds their sum well. The sums are kept in the file.
    """
    create_matrix(path, (len(words), len(lexicon.entries)))
    counts, variants = np.zeros(len(words), np.int64), list(lexicon.entries.values())
    sayers = defaultdict(list)
    for number, ways in enumerate(variants):
        for way in ways:
            sayers[way.phones].append(number)
    with contextlib.closing(MatrixRows(path)) as matrix:
        for word, scores in recordings:
            row = int(np.searchsorted(words, word))
            matrix.write(row, matrix.read(row) + (scores[word] - scores))
            counts[row] += 1
        for row in np.flatnonzero(counts).tolist():
            distances = np.abs(matrix.read(row) / counts[row])
            for way in variants[words[row]]:
                distances[sayers[way.phones]] = 0
            matrix.write(row, distances)
    return counts
