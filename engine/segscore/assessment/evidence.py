"""What is measured of each aligned phone, before any fit turns it into a score."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from segscore.assessment.rivals import RivalScorer, list_phones
from segscore.decoding.parses import Said
from segscore.features.encoders import EncoderFrontEnd
from segscore.features.extraction import Extractor
from segscore.features.frames import Features
from segscore.features.front_ends import FrontEnd
from segscore.kernels.machine import Machine
from segscore.models.acoustic import AcousticModel
from segscore.records.utterances import Failure
from segscore.settings.runtime import Reading


class Evidence(NamedTuple):
    """A row for each of N phones, of a model that has P. Utterances may follow one another."""

    phones: np.ndarray  # [N] the expected phone's place in `list_phones`
    opens_word: np.ndarray  # [N] bool
    opens_utterance: np.ndarray  # [N] bool
    seconds: np.ndarray  # [N] its length
    pauses: np.ndarray  # [N] seconds since the phone before it
    levels: np.ndarray  # [N] its log energy, less that of the utterance's phones
    gains: np.ndarray  # [N] its score, less the filler's
    rivals: np.ndarray  # [N, P + 1] the score of each phone in its place, and that of silence
    freed: np.ndarray  # [N, P + 1] the same with free boundaries; see `EvidenceReader`
    states: np.ndarray  # [N, H] the mean of an encoder's frames; H is 0 without one

    @classmethod
    def join(cls, parts: Sequence["Evidence"]) -> "Evidence":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class EvidenceReader:
    """Measures aligned phones on one machine.

    The search with free boundaries is the costlier. Unless the reader is `thorough`, it is only for
    phones that a rival beats on their own frames, and the others' `freed` repeat their `rivals`.
    """

    def __init__(
        self,
        model: AcousticModel,
        encoder: EncoderFrontEnd | None,
        machine: Machine,
        reading: Reading,
        cache: Path | None,
        thorough: bool,
    ) -> None:
        self._thorough = thorough
        self._front = model.front_end
        self._numbers = {phone: number for number, phone in enumerate(list_phones(model))}
        self._rivals = RivalScorer(model, machine)
        self._encoder = Extractor(encoder, machine, reading, cache) if encoder else None
        if self._encoder:
            self._encoder.warns = False  # the model's own front end has told of narrow bands

    def measure(
        self, items: Sequence[Features], words: Sequence[Sequence[Said]]
    ) -> list[Evidence | Failure]:
        """Measure the phones of each item's `words`, which must have pronunciations."""
        encoded: Sequence[Features | Failure | None] = [None] * len(items)
        if self._encoder and items:
            encoded = self._encoder.extract([item.utterance for item in items])
        return list(map(self._measure_one, items, words, encoded))

    def _measure_one(
        self, item: Features, words: Sequence[Said], encoded: Features | Failure | None
    ) -> Evidence | Failure:
        if isinstance(encoded, Failure):
            return encoded
        if item.steady:  # no rival stands out in noise, so its phones would score well
            return Failure(item.utterance.id, "it seems to be steady noise, with no speech")
        phones = [phone for said in words for phone in said.phones]
        edges = np.array([(phone.start, phone.end) for phone in phones], int).reshape(-1, 2)
        times = _find_lead(self._front) + (item.first + edges) * self._front.frame_shift
        starts, ends = times.T
        levels = np.array([item.energy[start:end].mean() for start, end in edges])
        expected = np.array([self._numbers[phone.symbol] for phone in phones], int)
        rivals = self._rivals.score(item, words)
        freed, doubtful = (
            rivals.copy(),
            np.flatnonzero(self._thorough | (rivals.argmax(1) != expected)),
        )
        freed[doubtful] = self._rivals.score_freely(item, words, doubtful.tolist())
        return Evidence(
            phones=expected,
            opens_word=np.array([not i for said in words for i in range(len(said.phones))], bool),
            opens_utterance=np.arange(len(phones)) == 0,
            seconds=ends - starts,
            pauses=starts - np.append(starts[:1], ends[:-1]),
            levels=levels - levels.sum() / max(len(levels), 1),
            gains=np.array([phone.gain for phone in phones]),
            rivals=rivals,
            freed=freed,
            states=self._pool_states(encoded, times) if encoded else np.zeros((len(phones), 0)),
        )

    def _pool_states(self, encoded: Features, times: np.ndarray) -> np.ndarray:
        """Return the mean frame between each two `times` [N, 2]. A short phone has the nearest."""
        assert self._encoder
        front = self._encoder.front
        starts, ends = np.rint((times - _find_lead(front)) / front.frame_shift).astype(int).T
        starts = starts.clip(0, len(encoded) - 1)
        spans = zip(starts, np.maximum(ends, starts + 1), strict=True)
        means = [encoded.raw[start:end].mean(0) for start, end in spans]
        return torch.stack(means).cpu().numpy() if means else np.zeros((0, front.width), np.float32)


def _find_lead(front: FrontEnd) -> float:
    """A frame stands for the step at its centre, which begins so long after its window does."""
    return max(front.frame_length - front.frame_shift, 0) / 2
