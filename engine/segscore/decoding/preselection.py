"""Short lists for isolated words, by D'Orta's pyramidal access to the dictionary.

The classes' averaged models are scored against the phones that were heard. Only the words of the
best classes are then scored by their own sources, and only the best of those are searched.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from segscore.decoding.phone_loop import PhoneLoop
from segscore.decoding.viterbi import first_stride
from segscore.distance.averages import average_models
from segscore.distance.measures import Measure
from segscore.errors import InputError
from segscore.formats.lexicon import Lexicon
from segscore.kernels.machine import Machine
from segscore.kernels.pair_scores.operands import EditWeights, Words, spans
from segscore.kernels.pair_scores.tiles import PairTable
from segscore.kernels.segment_scores import Gaussians, Trajectories
from segscore.kernels.semi_markov import Path
from segscore.models.acoustic import AcousticModel
from segscore.models.context import FILLER, SILENCE
from segscore.models.model import Model
from segscore.models.sources import PhonemicSources
from segscore.settings.runtime import Runtime

_MARGIN = 4  # frames kept on each side of the phones that were heard
_MOST_HEARD = 256  # strings that are scored at once
_CANDIDATES, _LEAST_CANDIDATES = 3, 256  # words from the classes: times the list's length; at least
_HOST = Runtime(device="cpu", backend="numba", threads=1)  # one string is too little for a GPU


class Shortlist(NamedTuple):
    words: np.ndarray  # places in the lexicon, best first
    speech: slice  # the frames that are worth searching


class Classes(NamedTuple):
    """Classes of a lexicon's W words, numbered from 0."""

    own: np.ndarray  # [W] the class whose averaged model each word is part of
    others: np.ndarray  # [n, 2] a word, and a class that it is listed with too


def require_sources(model: AcousticModel) -> PhonemicSources:
    if not isinstance(model, Model) or model.sources is None:
        raise InputError(f"preselect needs phonemic sources, which this {model.family} model lacks")
    return model.sources


class Preselector:
    def __init__(
        self, model: AcousticModel, lexicon: Lexicon, classes: Classes | None, size: float,
        machine: Machine,
    ) -> None:  # fmt: skip
        """`size` is a count of words, or a fraction below 1. No `classes`: each word is one."""
        sources, count = require_sources(model), len(lexicon.entries)
        assert isinstance(model, Model)
        self._size = max(1, math.floor(min(count, size * count if size < 1 else size)))
        self._symbols, self._runtime = sources.symbols, machine.runtime
        if model.has_trajectories:
            rough = dataclasses.replace(model, acoustics=_merged(model.acoustics))
            self._loop = PhoneLoop(rough, machine, first_stride(model) + 1)
        else:
            self._loop = PhoneLoop(model, machine)
        strings = ([way.phones for way in ways] for ways in lexicon.entries.values())
        self._weights = weights = EditWeights(*map(np.log, sources.arrays().values()))
        self._words = Words.pack(strings, sources.symbols, {})
        own, others = classes or (np.arange(count), np.zeros((0, 2), np.int64))
        models = average_models(Measure(sources.symbols, weights, True, self._words), own)
        self._models = list(models.tiles(weights, _MOST_HEARD))
        pairs = np.concatenate([np.stack([np.arange(count), own], 1), others])
        self._members = pairs[np.argsort(pairs[:, 1], kind="stable"), 0]
        self._bounds = np.cumsum([0, *np.bincount(pairs[:, 1])])

    def shortlists(self, frames: Sequence[torch.Tensor]) -> list[Shortlist]:
        heard, lists = self._loop.decode(frames), []
        for first in range(0, len(heard), _MOST_HEARD):
            some = ([each.phones] for each in heard[first : first + _MOST_HEARD])
            strings = Words.pack(some, self._symbols, {})
            for number, costs in enumerate(self._class_costs(strings)):
                string = strings.take(np.array([number]))
                lists.append(self._best_words(self._candidates(costs), string))
        return [Shortlist(words, _speech(h.path)) for words, h in zip(lists, heard, strict=True)]

    def _class_costs(self, heard: Words) -> np.ndarray:
        """[strings, classes]: -log P(string | the class's averaged model)."""
        tables = (
            PairTable(sources, heard, weights, summed=True, form="score", runtime=self._runtime)
            for sources, weights in self._models
        )
        scores = torch.cat([table.rows(np.arange(table.shape[0])).T for table in tables], 1)
        return -scores.cpu().numpy()

    def _candidates(self, costs: np.ndarray) -> np.ndarray:
        """The words of the best classes, of which there are as few as give enough words."""
        wanted = max(_CANDIDATES * self._size, _LEAST_CANDIDATES)
        best = _least(costs, wanted)
        ends = np.cumsum(self._bounds[best + 1] - self._bounds[best])
        places, _ = spans(self._bounds, best[: np.searchsorted(ends, wanted) + 1])
        return np.unique(self._members[places])

    def _best_words(self, candidates: np.ndarray, heard: Words) -> np.ndarray:
        """Those whose own sources are likeliest to give the one string `heard`."""
        words = self._words.take(candidates)
        table = PairTable(
            words.apart(), heard, self._weights, summed=True, form="score", runtime=_HOST
        )
        scores = table.rows(np.arange(table.shape[0])).numpy()[:, 0]
        return candidates[_least(-np.maximum.reduceat(scores, words.firsts[:-1]), self._size)]


def _least(costs: np.ndarray, count: int) -> np.ndarray:
    """The places of the `count` least, in order. Of those that tie, the earlier comes first."""
    count = min(count, len(costs))
    kept = np.flatnonzero(costs <= np.partition(costs, count - 1)[count - 1])
    return kept[np.argsort(costs[kept], kind="stable")][:count]


def _speech(path: Path | None) -> slice:
    if path is None or not len(spoken := np.flatnonzero(path.units > FILLER)):
        return slice(0, None)
    end = path.starts[spoken[-1]] + path.durations[spoken[-1]]
    return slice(max(int(path.starts[spoken[0]]) - _MARGIN, 0), int(end) + _MARGIN)


def _merged(bank: Trajectories) -> Trajectories:
    """One trajectory for each unit but silence, with the mean and variance of its mixture."""
    assert isinstance(bank.emissions, Gaussians)
    pauses = int(bank.counts[SILENCE])

    def mixed(values: torch.Tensor) -> torch.Tensor:
        return torch.cat([values[:pauses], bank.mixed(values)[1:]])

    means, variances = bank.emissions.means, bank.emissions.variances
    return dataclasses.replace(
        bank,
        emissions=Gaussians(
            mixed(means), (mixed(variances + means**2) - mixed(means) ** 2).clamp(min=1e-4)
        ),
        counts=torch.where(torch.arange(bank.units) == SILENCE, pauses, 1),
        log_weights=torch.cat([bank.log_weights[:pauses], torch.zeros(bank.units - 1)]),
    )
