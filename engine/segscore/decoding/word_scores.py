"""Every recording against every word model, exactly: what D'Orta's acoustic distance is made of."""

import math

import numpy as np

from segscore.decoding.isolated import WordTree, read_word_scores
from segscore.decoding.viterbi import Task, Viterbi
from segscore.features.frames import Features
from segscore.kernels.machine import Machine
from segscore.lexicons.lexicon import Lexicon
from segscore.models.acoustic import AcousticModel


class WordScorer:
    def __init__(self, model: AcousticModel, lexicon: Lexicon, machine: Machine) -> None:
        self._viterbi, self._tree = Viterbi(model, machine), WordTree(model.context, lexicon)
        self.words = self._tree.words

    def scores(self, items: list[Features]) -> list[np.ndarray]:
        """[words] for each recording. A word that is too long for it scores -inf."""
        with self._viterbi.machine.exact():
            tasks, count = (
                [Task(item.frames(), self._tree.graph) for item in items],
                len(self.words),
            )
            found = self._viterbi.run(tasks, math.inf, lambda done: read_word_scores(done, count))
        return [np.array(row) for row in found]
