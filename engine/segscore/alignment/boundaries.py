"""An alignment's final times: the search's words and phones, moved to where the sound changes."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from segscore.alignment.boundary_posteriors import BoundaryPosteriors, StateChain, build_state_chain
from segscore.decoding.parses import Parse, Stretch
from segscore.features.frames import Features, on_host
from segscore.features.projection import RawFrames
from segscore.kernels.machine import Machine
from segscore.models.acoustic import AcousticModel
from segscore.models.boundaries import BoundaryModel
from segscore.models.context import FILLER, FIRST_UNIT

# A long recording goes in pieces of so many frames, each with more on both sides.
_PIECE = 6000
_OVERLAP = 200


class Refiner:
    """It changes times alone, and none if the model has no boundary model."""

    def __init__(self, model: AcousticModel, machine: Machine) -> None:
        self._machine = machine
        self._timer = model.boundaries and _Timer(model.boundaries, model)

    def refine(self, items: Sequence[Features], parses: Sequence[Parse]) -> list[Parse]:
        """Each item's parse, with times in tenths of a frame."""
        if not (timer := self._timer):
            return list(parses)
        raws = [item.raw for item in items]
        away = {
            i: raw[:, : timer.static]
            for i, raw in enumerate(raws)
            if isinstance(raw, Tensor) and not raw.is_cpu
        }
        for i, copy in zip(away, on_host(list(away.values())), strict=True):
            raws[i] = copy
        jobs = list(zip(items, raws, parses, strict=True))
        return self._machine.map(lambda job: timer.refine(*job), jobs)


class _Timer:
    def __init__(self, boundaries: BoundaryModel, model: AcousticModel) -> None:
        self._model, self.static = boundaries, len(boundaries.bands)
        self._posteriors = BoundaryPosteriors(boundaries, model.front_end.frame_shift)
        self._rows = {phone: row for row, phone in enumerate(model.context.phones, FIRST_UNIT)}

    def refine(self, item: Features, raw: RawFrames, parse: Parse) -> Parse:
        phones = [phone for said in parse.words for phone in said.phones]
        if not phones:
            return parse
        stretches = [(self._rows.get(each.symbol, FILLER), each.start, each.end) for each in phones]
        stretches += [(FILLER, each.start, each.end) for each in parse.extra]
        chain = StateChain.of(np.array(stretches), len(item))
        assert item.cmvn is not None
        return _retime(parse, chain.edges, self._estimate_times(chain, raw, item.cmvn).round(1))

    def _estimate_times(self, phones: StateChain, raw: RawFrames, cmvn: np.ndarray) -> np.ndarray:
        times, count = phones.edges.astype(float), self.static
        scale, offset = torch.from_numpy(np.stack([cmvn.diagonal(), cmvn[-1]])[:, :count]).float()
        for start in range(0, len(raw), _PIECE):
            wanted = slice(*phones.edges.searchsorted([start, start + _PIECE]))
            if wanted.start == wanted.stop:
                continue
            first, stop = max(start - _OVERLAP, 0), min(start + _PIECE + _OVERLAP, len(raw))
            piece = phones.between(first, stop)
            cepstra = self._model.cepstra(offset.addcmul(raw[first:stop][:, :count].cpu(), scale))
            states, kept = build_state_chain(piece, self._model.stops)
            found = first + self._posteriors.estimate_edges(states, cepstra)[kept]
            times[wanted] = found[piece.edges.searchsorted(phones.edges[wanted] - first)]
        return np.maximum.accumulate(times)  # whatever two pieces make of their seam


def _retime(parse: Parse, old: np.ndarray, new: np.ndarray) -> Parse:
    """Every time goes through one rising map, so whatever met still meets, in the same order."""
    marks = np.array([time for said in parse.words for time in (said.word.start, said.word.end)])
    times = dict(zip(marks.tolist(), np.interp(marks, old, new).tolist(), strict=True))
    times.update(zip(old.tolist(), new.tolist(), strict=True))

    def retime_stretch(stretch: Stretch) -> Stretch:
        """Its gain for each frame stays what the search found."""
        symbol, start, end, gain = stretch
        first, last = times[start], times[end]
        return Stretch(symbol, first, last, gain * max(last - first, 1) / max(end - start, 1))

    words = [
        said._replace(word=retime_stretch(said.word), phones=list(map(retime_stretch, said.phones)))
        for said in parse.words
    ]
    return dataclasses.replace(parse, words=words)
