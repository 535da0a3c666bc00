"""Short lists for isolated words: the words whose sources best explain the heard phones."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from segscore.decoding.phone_loop import PhoneLoop
from segscore.decoding.viterbi import first_stride
from segscore.errors import InputError
from segscore.formats.lexicon import Lexicon
from segscore.kernels.machine import Machine
from segscore.kernels.pair_scores.operands import EditWeights, Words
from segscore.kernels.pair_scores.tiles import PairTable
from segscore.kernels.segment_scores import Gaussians, Trajectories
from segscore.kernels.semi_markov import Path
from segscore.models.acoustic import AcousticModel
from segscore.models.context import FILLER, SILENCE
from segscore.models.model import Model

_MARGIN = 4  # frames kept on each side of the phones that were heard


class Shortlist(NamedTuple):
    words: np.ndarray  # places in the lexicon, best first
    speech: slice  # the frames that are worth searching


class Preselector:
    def __init__(
        self, model: AcousticModel, lexicon: Lexicon, size: float, machine: Machine
    ) -> None:
        """`size` is a count of words, or a fraction of the lexicon if below 1."""
        if not isinstance(model, Model) or model.sources is None:
            raise InputError(
                f"preselect needs phonemic sources, which this {model.family} model lacks"
            )
        words, sources = len(lexicon.entries), model.sources
        self._size = max(1, math.floor(min(words, size * words if size < 1 else size)))
        self._symbols = sources.symbols
        if model.has_trajectories:
            rough = dataclasses.replace(model, acoustics=_merged(model.acoustics))
            self._loop = PhoneLoop(rough, machine, first_stride(model) + 1)
        else:
            self._loop = PhoneLoop(model, machine)
        strings = [[v.phones for v in variants] for variants in lexicon.entries.values()]
        targets = Words.pack(([s] for each in strings for s in each), sources.symbols, {})
        self._first = np.cumsum([0, *map(len, strings)])[:-1]
        tables = (sources.substitution, sources.deletion, sources.insertion)
        weights = EditWeights(*map(np.log, tables)).transposed()
        self._table = PairTable(
            targets, targets, weights, summed=True, form="score", runtime=machine.runtime
        )

    def shortlists(self, frames: Sequence[torch.Tensor]) -> list[Shortlist]:
        heard = self._loop.decode(frames)
        table = self._table.with_queries(Words.pack([[h.phones] for h in heard], self._symbols, {}))
        lists = []
        for rows in np.array_split(np.arange(len(heard)), -(-len(heard) // 128)):
            for scores in table.rows(rows).cpu().numpy():
                costs = -np.maximum.reduceat(scores, self._first)
                kept = np.flatnonzero(costs <= np.partition(costs, self._size - 1)[self._size - 1])
                lists.append(kept[np.argsort(costs[kept], kind="stable")][: self._size])
        return [Shortlist(words, _speech(h.path)) for words, h in zip(lists, heard, strict=True)]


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
