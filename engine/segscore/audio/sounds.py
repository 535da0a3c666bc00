"""What every decoder gives, and the two sounds that need no decoder."""

import io
import re
import struct

import numpy as np

from segscore.audio.streams import UNKNOWN_SIZE, Stream, read_at
from segscore.errors import InputError

MIN_RATE = 1_000
MAX_RATE = 768_000
_PCM16_HEADER = re.compile(rb"(?s)fmt ....\x01\0([\x01-\xff]\0....).{6}\x10\0.*?data")
_TAGS = (b"ID3", b"TAG", b"APETAGEX", b"list\x2f\x91", b"junk\xf3\xac")  # the last two are Wave64's


class Sound:
    """A recording that is open for decoding. A frame is one sample of each channel."""

    format: str  # in words, for the account
    rate: int
    channels: int
    frames: int  # as far as is known without decoding
    declared: float | None = None  # seconds, as its header has them
    floats = False  # the samples may be on any scale
    seeks_freely = False  # reading a frame again costs nothing
    cut = False  # the file ends before its stream does
    damaged = False  # some of what was read could not be decoded
    uneven = False  # what was read has a long gap or overlap between its time stamps

    def read(self, first: int, count: int) -> np.ndarray:
        """Decode [count, channels] float32 from frame `first` on; fewer only at the end."""
        raise NotImplementedError

    def count_frames(self) -> int:
        """Count the frames that are really there."""
        return self.frames

    def close(self) -> None:
        """Free the decoder. The file itself stays open."""


class MemorySound(Sound):
    """Samples that are in memory already, as [frames, channels] float32."""

    seeks_freely = True

    def __init__(self, samples: np.ndarray, rate: int, format: str, floats: bool = False) -> None:
        self._samples = samples
        self.format = format
        self.floats = floats
        self.rate = check_rate(rate)
        self.frames, self.channels = samples.shape
        self.declared = self.frames / rate

    def read(self, first: int, count: int) -> np.ndarray:
        return self._samples[first : first + count]


class Pcm16Sound(Sound):
    """The commonest WAV. Through libsndfile, a short file or segment takes half as long again."""

    format = "WAV, 16-bit"
    seeks_freely = True

    def __init__(self, file: io.FileIO, offset: int, size: int, channels: int, rate: int) -> None:
        self._file = file
        self._offset = offset
        self.channels = channels
        self.rate = check_rate(rate)
        self.frames = size // (2 * channels)

    def read(self, first: int, count: int) -> np.ndarray:
        width = 2 * self.channels
        block = np.empty((max(min(count, self.frames - first), 0), self.channels), "<i2")
        if len(block):
            self._file.seek(self._offset + width * first)
            block = block[: (self._file.readinto(block.data) or 0) // width]
        return np.multiply(block, np.float32(1 / 32768), dtype=np.float32)


def open_pcm16(file: io.FileIO, stream: Stream, head: bytes) -> Sound | None:
    """Open a 16-bit WAV whose header is true or gives no length. Any other gives None."""
    header = _PCM16_HEADER.match(head, head.find(b"fmt "))
    if not header or not head.startswith(b"RIFF") or head[8:12] != b"WAVE":
        return None
    offset = stream.start + header.end() + 4
    size = int.from_bytes(head[header.end() : header.end() + 4], "little")
    held = stream.end - offset
    if not size or held < 0 or held < size < UNKNOWN_SIZE:
        return None
    if is_more_audio(file, offset + size, stream.end):
        return None
    sound = Pcm16Sound(file, offset, min(size, held), *struct.unpack("<HI", header[1]))
    sound.declared = sound.frames / sound.rate if size <= held else None
    return sound


def is_more_audio(file: io.FileIO, position: int, end: int) -> bool:
    """Whether what follows the declared end of some samples is more of them, and not tags."""
    if end - position < 10:
        return False
    after = read_at(file, position, 9)
    for tail in (after, after[position % 2 :]):  # not every writer pads an odd chunk
        size = min(int.from_bytes(tail[4:8], "little"), int.from_bytes(tail[4:8], "big"))
        if tail.startswith(_TAGS) or (re.match(rb"\w[\w ]{3}", tail) and size <= end - position):
            return False
    return True


def check_rate(rate: int) -> int:
    """Return `rate`, or raise `InputError` if no recording has such a rate."""
    if not MIN_RATE <= rate <= MAX_RATE:
        raise InputError(f"a rate of {rate} Hz is outside {MIN_RATE} to {MAX_RATE} Hz")
    return rate


def match_channels(block: np.ndarray, channels: int) -> np.ndarray:
    """Where the number of channels changes part of the way through, give each the mean."""
    if block.shape[1] == channels:
        return block
    return np.repeat(block.mean(axis=1, keepdims=True), channels, axis=1)
