"""Every recording against every word model, exactly: what D'Orta's acoustic distance is made of."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from segscore.decoding.isolated import WordTree, word_scores
from segscore.decoding.passes import Passes
from segscore.decoding.viterbi import Task, Viterbi
from segscore.features.frames import Features
from segscore.formats.lexicon import Lexicon
from segscore.formats.utterances import Failure, Utterance
from segscore.models.model import Model
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.search import Scoring

Scored = tuple[Utterance, np.ndarray]


class WordScorer:
    """A word that is too long for a recording scores -inf."""

    def __init__(
        self,
        model: Model,
        lexicon: Lexicon,
        runtime: Runtime | None = None,
        reading: Reading | None = None,
        cache: Path | None = None,
    ) -> None:
        self._passes = Passes(model, Scoring(), runtime, reading, cache)
        self._tree = WordTree(model.context, lexicon)
        self.words = self._tree.words

    def run(self, blocks: Iterable[list[Utterance]]) -> Iterator[list[Scored | Failure]]:
        return self._passes.run(blocks, self._score)

    def _score(self, viterbi: Viterbi, items: list[Features]) -> list[Scored]:
        tasks = [Task(item.frames(), self._tree.graph) for item in items]
        found = viterbi.run(tasks, math.inf, lambda done: word_scores(done, len(self.words)))
        return [(item.utterance, np.array(row)) for item, row in zip(items, found, strict=True)]
