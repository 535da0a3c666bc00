"""How much less likely a listener is to hear a word because it is rare."""

from collections.abc import Iterable

import numpy as np

from segscore.errors import InputError
from segscore.lexicons.lexicon import SILENCE_MARKERS, fold
from segscore.lm.ngrams import LN_10, LOG10_ZERO, UNKNOWN, NgramModel

# Listeners favour a word in proportion to its frequency, until it is about this many times as
# frequent as the average word. Without that limit, "the" would be every short word's neighbour.
FAMILIAR = 8.0


class Frequencies:
    """The probabilities that a language model gives to words and phrases out of context."""

    def __init__(self, lm: NgramModel) -> None:
        self._lm = lm
        self._spellings: dict[str, str] = {}  # the likeliest of each folded word
        self._log_probs: dict[str, float] = {}
        unigrams = lm.log_probs[1 : 1 + len(lm.vocabulary)].tolist()
        for log_prob, word in sorted(
            (log_prob, word)
            for log_prob, word in zip(unigrams, lm.vocabulary, strict=True)
            if log_prob > (LOG10_ZERO + 1) * LN_10
        ):
            if (key := fold(word)) not in SILENCE_MARKERS and key != UNKNOWN:
                self._spellings[key] = word
                others = self._log_probs.get(key, -np.inf)
                self._log_probs[key] = float(np.logaddexp(others, log_prob))
        if not self._log_probs:
            raise InputError("the language model has no words", lm.path)
        self._rarest = min(self._log_probs.values())

    def __contains__(self, word: str) -> bool:
        """Whether the model has this word, or every word of this phrase, in any case."""
        key = fold(word)
        return key in self._log_probs or all(part in self._log_probs for part in key.split("_"))

    def measure_rarity(self, words: Iterable[str]) -> np.ndarray:
        """Return log(1 + FAMILIAR / (V · P(word))) for each word, where the model has V words.

        A word that the model lacks counts as its rarest.
        """
        log_probs = np.array([self._score(fold(word)) for word in words])
        return np.logaddexp(0, np.log(FAMILIAR / len(self._log_probs)) - log_probs)

    def _score(self, key: str) -> float:
        if key in self._log_probs:
            return self._log_probs[key]
        first, *later = key.split("_")
        total = self._log_probs.get(first, self._rarest)
        ngram = [self._spellings.get(first, first)]
        for part in later:
            ngram.append(self._spellings.get(part, part))
            total += self._lm.log_probability(ngram) if part in self._log_probs else self._rarest
        return total
