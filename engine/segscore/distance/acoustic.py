"""Distances from recordings: D'Orta's equations 2 to 6."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np

from segscore.distance.matrix_files import MatrixRows, create_matrix
from segscore.lexicons.lexicon import Lexicon
from segscore.records.utterances import Failure, Utterance
from segscore.text.transcripts import tokenise


def number_spoken_words(
    utterances: Sequence[Utterance], lexicon: Lexicon
) -> tuple[dict[str, int], list[Failure]]:
    """Number the one word that each utterance says, by id, and list those that say none."""
    numbers = {word: number for number, word in enumerate(lexicon.entries)}
    spoken = {}
    failures = []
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

    Bounds on durations let a short recording score -inf against a long word. One hasty recording
    should not hide a rival, so each mean is over the recordings that fit, and inf only with none.
    """
    tally = path.with_suffix(".fitted.npy")
    for each in path, tally:
        create_matrix(each, (len(words), len(lexicon.entries)))
    counts = np.zeros(len(words), np.int64)
    variants = list(lexicon.entries.values())
    sayers = defaultdict(list)
    for number, ways in enumerate(variants):
        for way in ways:
            sayers[way.phones].append(number)
    with closing(MatrixRows(path)) as matrix, closing(MatrixRows(tally)) as fitted:
        for word, scores in recordings:
            row = int(np.searchsorted(words, word))
            fits = np.isfinite(scores)
            matrix.write(row, matrix.read(row) + np.where(fits, scores[word] - scores, 0))
            fitted.write(row, fitted.read(row) + fits)
            counts[row] += 1
        for row in np.flatnonzero(counts).tolist():
            sums = np.abs(matrix.read(row))
            terms = fitted.read(row)
            distances = np.divide(sums, terms, out=np.full_like(sums, np.inf), where=terms > 0)
            for way in variants[words[row]]:
                distances[sayers[way.phones]] = 0
            matrix.write(row, distances)
    tally.unlink()
    return counts
