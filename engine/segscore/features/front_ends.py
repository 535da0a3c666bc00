"""The front-end seam: what turns audio into frames, and the kinds that there are."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from segscore.errors import InputError
from segscore.features.frames import Framed
from segscore.kernels.machine import Machine
from segscore.records.utterances import Seconds
from segscore.settings.features import FeatureSettings


class Framer(Protocol):
    """A front end at work on one machine. Several threads may call it at once."""

    hop: int  # samples between frames, at the front end's rate

    def frame_count(self, samples: int, rate: int) -> int: ...
    def __call__(self, inputs: list[np.ndarray], rate: int, /) -> list[Framed]: ...


class FrontEnd(Protocol):
    """It is made whenever a model is loaded, so anything costly waits for `framer`."""

    settings: FeatureSettings  # what a model stores; without a `sample_rate`, inputs are matrices
    frame_shift: Seconds
    frame_length: Seconds  # of the audio that a frame is centred in
    width: int  # F
    level_columns: int  # the first columns, which move with the recording's level

    def framer(self, machine: Machine, speed: float) -> Framer:
        """`speed` above 1 imitates a faster, smaller speaker."""
        ...


@dataclass
class SpectralFrontEnd:
    """MFCC, log-mel or LPC cepstra, with deltas."""

    settings: FeatureSettings

    def __post_init__(self) -> None:
        given, rate = self.settings, self.settings.sample_rate or 1
        self.frame_shift = round(rate * (given.shift_ms / 1000)) / rate
        self.frame_length = given.frame_ms / 1000
        self.width = _count_features(
            given, given.mel_bins if given.features == "logmel" else given.cepstra
        )
        self.level_columns = {"mfcc": 1, "logmel": given.mel_bins}.get(given.features) or 0

    def framer(self, machine: Machine, speed: float) -> Framer:
        from segscore.features.framers import SpectralFramer

        return SpectralFramer(self.settings, machine, speed)


@dataclass
class StoredFrontEnd:
    """Matrices of `cepstra` columns that another tool made, with deltas."""

    settings: FeatureSettings

    def __post_init__(self) -> None:
        self.frame_shift = self.frame_length = self.settings.shift_ms / 1000
        self.width, self.level_columns = _count_features(self.settings, self.settings.cepstra), 0

    def framer(self, machine: Machine, speed: float) -> Framer:
        from segscore.features.framers import StoredFramer

        return StoredFramer(self.settings)


KINDS: dict[str, Callable[[FeatureSettings], FrontEnd]] = dict.fromkeys(
    ("mfcc", "logmel", "lpcc"), SpectralFrontEnd
)


def make_front_end(settings: FeatureSettings) -> FrontEnd:
    """From settings whose defaults are filled in, as a model stores them."""
    return KINDS[settings.features](settings) if settings.sample_rate else StoredFrontEnd(settings)


def _count_features(settings: FeatureSettings, static: int | None) -> int:
    if not (static and settings.cepstra and settings.mel_bins) or settings.deltas is None:
        raise InputError("its front end lacks mel_bins, cepstra or deltas")
    return static * (1 + settings.deltas)
