"""A few seconds of an utterance, to see and to hear."""

import dataclasses
import io
import logging
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import soundfile
from markupsafe import Markup

from segscore.audio.reading import read_samples
from segscore.corpora.calls import find_utterance
from segscore.corpora.digests import digest_corpus
from segscore.corpora.layouts import read_corpus
from segscore.corpora.transcribed import fail_empty_transcripts
from segscore.errors import InputError
from segscore.records.utterances import Utterance
from segscore.report.pictures import LOUDNESS, colour_values, embed_bytes, embed_image
from segscore.report.run_files import RunFolder
from segscore.runtime.claims import read_claim
from segscore.settings.runtime import Reading

logger = logging.getLogger(__name__)

_MAX_RATE = 16_000
_MP3_RATES = (8000, 11_025, 12_000, 16_000)
_COLUMNS = 900
_ROWS = 128
_WINDOW_SECONDS = 0.012  # short, so that it shows formants and sharp edges, not harmonics
_RANGE_DB = 60

Stretch = tuple[str, float, float]  # an utterance's id, and a start and an end in it


class Clip(NamedTuple):
    spectrogram: Markup
    sound: Markup
    top_hz: int


def find_clips(
    run: RunFolder,
    stretches: list[Stretch],
    reading: Reading,
    make: Callable[[np.ndarray, int], Clip] | None = None,
) -> dict[Stretch, Clip | str]:
    """Give each stretch its clip, or the reason why there is none.

    `make` turns samples and their rate into a clip; by default an exact one, with a spectrogram.
    """
    corpus = run.config.get("corpus")
    if not isinstance(corpus, str) or not stretches:
        return dict.fromkeys(stretches, "the run names no corpus")
    try:
        utterances = {utterance.id: utterance for utterance in read_corpus(corpus, reading)}
    except InputError as error:
        return dict.fromkeys(stretches, str(error))
    clips: dict[Stretch, Clip | str] = dict.fromkeys(stretches, f"it is no longer in {corpus}")
    for name, start, end in clips:
        try:
            if utterance := find_utterance(utterances, name):
                sound = _read_stretch(utterance, start, end, reading)
                clips[name, start, end] = (make or _make_clip)(*sound)
        except InputError as error:
            clips[name, start, end] = str(error)
    made = [stretch for stretch, clip in clips.items() if isinstance(clip, Clip)]
    if made and _has_changed(run, list(utterances.values()), reading):
        cause = "the corpus has changed since the job read it, or a part of it cannot be read"
        logger.warning("%s: %s, so the page has no clips", corpus, cause)
        return clips | dict.fromkeys(made, cause)
    return clips


def _has_changed(run: RunFolder, utterances: list[Utterance], reading: Reading) -> bool:
    """Compare the corpus with its digest in the run's claim. A temporary run has none."""
    digest = read_claim(run.path).job.get("contents of corpus")
    if run.command in ("align", "assess"):
        utterances = fail_empty_transcripts(utterances)
    return bool(digest) and digest != digest_corpus(utterances, reading, threads=0).digest


def _read_stretch(
    utterance: Utterance, start: float, end: float, reading: Reading
) -> tuple[np.ndarray, int]:
    if utterance.has_features:
        raise InputError("the corpus holds features, not audio")
    part = dataclasses.replace(utterance, start=utterance.start + start, end=utterance.start + end)
    samples, rate, _ = read_samples(part, reading)
    if len(samples) / rate < end - start - 0.1:
        raise InputError("the recording is shorter now than when the job read it", part.source)
    if rate > _MAX_RATE:
        # NumPy's FFT takes 4 to 30 ms a clip, and torchaudio 2 to 5 ms after an import of 150 ms.
        count = max(round(len(samples) * _MAX_RATE / rate), 2)
        samples = np.fft.irfft(np.fft.rfft(samples)[: count // 2 + 1], count)
        rate = _MAX_RATE
    return samples * (0.9 / max(np.abs(samples).max(), 1e-9)), rate


def make_small_clip(samples: np.ndarray, rate: int) -> Clip:
    """Make a clip that is compressed and has no picture, for a page that has thousands."""
    file = io.BytesIO()
    kind = "MP3" if rate in _MP3_RATES and "MP3" in soundfile.available_formats() else "FLAC"
    soundfile.write(file, samples, rate, format=kind)
    media_type = "audio/mpeg" if kind == "MP3" else "audio/flac"
    return Clip(Markup(), embed_bytes(file.getvalue(), media_type), rate // 2)


def _make_clip(samples: np.ndarray, rate: int) -> Clip:
    # FLAC plays in every browser, and has no encoder delay to shift the boundaries.
    file = io.BytesIO()
    soundfile.write(file, samples, rate, format="FLAC")
    picture = embed_image(colour_values(_draw_spectrogram(samples, rate), LOUDNESS), "jpeg")
    return Clip(picture, embed_bytes(file.getvalue(), "audio/flac"), rate // 2)


def _draw_spectrogram(samples: np.ndarray, rate: int) -> np.ndarray:
    """Give [rows, columns] from 0 to 1, highest frequency first; the columns tile the samples."""
    width = round(_WINDOW_SECONDS * rate)
    emphasised = np.append(samples[:1], samples[1:] - 0.95 * samples[:-1])
    centres = ((np.arange(_COLUMNS) + 0.5) * len(samples) / _COLUMNS).astype(int)
    frames = np.pad(emphasised, (width // 2, width))[centres[:, None] + np.arange(width)]
    power = np.abs(np.fft.rfft(frames * np.hanning(width), 2 * _ROWS)[:, 1:]) ** 2
    decibels = 10 * np.log10(power.T[::-1] + 1e-12)
    return np.clip(1 + (decibels - np.percentile(decibels, 99.9)) / _RANGE_DB, 0, 1)
