"""Short lists for isolated words, by D'Orta's pyramidal access to the dictionary.

The classes' averaged models are scored against the phones that were heard. Only the words of the
best classes are then scored by their own sources, and only the best of those are searched.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from segscore.decoding.phone_loop import PhoneLoop
from segscore.decoding.viterbi import first_stride
from segscore.distance.averages import average_models
from segscore.distance.measures import Measure
from segscore.errors import InputError
from segscore.kernels.machine import Machine
from segscore.kernels.pair_scores.numba_pairs import recursion, side, word_scores
from segscore.kernels.pair_scores.operands import EditWeights, Words, spans
from segscore.kernels.pair_scores.tiles import PairTable
from segscore.kernels.semi_markov import Path
from segscore.lexicons.lexicon import Lexicon
from segscore.models.acoustic import AcousticModel
from segscore.models.context import FILLER
from segscore.models.sources import PhonemicSources

_MARGIN = 4  # frames kept on each side of the phones that were heard
_WIDEST_STRIDE = 3
_MOST_HEARD = 256  # strings that are scored at once
_CANDIDATES = 3  # words from the classes, for each word of the short list
_LEAST_CANDIDATES = 256


class Shortlist(NamedTuple):
    words: np.ndarray  # places in the lexicon, best first
    speech: slice  # the frames that are worth searching


class Classes(NamedTuple):
    """Classes of a lexicon's W words, numbered from 0."""

    own: np.ndarray  # [W] the class whose averaged model each word is part of
    others: np.ndarray  # [n, 2] a word, and a class that it is listed with too


def require_sources(model: AcousticModel) -> PhonemicSources:
    if model.sources is None:
        raise InputError(f"preselect needs phonemic sources, which this {model.family} model lacks")
    return model.sources


class Preselector:
    def __init__(
        self,
        model: AcousticModel,
        lexicon: Lexicon,
        classes: Classes | None,
        size: float,
        machine: Machine,
    ) -> None:
        """`size` is a count of words, or a fraction below 1. No `classes`: each word is one."""
        sources, count = require_sources(model), len(lexicon.entries)
        self._size = max(1, math.floor(min(count, size * count if size < 1 else size)))
        self._symbols = sources.symbols
        stride = min(first_stride(model) + 1, _WIDEST_STRIDE) if model.traits.pools_frames else 1
        self._loop = PhoneLoop(model.simplify(), machine, stride)
        strings = ([way.phones for way in ways] for ways in lexicon.entries.values())
        weights = EditWeights(*map(np.log, sources.arrays().values()))
        words = Words.pack(strings, sources.symbols, {})
        self._recursion, self._longest = recursion(weights, summed=True), words.lengths.max()
        self._words = side(words, self._recursion, spoken=True)
        own, others = classes or (np.arange(count), np.zeros((0, 2), np.int64))
        models = average_models(Measure(sources.symbols, weights, True, words), own)
        self._models = list(models.tiles(weights, _MOST_HEARD))
        self._runtime = machine.runtime
        pairs = np.concatenate([np.stack([np.arange(count), own], 1), others])
        self._members = pairs[np.argsort(pairs[:, 1], kind="stable"), 0]
        self._sizes = np.bincount(pairs[:, 1])
        self._bounds = np.concatenate([[0], self._sizes.cumsum()])

    def make_shortlists(self, frames: Sequence[torch.Tensor]) -> list[Shortlist]:
        heard = self._loop.decode(frames)
        lists: list[np.ndarray] = []
        for first in range(0, len(heard), _MOST_HEARD):
            some = ([each.phones] for each in heard[first : first + _MOST_HEARD])
            lists += self._find_best_words(Words.pack(some, self._symbols, {}))
        return [
            Shortlist(words, _find_speech(h.path)) for words, h in zip(lists, heard, strict=True)
        ]

    def _find_best_words(self, strings: Words) -> Iterator[np.ndarray]:
        """For each string, the candidates whose own sources are likeliest to give it."""
        heard = side(strings, self._recursion, spoken=False)
        room = 1 + max(self._longest, strings.lengths.max())
        columns = np.empty(room, np.float32), np.empty(room)
        for number, row in enumerate(self._score_classes(strings)):
            candidates = self._list_candidates(row)
            scores = np.empty(len(candidates), np.float32)
            word_scores(self._words, candidates, heard, number, self._recursion, columns, scores)
            yield candidates[_find_likeliest(scores, self._size)]

    def _score_classes(self, heard: Words) -> np.ndarray:
        """[strings, classes]: log P(string | the class's averaged model)."""
        tables = (
            PairTable(sources, heard, weights, summed=True, form="score", runtime=self._runtime)
            for sources, weights in self._models
        )
        scores = torch.cat([table.rows(np.arange(table.shape[0])).T for table in tables], 1)
        return scores.cpu().numpy()

    def _list_candidates(self, scores: np.ndarray) -> np.ndarray:
        """The words of the best classes, of which there are as few as give enough words."""
        wanted = max(_CANDIDATES * self._size, _LEAST_CANDIDATES)
        best = _find_likeliest(scores, wanted)
        enough = np.searchsorted(self._sizes[best].cumsum(), wanted) + 1
        words = np.sort(self._members[spans(self._bounds, best[:enough])[0]])
        return words[np.diff(words, prepend=-1) > 0]


def _find_likeliest(logs: np.ndarray, count: int) -> np.ndarray:
    """The places of the `count` best float32 log probabilities, in order; the earlier of a tie."""
    least = np.partition(logs, place := max(len(logs) - count, 0))[place]
    kept = np.flatnonzero(logs >= least)
    bits = np.abs(np.minimum(logs[kept], 0)).view(np.int32)  # which order as the costs do
    return np.sort(bits.astype(np.int64) << 32 | kept)[:count] & 0xFFFFFFFF


def _find_speech(path: Path | None) -> slice:
    if path is None or not len(spoken := np.flatnonzero(path.units > FILLER)):
        return slice(0, None)
    end = path.starts[spoken[-1]] + path.durations[spoken[-1]]
    return slice(max(int(path.starts[spoken[0]]) - _MARGIN, 0), int(end) + _MARGIN)
