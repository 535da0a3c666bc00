"""A corpus that a Python caller holds in memory, as arrays or tensors."""

import numbers
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from segscore.audio.sounds import check_rate
from segscore.errors import InputError
from segscore.records.utterances import Utterance, Waveform, make_id
from segscore.settings.runtime import Reading

if TYPE_CHECKING:
    from torch import Tensor

_FORM = "audio in memory is Audio(samples, rate, text), or a list of those"
_RULED_OUT = -1e4  # stands for a log probability of -inf


class Audio(NamedTuple):
    """One utterance in memory.

    Attributes:
        samples: An array or a tensor: [T], [channels, T] or [T, channels]. Floats are within ±1,
            and 8, 16 and 32-bit integers span their type.
        rate: The sample rate in Hz.
        text: The transcript, which an `Aligner` needs.
        speaker: Utterances with one speaker are normalised together.
        id: The name of its result; by default its place in the list.
    """

    samples: Any
    rate: int
    text: str | None = None
    speaker: str | None = None
    id: str | None = None


class Scores(NamedTuple):
    """One utterance as a CTC network's scores, for an engine that was given `tokens`.

    Attributes:
        values: An array or a tensor [frames, tokens] of logits, log probabilities or probabilities.
        text: The transcript, which an `Aligner` needs.
        speaker: Who speaks.
        id: The name of its result; by default its place in the list.
    """

    values: Any
    text: str | None = None
    speaker: str | None = None
    id: str | None = None


@dataclass(frozen=True, eq=False)
class Waveforms:
    """Utterances of `Audio` or of `Scores`."""

    utterances: list[Utterance]  # in the caller's order
    listed: bool  # the caller gave a list, not one utterance

    @classmethod
    def of(cls, given: Any) -> "Waveforms":
        """Check an `Audio`, a plain tuple of its fields, `Scores`, or any number of those."""
        if isinstance(given, Waveforms):
            return given
        if listed := not (isinstance(given, Scores) or _is_audio(given)):
            if isinstance(given, Mapping) or hasattr(given, "shape") or not np.iterable(given):
                raise InputError(f"corpus is a {type(given).__name__}, not a path; {_FORM}")
            given = list(given)
        items: Iterable[Any] = given if listed else [given]
        utterances = [_make_utterance(item, place) for place, item in enumerate(items)]
        for name, count in Counter(utterance.id for utterance in utterances).items():
            if count > 1:
                raise InputError(f"duplicate id '{name}'")
        return cls(utterances, listed)

    def read(self, reading: Reading) -> list[Utterance]:
        for utterance in self.utterances if reading.channel is None else ():
            assert utterance.waveform
            if (channels := utterance.waveform.samples.shape[1]) > 2 and not utterance.has_features:
                cause = f"give a batch as a list of Audio. If it has {channels} channels, choose"
                raise InputError(f"{cause} one with channel=", utterance.source)
        return sorted(self.utterances, key=lambda utterance: utterance.id)


def _is_audio(value: Any) -> bool:
    fields = isinstance(value, tuple) and 2 <= len(value) <= len(Audio._fields)
    return fields and not all(isinstance(field, tuple) for field in value)


def _make_utterance(item: Any, place: int) -> Utterance:
    is_scores = isinstance(item, Scores)
    source = f"scores {place}" if is_scores else f"audio {place}"
    if not (is_scores or _is_audio(item)):
        raise InputError(f"this is a {type(item).__name__}; {_FORM}", source)
    item = item if is_scores else Audio(*item)
    try:
        waveform = _hold_scores(item) if is_scores else _hold_audio(item)
        if not isinstance(item.text, str | None):
            raise InputError(f"the text must be a string, not a {type(item.text).__name__}")
    except InputError as error:
        raise InputError(error.cause, source) from None
    name = make_id("" if item.id is None else str(item.id)) or str(place)
    speaker = None if item.speaker is None else make_id(str(item.speaker))
    return Utterance(
        name,
        source,
        speaker,
        item.text,
        kind="matrix" if is_scores else "memory",
        waveform=waveform,
    )


def _hold_audio(audio: Audio) -> Waveform:
    if not isinstance(audio.rate, numbers.Real) or float(audio.rate) % 1:
        raise InputError(f"the rate must be a whole number of Hz, after the samples; {_FORM}")
    return Waveform(_scale_samples(audio.samples), check_rate(int(float(audio.rate))))


def _hold_scores(scores: Scores) -> Waveform:
    """A frame stands where a sample would, and a token where a channel would. There is no rate."""
    return Waveform(clean_scores(scores.values).cpu().numpy(), 0)


def clean_scores(scores: Any) -> "Tensor":
    """Return a caller's scores as float32 [T, V], in which a token that is ruled out is finite."""
    import torch  # a corpus of files is read without it

    try:
        table = torch.as_tensor(scores).detach().float()
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"scores must be a tensor, not a {type(scores).__name__}") from None
    if table.ndim == 3 and len(table) == 1:
        table = table[0]
    if table.ndim != 2 or not table.numel():
        raise InputError(f"scores must have the shape [frames, tokens], not {list(table.shape)}")
    table = table.clamp(min=_RULED_OUT)
    if not table.isfinite().all():
        raise InputError("the scores have NaN or +inf values")
    return table.contiguous()


def _scale_samples(samples: Any) -> np.ndarray:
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
