"""An utterance's samples: one channel, float32 in [-1, 1], at the file's own rate."""

import functools
import hashlib
import io
import logging
import math
import os
from collections.abc import Generator, Iterator
from typing import NamedTuple

import numpy as np

from segscore.audio.sounds import entry_of, open_regular, open_sound, source_file
from segscore.audio.sounds.base import Sound, Window
from segscore.errors import InputError
from segscore.formats import account
from segscore.formats.matrices import read_features
from segscore.records.utterances import Seconds, Utterance, span_problem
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
    """Consecutive blocks of at most `seconds` each. The last one tells of any damage.

    Unusable audio raises `InputError`, possibly after some blocks: a NaN may come late, and
    only the end shows that a recording is all silence.
    """
    name = utterance.source
    with open_sound(utterance, reading, whole=not utterance.is_segment) as sound:
        rate, channel = sound.rate, _choose_channel(utterance, reading, sound.channels)
        first, count = _span(utterance, rate)
        step = max(round(min(seconds * rate, _MAX_BLOCK_SAMPLES // sound.channels)), 1)
        gain = _float_gain(_blocks(sound, first, count, step)) if sound.floats else 1.0

        done, clipped, least, most = 0, 0, math.inf, -math.inf
        held = None
        for block in _blocks(sound, first, count, step):
            block = block * gain if gain != 1 else block
            samples = _one_channel(block, channel)
            if channel is None and sound.channels > 1 and _cancel(block, samples):
                channel = _loudest_channel(block)
                samples = _one_channel(block, channel)
                message = "%s: its channels nearly cancel, so it is read as with channel=%d"
                _log.warning(message, name, channel)
            low, high = float(samples.min()), float(samples.max())
            if not math.isfinite(high - low):
                raise InputError("the audio has NaN or infinite samples")
            if max(high, -low) > _FULL_SCALE:
                samples = np.clip(samples, -1, 1)  # lossy codecs overshoot
                clipped += _flat_peaks(samples, min(max(high, -low), 1.0))
            done, least, most = done + len(samples), min(least, low), max(most, high)
            if held is not None:
                yield Samples(held, rate)
            held = samples

        if held is None:
            cause = "the audio is damaged or cut short" if sound.cut else "the audio is empty"
            raise InputError(f"{cause}: it has no samples")
        if least == most:
            cause = f"the audio is silent: every sample is {'zero' if most == 0 else 'the same'}"
            raise InputError(cause + ("" if channel is None else f" on channel {channel}"))
        damage = _report_damage(utterance, sound, (first + done) / rate, ended=done < count)
        if clipped > _CLIPPED_SHARE * done:
            share = 100 * clipped / done
            _log.warning("%s: clipped: %.1f%% of the samples are at full scale", name, share)
        if account.current():
            _give_account(utterance, sound, channel, done / rate)
        yield Samples(held, rate, damage)


def read_samples(utterance: Utterance, reading: Reading) -> Samples:
    """All of the utterance's samples at once."""
    blocks = list(read_blocks(utterance, reading))
    if len(blocks) == 1:
        return blocks[0]
    return blocks[-1]._replace(samples=np.concatenate([block.samples for block in blocks]))


def audio_blocks(
    utterance: Utterance, reading: Reading, seconds: Seconds = 60.0
) -> Iterator[tuple[np.ndarray, int]]:
    """`read_blocks` without the damage."""
    return (block[:2] for block in read_blocks(utterance, reading, seconds))


def read_audio(utterance: Utterance, reading: Reading) -> tuple[np.ndarray, int]:
    """`read_samples` without the damage."""
    return read_samples(utterance, reading)[:2]


def is_clipped(samples: np.ndarray) -> bool:
    """Whether these samples are clipped as much as `audio_blocks` warns of."""
    peak = max(float(samples.max()), -float(samples.min()))
    return peak > _FULL_SCALE and _flat_peaks(samples, peak) > _CLIPPED_SHARE * len(samples)


def sample_rate(utterance: Utterance, reading: Reading) -> int:
    """The rate in Hz, from the header alone."""
    with open_sound(utterance, reading) as sound:
        return sound.rate


def channel_count(utterance: Utterance, reading: Reading) -> int:
    """How many channels the recording has, from the header alone."""
    with open_sound(utterance, reading) as sound:
        return sound.channels


def recording_seconds(utterance: Utterance, reading: Reading) -> Seconds:
    """The length of the whole recording that the utterance is cut from."""
    with open_sound(utterance, reading) as sound:
        return sound.seek(round(_FOR_EVER * sound.rate)) / sound.rate


def content_hash(utterance: Utterance, reading: Reading) -> str:
    """A digest of the source's bytes, the span and the channel; names and dates play no part."""
    if utterance.has_features:
        features = read_features(utterance)
        return hashlib.sha256(repr(features.shape).encode() + features.tobytes()).hexdigest()
    if held := utterance.waveform:
        facts = held.samples.shape, held.rate, reading.channel
        return hashlib.sha256(repr(facts).encode() + held.samples.tobytes()).hexdigest()
    with source_file(utterance, reading) as path, open_regular(path) as file:
        if utterance.kind == "archive":
            digest = _file_digest(Window(file, *entry_of(file, utterance)[:2]))
        elif utterance.is_segment:
            status = os.fstat(file.fileno())
            digest = _recording_digest(path, status.st_size, status.st_ctime_ns)
        else:
            digest = _file_digest(file)
    end = None if utterance.end is None else float(utterance.end)
    channel = utterance.channel if reading.channel is None else reading.channel
    key = (digest, float(utterance.start), end, channel)
    return hashlib.sha256(repr(key).encode()).hexdigest()


@functools.lru_cache(maxsize=1024)
def _recording_digest(path: str, size: int, changed: int) -> str:
    """Hashes a long recording once for all its segments; `size` and `changed` key the cache."""
    with open_regular(path) as file:
        return _file_digest(file)


def _file_digest(file: io.RawIOBase) -> str:
    """`hashlib.file_digest` clears a buffer for each file, which costs more than a short one."""
    digest = hashlib.sha256()
    while chunk := file.read(1 << 16):
        digest.update(chunk)
    return digest.hexdigest()


def _choose_channel(utterance: Utterance, reading: Reading, channels: int) -> int | None:
    channel: int | None
    if reading.channel is not None:
        channel, named = reading.channel, f"channel={reading.channel}"
    elif channels == 1 and utterance.channel == 1:
        return 0  # one side of a call, which has a file to itself
    else:
        channel, named = utterance.channel, f"the utterance is on channel {utterance.channel}"
    if channel is not None and channel >= channels:
        cause = f"{named}, but the audio has {channels} (counted from 0)"
        raise InputError(cause)
    return channel


def _span(utterance: Utterance, rate: int) -> tuple[int, int]:
    """The first frame and the most frames to read."""
    start, end = utterance.start, utterance.end
    if cause := span_problem(start, end):
        raise InputError(cause)
    first = round(min(start, _FOR_EVER) * rate)
    return first, round(min(end or math.inf, 2 * _FOR_EVER) * rate) - first


def _blocks(sound: Sound, first: int, count: int, step: int) -> Iterator[np.ndarray]:
    reached = sound.seek(first)
    block = sound.take(min(step, count))
    if first and count and not len(block):
        start, length = first / sound.rate, reached / sound.rate
        raise InputError(
            f"the segment starts at {start:g} s, but the recording ends at {length:.2f} s"
        )
    while len(block):
        yield block
        if len(block) < step or not (count := count - len(block)):
            return
        block = sound.take(min(step, count))


def _report_damage(utterance: Utterance, sound: Sound, reached: Seconds, ended: bool) -> str | None:
    """`ended` says that the recording has no more after `reached`."""
    name, stated = utterance.source, utterance.stated_length
    damage = None
    if ended and sound.cut:
        damage = f"truncated or damaged: using the first {reached:.2f} s"
    elif sound.damaged:
        damage = "damaged: what could not be decoded is left out"
    elif utterance.end is not None and utterance.end > reached + _OVERSHOOT:
        damage = f"the segment ends at {utterance.end:g} s, but its recording at {reached:.2f} s"
    if damage:
        _log.warning("%s: %s", name, damage, extra=account.LOSS)
    elif sound.gaps:
        message = "%s: damaged or paused: gaps between its time stamps are read as silence"
        _log.warning(message, name, extra=account.LOSS)
    elif stated and not utterance.is_segment and abs(stated - reached) > _OVERSHOOT:
        message = (
            "%s: its listing gives a duration of %g s, but it lasts %.2f s. All of it is used; "
            "a duration cuts only after a start, such as an offset of 0"
        )
        _log.warning(message, name, stated, reached, extra=account.LOSS)
    return damage


def _give_account(utterance: Utterance, sound: Sound, channel: int | None, read: Seconds) -> None:
    used = "mono"
    if sound.channels > 1:
        used = f"{'the mean' if channel is None else f'channel {channel}'} of {sound.channels}"
        used += " channels" * (channel is None)
    account.note(utterance.source, f"{sound.format}, {sound.rate} Hz, {used}")
    start, end, declared = utterance.start, utterance.end, sound.declared
    if declared is not None:
        declared = max(min(declared, end or math.inf) - start, 0)
    account.count_audio(f"{utterance.id} {utterance.source} {start}", read, declared)


def _float_gain(blocks: Iterator[np.ndarray]) -> float:
    """What brings float samples within ±1; some programs store them on the 16-bit scale."""
    peak = 0.0
    for block in blocks:
        if not math.isfinite(largest := float(np.abs(block).max())):
            raise InputError("the audio has NaN or infinite samples")
        peak = max(peak, largest)
    if peak <= 1:
        return 1.0
    return 1 / 32768 if 16 < peak <= 32768 else 1 / peak


def _one_channel(block: np.ndarray, channel: int | None) -> np.ndarray:
    if channel is not None or block.shape[1] == 1:
        return np.ascontiguousarray(block[:, channel or 0])
    # Adding columns is many times faster than a mean over the short, contiguous axis.
    return functools.reduce(np.add, block.T) / np.float32(block.shape[1])


def _cancel(block: np.ndarray, mean: np.ndarray) -> bool:
    """Whether the mean has under half the power that unrelated channels would leave it."""
    stride = len(block) // _COMPARED | 1
    some, mixed = block[::stride].ravel(), mean[::stride]
    return bool(2 * block.shape[1] ** 2 * (mixed @ mixed) < some @ some)


def _loudest_channel(block: np.ndarray) -> int:
    """Of those that are about as loud, the first."""
    power = np.square(block, dtype=np.float64).sum(axis=0)
    return int(np.argmax(power >= power.max() / 2))


def _flat_peaks(samples: np.ndarray, peak: float) -> int:
    """How many samples sit at full scale right after another one, as a loud sine's do not."""
    top = np.abs(samples) >= peak - 1 / 16384
    return int(np.count_nonzero(top[1:] & top[:-1]))
