"""An utterance's samples: one channel, float32 in [-1, 1], at the file's own rate."""

import functools
import hashlib
import io
import logging
import math
import os
from collections.abc import Iterator

import numpy as np
import soundfile

from segscore.errors import InputError
from segscore.formats.matrices import read_features
from segscore.formats.sounds import Sound, open_regular, open_sound, source_file
from segscore.formats.utterances import Seconds, Utterance, span_problem
from segscore.settings.runtime import Reading

MIN_RATE, MAX_RATE = 1_000, 768_000
_MAX_BLOCK_SAMPLES = 1 << 24  # over all channels
_OVERSHOOT: Seconds = 0.5  # segment times are rounded; Kaldi forgives as much
_FULL_SCALE = 0.97  # µ-law's is 0.98
_CLIPPED_SHARE = 0.005
_UNKNOWN_FRAMES = 1 << 62  # libsndfile reports the largest count for a stream without one

_log = logging.getLogger(__name__)


def audio_blocks(
    utterance: Utterance, reading: Reading, seconds: Seconds = 60.0
) -> Iterator[tuple[np.ndarray, int]]:
    """Consecutive (samples, rate) of at most `seconds` each.

    Unusable audio raises `InputError`, possibly after some blocks: a NaN may come late, and
    only the end shows that a recording is all silence.
    """
    name = utterance.source
    whole = not utterance.start and utterance.end is None
    with open_sound(utterance, reading, whole=whole) as sound:
        rate = _checked_rate(sound, name)
        channel = _chosen_channel(utterance, reading, sound.channels)
        first, count = _span(utterance, sound)
        step = max(round(min(seconds * rate, _MAX_BLOCK_SAMPLES // sound.channels)), 1)
        gain = 1.0
        if sound.subtype in ("FLOAT", "DOUBLE"):
            gain = _float_gain(_blocks(sound, first, count, step, name), name)

        done, clipped, least, most = 0, 0, math.inf, -math.inf
        for block in _blocks(sound, first, count, step, name):
            samples = _one_channel(block * gain if gain != 1 else block, channel)
            low, high = float(samples.min()), float(samples.max())
            if not math.isfinite(high - low):
                raise InputError("the audio has NaN or infinite samples", name)
            if max(high, -low) > _FULL_SCALE:
                np.clip(samples, -1, 1, out=samples)  # lossy codecs overshoot
                clipped += _flat_peaks(samples, min(max(high, -low), 1.0))
            done, least, most = done + len(samples), min(least, low), max(most, high)
            if done == count and least == most:
                break
            yield samples, rate

        if not done:
            damaged = sound.damaged or 0 < count < _UNKNOWN_FRAMES // 2
            cause = "the audio is damaged or cut short" if damaged else "the audio is empty"
            raise InputError(f"{cause}: it has no samples", name)
        if least == most:
            cause = f"the audio is silent: every sample is {'zero' if most == 0 else 'the same'}"
            mixed = sound.channels > 1 and channel is None
            raise InputError(cause + (" in the mean of its channels; try channel=0" * mixed), name)
        # An MP3's length is only an estimate, and a streamed file has none.
        short = count - done > (0.1 * count if sound.format == "MP3" else 0)
        if sound.damaged or (short and count < _UNKNOWN_FRAMES // 2):
            _log.warning("%s: truncated or damaged: using the first %.2f s", name, done / rate)
        if clipped > _CLIPPED_SHARE * done:
            share = 100 * clipped / done
            _log.warning("%s: clipped: %.1f%% of the samples are at full scale", name, share)


def read_audio(utterance: Utterance, reading: Reading) -> tuple[np.ndarray, int]:
    """All the samples at once, and their rate."""
    blocks = list(audio_blocks(utterance, reading))
    if len(blocks) == 1:
        return blocks[0]
    return np.concatenate([samples for samples, _ in blocks]), blocks[0][1]


def is_clipped(samples: np.ndarray) -> bool:
    """Whether these samples are clipped as much as `audio_blocks` warns of."""
    peak = max(float(samples.max()), -float(samples.min()))
    return peak > _FULL_SCALE and _flat_peaks(samples, peak) > _CLIPPED_SHARE * len(samples)


def sample_rate(utterance: Utterance, reading: Reading) -> int:
    """The rate in Hz, from the header alone."""
    with open_sound(utterance, reading) as sound:
        return _checked_rate(sound, utterance.source)


def channel_count(utterance: Utterance, reading: Reading) -> int:
    """How many channels the recording has, from the header alone."""
    with open_sound(utterance, reading) as sound:
        return int(sound.channels)


def content_hash(utterance: Utterance, reading: Reading) -> str:
    """A digest of the source's bytes, the span and the channel; names and dates play no part."""
    if utterance.has_features:
        features = read_features(utterance)
        return hashlib.sha256(repr(features.shape).encode() + features.tobytes()).hexdigest()
    with source_file(utterance, reading) as path, open_regular(path) as file:
        if utterance.start or utterance.end is not None:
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


def _file_digest(file: io.FileIO) -> str:
    """`hashlib.file_digest` clears a buffer for each file, which costs more than a short one."""
    digest = hashlib.sha256()
    while chunk := file.read(1 << 16):
        digest.update(chunk)
    return digest.hexdigest()


def _checked_rate(sound: Sound, name: str) -> int:
    rate = int(sound.samplerate)
    if not MIN_RATE <= rate <= MAX_RATE:
        raise InputError(f"a rate of {rate} Hz is outside {MIN_RATE} to {MAX_RATE} Hz", name)
    return rate


def _chosen_channel(utterance: Utterance, reading: Reading, channels: int) -> int | None:
    if reading.channel is not None:
        channel, named = reading.channel, f"channel={reading.channel}"
    elif channels == 1 and utterance.channel == 1:
        return 0  # one side of a call, which has a file to itself
    else:
        channel, named = utterance.channel, f"the utterance is on channel {utterance.channel}"
    if channel is not None and channel >= channels:
        cause = f"{named}, but the audio has {channels} (counted from 0)"
        raise InputError(cause, utterance.source)
    return channel


def _span(utterance: Utterance, sound: Sound) -> tuple[int, int]:
    """The first frame and the number of frames to read."""
    start, end, rate = utterance.start, utterance.end, sound.samplerate
    if cause := span_problem(start, end):
        raise InputError(cause, utterance.source)
    length = sound.frames / rate
    if start and start >= length:
        cause = f"the segment starts at {start:g} s, but the recording ends at {length:.2f} s"
        raise InputError(cause, utterance.source)
    if end is not None and end > length + _OVERSHOOT:
        message = "%s: the segment ends at %g s, but its recording at %.2f s; using what there is"
        _log.warning(message, utterance.id, end, length)
    last = sound.frames if end is None or end >= length else round(end * rate)
    first = round(start * rate)
    return first, last - first


def _blocks(sound: Sound, first: int, count: int, step: int, name: str) -> Iterator[np.ndarray]:
    # An MP3 frame borrows bits from those before it, so decoding has to start earlier.
    run_in = min(first, sound.samplerate // 2) if sound.format == "MP3" else 0
    try:
        if sound.tell() != first:
            sound.seek(first - run_in)
            sound.take(run_in)
    except soundfile.LibsndfileError:
        cause = f"cannot seek to {first / sound.samplerate:g} s: the audio is damaged or cut short"
        raise InputError(cause, name) from None
    while count > 0 and len(block := sound.take(min(step, count))):
        count -= len(block)
        yield block


def _float_gain(blocks: Iterator[np.ndarray], name: str) -> float:
    """What brings float samples within ±1; some programs store them on the 16-bit scale."""
    peak = 0.0
    for block in blocks:
        if not math.isfinite(largest := float(np.abs(block).max())):
            raise InputError("the audio has NaN or infinite samples", name)
        peak = max(peak, largest)
    if peak <= 1:
        return 1.0
    return 1 / 32768 if 16 < peak <= 32768 else 1 / peak


def _one_channel(block: np.ndarray, channel: int | None) -> np.ndarray:
    if channel is not None or block.shape[1] == 1:
        return np.ascontiguousarray(block[:, channel or 0])
    # Adding columns is many times faster than a mean over the short, contiguous axis.
    return functools.reduce(np.add, block.T) / np.float32(block.shape[1])


def _flat_peaks(samples: np.ndarray, peak: float) -> int:
    """How many samples sit at full scale right after another one, as a loud sine's do not."""
    top = np.abs(samples) >= peak - 1 / 16384
    return int(np.count_nonzero(top[1:] & top[:-1]))
