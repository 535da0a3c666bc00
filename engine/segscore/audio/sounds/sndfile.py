"""Decoding by libsndfile: WAV, FLAC, Ogg, SPHERE, AIFF, and MP3 with a true count of frames."""

import io
import os
from typing import Any

import numpy as np
import soundfile

from segscore.audio.sounds.base import Sound, Stream, Window, checked_rate
from segscore.audio.sounds.wav import is_more_audio
from segscore.errors import InputError

_UNKNOWN_FRAMES = 1 << 61  # libsndfile reports the largest count for a stream without one
_WIDTHS = {"PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}
_WIDTHS |= dict.fromkeys(("PCM_S8", "PCM_U8", "ULAW", "ALAW"), 1)
_BYTE_ORDERS = dict.fromkeys(("WAV", "WAVEX", "RF64", "W64"), "LITTLE")
_BYTE_ORDERS |= dict.fromkeys(("AIFF", "AU", "CAF"), "BIG")
_NAMES = {"NIST": "SPHERE", "WAVEX": "WAV", "OGG": "Ogg"}


class _Forward(soundfile.SoundFile):
    def seekable(self) -> bool:
        # Otherwise soundfile seeks after every read, which makes FLAC decode frames again and
        # restarts an MP3 decoder without its bit reservoir. An explicit `seek` still works.
        return False


class Sndfile(Sound):
    """It keeps what it got before any damage. Raises `LibsndfileError` for an unknown format."""

    def __init__(self, file: io.FileIO, stream: Stream, alone: bool) -> None:
        """A stream that is `alone` in its file is read through a descriptor, which is faster."""
        file.seek(0)
        # libsndfile closes the descriptor when it fails, whatever it is told.
        source: Any = os.dup(file.fileno()) if alone else Window(file, stream.start, stream.end)
        self._decoder = decoder = _Forward(source)
        kind, coding = decoder.format, decoder.subtype
        self.rate, self.channels = decoder.samplerate, decoder.channels
        try:
            checked_rate(self.rate)
        except InputError:
            decoder.close()
            raise
        if decoder.frames < _UNKNOWN_FRAMES:
            self.frames, self.declared = decoder.frames, decoder.frames / self.rate
        if kind in _BYTE_ORDERS and coding in _WIDTHS:
            self._read_past_header(
                file, stream, file.tell() if alone else stream.start + source.tell()
            )
        self._position, self._run_in = 0, self.rate // 2 if kind == "MP3" else 0
        self.floats = coding in ("FLOAT", "DOUBLE")
        coding = f"{coding[4:].lstrip('SU')}-bit" if coding[:4] == "PCM_" else coding.capitalize()
        self.format = "MP3" if kind == "MP3" else f"{_NAMES.get(kind, kind)}, {coding}"

    def _read_past_header(self, file: io.FileIO, stream: Stream, offset: int) -> None:
        """If samples follow those that the header counts, read them all as raw ones."""
        old = self._decoder
        end = offset + old.frames * old.channels * _WIDTHS[old.subtype]
        if end + 10 > stream.end:
            return
        place = file.tell()
        if is_more_audio(file, end, stream.end):
            order = _BYTE_ORDERS[old.format] if old.endian == "FILE" else old.endian
            raw: Any = Window(file, offset, stream.end)
            self._decoder = _Forward(raw, "r", self.rate, old.channels, old.subtype, order, "RAW")
            self.frames, self.declared = self._decoder.frames, self.declared or None
            old.close()
        file.seek(place)

    def seek(self, frame: int) -> int:
        if self.frames is not None and frame >= self.frames:
            self._position = self.frames
        elif frame != self._position:
            # An MP3 frame borrows bits from those before it, so decoding has to start earlier.
            self._position = max(frame - self._run_in, 0)
            try:
                self._decoder.seek(self._position)
            except soundfile.LibsndfileError:
                cause = f"cannot seek to {frame / self.rate:g} s: the audio is damaged or cut short"
                raise InputError(cause) from None
            self.take(frame - self._position)
        return self._position

    def take(self, frames: int) -> np.ndarray:
        if self.frames is not None:
            frames = min(frames, self.frames - self._position)
        block = np.empty((frames, self.channels), np.float32)
        if frames:
            try:
                block = block[: self._decoder.buffer_read_into(block.data, "float32")]
            except soundfile.LibsndfileError:
                block = block[: self._decoded_before_error()]
                self.frames, self.cut = self._position + len(block), True
        self._position += len(block)
        if len(block) < frames and self.frames is not None:
            self.cut = True
        return block

    def _decoded_before_error(self) -> int:
        try:
            return max(self._decoder.tell() - self._position, 0)
        except soundfile.LibsndfileError:
            return 0

    def close(self) -> None:
        self._decoder.close()
