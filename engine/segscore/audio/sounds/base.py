"""What every decoder gives, and the stretch of a file that it is given."""

import io
import os
from typing import Any, NamedTuple

import numpy as np

from segscore.errors import InputError

MIN_RATE, MAX_RATE = 1_000, 768_000


class Sound:
    """A recording that is open for decoding. A frame is one sample of each channel."""

    format: str  # in words, for the account
    rate: int
    channels: int
    frames: int | None = None  # None: only decoding will tell
    declared: float | None = None  # seconds, as its header has them
    floats = False  # the samples may be on any scale
    cut = False  # the file ends before its stream does
    damaged = False  # something could not be decoded
    gaps = 0.0  # seconds of silence that stand for missing sound

    def seek(self, frame: int) -> int:
        """Go to `frame`, or to the end if that comes first, and say which was reached."""
        raise NotImplementedError

    def take(self, frames: int) -> np.ndarray:
        """The next frames, [frames, channels] float32; fewer only at the end."""
        raise NotImplementedError

    def close(self) -> None:
        """The file itself stays open."""


class Samples(Sound):
    """Frames that are in memory already."""

    def __init__(self, samples: np.ndarray, rate: int, format: str) -> None:
        self._samples, self._position = samples, 0
        self.format, self.rate, self.declared = format, rate, len(samples) / checked_rate(rate)
        self.frames, self.channels = samples.shape

    def seek(self, frame: int) -> int:
        self._position = min(frame, len(self._samples))
        return self._position

    def take(self, frames: int) -> np.ndarray:
        block = self._samples[self._position : self._position + frames]
        self._position += len(block)
        return block


class Stream(NamedTuple):
    """The bytes of one stream. A file has several if others were joined to it."""

    start: int
    end: int
    demuxer: str | None = None  # FFmpeg's, if libsndfile would stop early
    missing: int = 0  # bytes that its header promises and the file lacks
    cut: bool = False
    damaged: bool = False


class Window(io.RawIOBase):
    """A stream's bytes, as a file of their own."""

    def __init__(self, file: io.FileIO, start: int, end: int) -> None:
        self._file, self._start, self._size, self._position = file, start, end - start, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        # Called from C, which cannot receive an exception.
        self._position = min(max((0, self._position, self._size)[whence] + offset, 0), self._size)
        return self._position

    def readinto(self, buffer: Any) -> int:
        self._file.seek(self._start + self._position)
        count = self._file.readinto(memoryview(buffer)[: self._size - self._position]) or 0
        self._position += count
        return count


def read_at(file: io.FileIO | io.BufferedReader, position: int, count: int) -> bytes:
    file.seek(position)
    return file.read(count)


def places(magic: bytes, data: bytes) -> list[int]:
    """Where four bytes occur. `bytes.find` would cost a fifth of the time of decoding a FLAC."""
    pairs = np.frombuffer(data, "<u2", len(data) // 2)
    near = pairs == magic[0] + 256 * magic[1]
    near |= pairs == magic[1] + 256 * magic[2]
    found = (data.find(magic, max(2 * at - 1, 0), 2 * at + 4) for at in near.nonzero()[0].tolist())
    return [at for at in found if at >= 0]


def checked_rate(rate: int) -> int:
    if not MIN_RATE <= rate <= MAX_RATE:
        raise InputError(f"a rate of {rate} Hz is outside {MIN_RATE} to {MAX_RATE} Hz")
    return rate


def with_channels(block: np.ndarray, channels: int) -> np.ndarray:
    """Where the number of channels changes part of the way through, each gets the mean."""
    if block.shape[1] == channels:
        return block
    return np.repeat(block.mean(axis=1, keepdims=True), channels, axis=1)
