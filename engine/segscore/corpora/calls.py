"""Calls: recordings with one speaker on each of two channels, whose mean would mix the two."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from segscore.audio.opening import open_sound
from segscore.audio.sounds import Sound
from segscore.errors import InputError, examples
from segscore.formats.account import suppress_notes
from segscore.kernels.backends import thread_map
from segscore.records.utterances import Utterance
from segscore.settings.runtime import Reading

_SIDES = "AB"
_FRAME = 0.05  # seconds
_BLOCK = 1200  # frames that are looked at together
_ACTIVE = 10.0  # a frame with speech has this many times the power of its channel's quiet frames
_RANGE = 1000.0  # and at least this part of the loud ones'
_ALONE = 16.0  # times the other channel's power; a voice in a room is more even than that
_LEAST_ALONE = 0.3  # of the frames with speech; in the rest, both sides talk
_LEAST_FRAMES = 8  # in which a side is heard alone

_log = logging.getLogger(__name__)


def split_calls(utterances: Sequence[Utterance], reading: Reading, threads: int) -> list[Utterance]:
    """Make two utterances of each whole recording that is a call, with `-A` and `-B` after its id.

    A recording whose channel the corpus or `reading` names is left as it is.
    """
    if reading.channel is not None:
        return list(utterances)
    ids = {utterance.id for utterance in utterances}
    verdicts = thread_map(lambda each: _is_call(each, reading), utterances, threads)
    divided = []
    calls = []
    for utterance, is_call in zip(utterances, verdicts, strict=True):
        sides = _make_sides(utterance) if is_call else []
        if sides and ids.isdisjoint(side.id for side in sides):
            calls.append(utterance)
            divided += sides
        else:
            divided.append(utterance)
    if not calls:
        return divided
    message = "each channel has a speaker of its own, and is decoded by itself as ID-A and ID-B: %s"
    _log.warning(message, examples(call.id for call in calls))
    if transcribed := [call.id for call in calls if call.text]:
        message = "a transcript of both sides of a call cannot score either, and is not used: %s"
        _log.warning(message, examples(transcribed))
    return sorted(divided, key=lambda utterance: utterance.id)


def find_utterance(utterances: Mapping[str, Utterance], name: str) -> Utterance | None:
    """Find the utterance of a result by its id, which may be that of one side of a call."""
    whole = utterances.get(name[:-2])
    sides = (side for side in (_make_sides(whole) if whole else ()) if side.id == name)
    return utterances.get(name) or next(sides, None)


def _make_sides(call: Utterance) -> list[Utterance]:
    names = [f"{call.id}-{side}" for side in _SIDES]
    return [
        replace(call, id=name, speaker=name, channel=channel, text=None, cues=(), side=None)
        for channel, name in enumerate(names)
    ]


def _is_call(utterance: Utterance, reading: Reading) -> bool:
    is_whole = utterance.channel is None and not utterance.is_segment
    if not is_whole or utterance.has_features or utterance.kind not in ("file", "archive"):
        return False
    try:
        with suppress_notes(), open_sound(utterance, reading) as sound:
            return sound.channels == 2 and _take_turns(sound)
    except InputError:  # it will fail again, and be listed then
        return False


def _take_turns(sound: Sound) -> bool:
    """Whether each channel has speech that the other lacks. It reads until that is clear."""
    size = round(_FRAME * sound.rate)
    alone = np.zeros(2, np.int64)  # frames in which each side is heard alone
    speech = 0
    first = 0
    while len(block := sound.read(first, _BLOCK * size)) >= size:
        first += len(block)
        frames = block[: len(block) // size * size].reshape(-1, size, 2)
        with np.errstate(all="ignore"):  # a NaN is reported when the audio is decoded
            power = frames.transpose(0, 2, 1).var(axis=2)  # [frames, channels]
            quiet = np.quantile(power, 0.1, axis=0)
            active = (power > _ACTIVE * quiet) & (power > np.quantile(power, 0.98) / _RANGE)
            alone += (active & (power > _ALONE * power[:, ::-1])).sum(axis=0)
        speech += int(active.any(axis=1).sum())
        is_separate = alone.sum() >= _LEAST_ALONE * speech
        if is_separate and alone.min() >= _LEAST_FRAMES:
            return True
        if not is_separate and speech > _BLOCK // 2:
            return False
    return False
