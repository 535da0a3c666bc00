"""A corpus that a Python caller holds in memory, as arrays or tensors."""

import numbers
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from segscore.audio.sounds import check_rate
from segscore.errors import InputError
from segscore.records.utterances import Utterance, Waveform, as_id
from segscore.settings.runtime import Reading

_FORM = "audio in memory is Audio(samples, rate, text), or a list of those"


class Audio(NamedTuple):
    """One utterance. `samples` is an array or a tensor: [T], [channels, T] or [T, channels].

    Floats are within ±1, and 8, 16 and 32-bit integers span their type. `rate` is in Hz. Utterances
    with one `speaker` are normalised together. The default `id` is the place in the list.
    """

    samples: Any
    rate: int
    text: str | None = None
    speaker: str | None = None
    id: str | None = None


@dataclass(frozen=True, eq=False)
class Waveforms:
    utterances: list[Utterance]  # in the caller's order
    listed: bool  # the caller gave a list, not one utterance

    @classmethod
    def of(cls, given: Any) -> "Waveforms":
        """From an `Audio`, a plain tuple of its fields, or any number of either."""
        if listed := not _is_audio(given):
            if isinstance(given, Mapping) or hasattr(given, "shape") or not np.iterable(given):
                raise InputError(f"corpus is a {type(given).__name__}, not a path; {_FORM}")
            given = list(given)
        items: Iterable[Any] = given if listed else [given]
        utterances = [_utterance(item, place) for place, item in enumerate(items)]
        for name, count in Counter(utterance.id for utterance in utterances).items():
            if count > 1:
                raise InputError(f"duplicate id '{name}'")
        return cls(utterances, listed)

    def read(self, reading: Reading) -> list[Utterance]:
        for utterance in self.utterances if reading.channel is None else ():
            assert utterance.waveform
            if (channels := utterance.waveform.samples.shape[1]) > 2:
                cause = f"give a batch as a list of Audio. If it has {channels} channels, choose"
                raise InputError(f"{cause} one with channel=", utterance.source)
        return sorted(self.utterances, key=lambda utterance: utterance.id)


def _is_audio(value: Any) -> bool:
    fields = isinstance(value, tuple) and 2 <= len(value) <= len(Audio._fields)
    return fields and not all(isinstance(field, tuple) for field in value)


def _utterance(item: Any, place: int) -> Utterance:
    source = f"audio {place}"
    if not _is_audio(item):
        raise InputError(f"this is a {type(item).__name__}; {_FORM}", source)
    samples, rate, text, speaker, name = Audio(*item)
    try:
        if not isinstance(rate, numbers.Real) or float(rate) % 1:
            raise InputError(f"the rate must be a whole number of Hz, after the samples; {_FORM}")
        if not isinstance(text, str | None):
            raise InputError(f"the text must be a string, not a {type(text).__name__}")
        waveform = Waveform(_frames(samples), check_rate(int(float(rate))))
    except InputError as error:
        raise InputError(error.cause, source) from None
    name = as_id("" if name is None else str(name)) or str(place)
    speaker = None if speaker is None else as_id(str(speaker))
    return Utterance(name, source, speaker, text, kind="memory", waveform=waveform)


def _frames(samples: Any) -> np.ndarray:
    """[T, channels] float32. Floats beyond ±1 are scaled as they are read, like a file's."""
    if hasattr(samples, "detach"):
        samples = samples.detach().cpu()
        samples = (samples.float() if samples.is_floating_point() else samples).numpy()
    try:
        array = np.asarray(samples)
    except ValueError:
        raise InputError("the samples are not one array") from None
    if array.dtype.kind not in "fiu" or not array.ndim:
        raise InputError(f"the samples must be an array of real numbers, not of {array.dtype}")
    if array.squeeze().ndim > 2:
        raise InputError(f"the samples have the shape {list(array.shape)}, not [channels, T]")
    array = np.atleast_2d(array.squeeze()) if array.size else array.reshape(1, 0)
    array = array.T if len(array) < array.shape[1] or not array.size else array
    with np.errstate(over="ignore"):
        frames = np.array(array, np.float32, order="C")
    if array.dtype.kind != "f" and array.itemsize <= 4:
        half = 2 ** (8 * array.itemsize - 1)
        frames -= half * (array.dtype.kind == "u")
        # Programs widen 16-bit samples without shifting them.
        frames /= 2**15 if array.itemsize == 4 and np.abs(frames).max(initial=0) <= 2**15 else half
    return frames
