"""An utterance's samples: one channel, float32 in [-1, 1], at the file's own rate."""

import functools
import hashlib
import io
import logging
import math
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from segscore.audio.opening import open_sound
from segscore.audio.sounds import Sound
from segscore.audio.sources import find_archive_entry, open_regular, open_source, read_stamp
from segscore.audio.streams import Window
from segscore.errors import InputError
from segscore.formats import account
from segscore.formats.matrices import read_features
from segscore.records.utterances import Seconds, Utterance, find_span_problem
from segscore.settings.runtime import Reading

_MAX_BLOCK_SAMPLES = 1 << 24  # over all channels
_OVERSHOOT: Seconds = 0.5  # segment times are rounded; Kaldi forgives as much
_FULL_SCALE = 0.97  # µ-law's is 0.98
_CLIPPED_SHARE = 0.005
_FOR_EVER: Seconds = 1e9
_COMPARED = 1024  # frames of a block that show whether its channels cancel

_log = logging.getLogger(__name__)


class Samples(NamedTuple):
    """Sound that was read from a recording."""

    samples: np.ndarray  # [frames] float32, within ±1
    rate: int  # in Hz
    damage: str | None = None  # why some of the sound is missing, if any is


def read_blocks(
    utterance: Utterance, reading: Reading, seconds: Seconds = 60.0
) -> Generator[Samples, None, None]:
    """Read an utterance in consecutive blocks of at most `seconds` each.

    The last block tells of any damage. Unusable audio raises `InputError`, possibly after some
    blocks: a NaN may come late, and only the end shows that a recording is all silence.
    """
    with open_sound(utterance, reading, whole=not utterance.is_segment) as sound:
        rate = sound.rate
        channel = _choose_channel(utterance, reading, sound.channels)
        first, count = _find_span(utterance, rate)
        step = max(round(min(seconds * rate, _MAX_BLOCK_SAMPLES // sound.channels)), 1)
        gain = _find_float_gain(_decode_blocks(sound, first, count, step)) if sound.floats else 1.0

        done = clipped = 0
        least, most = math.inf, -math.inf
        for block, is_last in _decode_blocks(sound, first, count, step):
            block = block * gain if gain != 1 else block
            samples = _mix_down(block, channel)
            if channel is None and sound.channels > 1 and _channels_cancel(block, samples):
                channel = _find_loudest_channel(block)
                samples = _mix_down(block, channel)
                message = "%s: its channels nearly cancel, so it is read as with channel=%d"
                _log.warning(message, utterance.source, channel)
            low, high = float(samples.min()), float(samples.max())
            if not math.isfinite(high - low):
                raise InputError("the audio has NaN or infinite samples")
            if max(high, -low) > _FULL_SCALE:
                samples = np.clip(samples, -1, 1)  # lossy codecs overshoot
                clipped += _count_flat_peaks(samples, min(max(high, -low), 1.0))
            done += len(samples)
            least, most = min(least, low), max(most, high)
            if not is_last:
                yield Samples(samples, rate)

        if least == most:
            cause = f"the audio is silent: every sample is {'zero' if most == 0 else 'the same'}"
            raise InputError(cause + ("" if channel is None else f" on channel {channel}"))
        reached = (first + done) / rate
        damage = _describe_damage(utterance, sound, reached, ended=done < count)
        _warn_of_length(utterance, sound, reached, damage)
        if clipped > _CLIPPED_SHARE * done:
            message = "%s: clipped: %.1f%% of the samples are at full scale"
            _log.warning(message, utterance.source, 100 * clipped / done)
        if account.current():
            _give_account(utterance, sound, channel, done / rate)
    yield Samples(samples, rate, damage)


def read_samples(utterance: Utterance, reading: Reading) -> Samples:
    """Read all of an utterance's samples at once."""
    blocks = list(read_blocks(utterance, reading))
    if len(blocks) == 1:
        return blocks[0]
    return blocks[-1]._replace(samples=np.concatenate([block.samples for block in blocks]))


def is_clipped(samples: np.ndarray) -> bool:
    """Whether these samples are clipped as much as `read_blocks` warns of."""
    peak = max(float(samples.max()), -float(samples.min()))
    return peak > _FULL_SCALE and _count_flat_peaks(samples, peak) > _CLIPPED_SHARE * len(samples)


def read_sample_rate(utterance: Utterance, reading: Reading) -> int:
    """Read the recording's rate in Hz, from its header alone."""
    with open_sound(utterance, reading) as sound:
        return sound.rate


def count_channels(utterance: Utterance, reading: Reading) -> int:
    """Read how many channels the recording has, from its header alone."""
    with open_sound(utterance, reading) as sound:
        return sound.channels


def measure_recording(utterance: Utterance, reading: Reading) -> Seconds:
    """Measure the whole recording that the utterance is cut from."""
    with open_sound(utterance, reading) as sound:
        return sound.count_frames() / sound.rate


def hash_content(utterance: Utterance, reading: Reading) -> str:
    """Hash the source's bytes, the span, the channel and the track, but not names or dates."""
    if utterance.has_features:
        features = read_features(utterance)
        return hashlib.sha256(repr(features.shape).encode() + features.tobytes()).hexdigest()
    if held := utterance.waveform:
        facts = held.samples.shape, held.rate, reading.channel
        return hashlib.sha256(repr(facts).encode() + held.samples.tobytes()).hexdigest()
    with open_source(utterance, reading) as file:
        if utterance.kind == "archive":
            entry = find_archive_entry(file, utterance.source)
            digest = _hash_file(Window(file, entry.start, entry.end))
        elif utterance.is_segment:
            digest = _hash_recording(file.name, read_stamp(file))
        else:
            digest = _hash_file(file)
    end = None if utterance.end is None else float(utterance.end)
    channel = utterance.channel if reading.channel is None else reading.channel
    key: tuple[object, ...] = (digest, float(utterance.start), end, channel)
    if reading.track is not None:
        key += (reading.track,)
    return hashlib.sha256(repr(key).encode()).hexdigest()


@functools.lru_cache(maxsize=1024)
def _hash_recording(path: str, stamp: object) -> str:
    """Hash a long recording once for all its segments. `stamp` only keys the cache."""
    with open_regular(path) as file:
        return _hash_file(file)


def _hash_file(file: io.RawIOBase) -> str:
    """`hashlib.file_digest` clears a buffer for each file, which costs more than a short one."""
    digest = hashlib.sha256()
    while chunk := file.read(1 << 16):
        digest.update(chunk)
    return digest.hexdigest()


def _choose_channel(utterance: Utterance, reading: Reading, channels: int) -> int | None:
    channel: int | None
    if reading.channel is not None:
        channel = reading.channel
        named = f"channel={reading.channel}"
    elif channels == 1 and utterance.channel == 1:
        return 0  # one side of a call, which has a file to itself
    else:
        channel = utterance.channel
        named = f"the utterance is on channel {utterance.channel}"
    if channel is not None and channel >= channels:
        cause = f"{named}, but the audio has {channels} (counted from 0)"
        raise InputError(cause)
    return channel


def _find_span(utterance: Utterance, rate: int) -> tuple[int, int]:
    """Find the first frame and the most frames to read."""
    start, end = utterance.start, utterance.end
    if cause := find_span_problem(start, end):
        raise InputError(cause)
    first = round(min(start, _FOR_EVER) * rate)
    return first, round(min(end or math.inf, 2 * _FOR_EVER) * rate) - first


def _decode_blocks(
    sound: Sound, first: int, count: int, step: int
) -> Iterator[tuple[np.ndarray, bool]]:
    """At least one block of [frames, channels], each with whether it is the last."""
    block = sound.read(first, min(step + 1, count))  # a frame more shows whether the sound goes on
    if not len(block) and first and count:
        cause = f"the recording ends at {sound.count_frames() / sound.rate:.2f} s"
        raise InputError(f"the segment starts at {first / sound.rate:g} s, but {cause}")
    if not len(block):
        cause = "the audio is damaged or cut short" if sound.cut else "the audio is empty"
        raise InputError(f"{cause}: it has no samples")
    while len(block) > step:
        yield block[:step], False
        first += step
        count -= step
        if sound.seeks_freely:
            block = sound.read(first, min(step + 1, count))
        else:
            block = np.concatenate([block[step:], sound.read(first + 1, min(step, count - 1))])
    yield block, True


def _describe_damage(
    utterance: Utterance, sound: Sound, reached: Seconds, ended: bool
) -> str | None:
    """Say why sound is missing. `ended` says that the recording has no more after `reached`."""
    if ended and sound.cut:
        if sound.declared and sound.declared > reached:
            declared = f"its header declares {sound.declared:.2f} s"
            return f"truncated or damaged: {declared}, and {reached:.2f} s could be read"
        return f"truncated or damaged: it breaks off after {reached:.2f} s"
    if sound.damaged:
        return "damaged: a part of it could not be decoded"
    if utterance.end is not None and utterance.end > reached + _OVERSHOOT:
        return f"the segment ends at {utterance.end:g} s, but its recording at {reached:.2f} s"
    return None


def _warn_of_length(
    utterance: Utterance, sound: Sound, reached: Seconds, damage: str | None
) -> None:
    name = utterance.source
    stated = utterance.stated_length
    if damage:
        _log.warning("%s: %s", name, damage, extra=account.LOSS)
    elif sound.uneven:
        message = "%s: its time stamps jump: a gap is read as silence, and an overlap is cut"
        _log.warning(message, name, extra=account.LOSS)
    elif stated and not utterance.is_segment and abs(stated - reached) > _OVERSHOOT:
        message = (
            "%s: its listing gives a duration of %g s, but it lasts %.2f s. All of it is used; "
            "a duration cuts only after a start, such as an offset of 0"
        )
        _log.warning(message, name, stated, reached, extra=account.LOSS)


def _give_account(utterance: Utterance, sound: Sound, channel: int | None, read: Seconds) -> None:
    used = "mono"
    if sound.channels > 1:
        used = f"{'the mean' if channel is None else f'channel {channel}'} of {sound.channels}"
        used += " channels" * (channel is None)
    account.note(utterance.source, f"{sound.format}, {sound.rate} Hz, {used}")
    start, end = utterance.start, utterance.end
    declared = sound.declared
    if declared is not None:
        declared = max(min(declared, end or math.inf) - start, 0)
    account.count_audio(f"{utterance.id} {utterance.source} {start}", read, declared)


def _find_float_gain(blocks: Iterator[tuple[np.ndarray, bool]]) -> float:
    """Find what brings float samples within ±1. Some programs use the 16-bit scale."""
    peak = 0.0
    for block, _ in blocks:
        largest = float(np.abs(block).max())
        if not math.isfinite(largest):
            raise InputError("the audio has NaN or infinite samples")
        peak = max(peak, largest)
    if peak <= 1:
        return 1.0
    return 1 / 32768 if 16 < peak <= 32768 else 1 / peak


def _mix_down(block: np.ndarray, channel: int | None) -> np.ndarray:
    if channel is not None or block.shape[1] == 1:
        return np.ascontiguousarray(block[:, channel or 0])
    # Adding columns is many times faster than a mean over the short, contiguous axis.
    return functools.reduce(np.add, block.T) / np.float32(block.shape[1])


def _channels_cancel(block: np.ndarray, mean: np.ndarray) -> bool:
    """Whether the mean has under half the power that unrelated channels would leave it."""
    stride = len(block) // _COMPARED | 1
    some, mixed = block[::stride].ravel(), mean[::stride]
    return bool(2 * block.shape[1] ** 2 * (mixed @ mixed) < some @ some)


def _find_loudest_channel(block: np.ndarray) -> int:
    """Find the first of the channels that are about as loud as the loudest."""
    power = np.square(block, dtype=np.float64).sum(axis=0)
    return int(np.argmax(power >= power.max() / 2))


def _count_flat_peaks(samples: np.ndarray, peak: float) -> int:
    """How many samples sit at full scale right after another one, as a loud sine's do not."""
    top = np.abs(samples) >= peak - 1 / 16384
    return int(np.count_nonzero(top[1:] & top[:-1]))
