"""WAV headers, a fast path for 16-bit samples, and WAVs in Kaldi archives."""

import io
import re
import struct
from typing import NamedTuple

import numpy as np

from segscore.audio.sounds.base import Sound, Stream, checked_rate, read_at
from segscore.errors import InputError

UNKNOWN_SIZE = 0x7FFF0000  # streaming writers put this or more where the size belongs
_PCM, _EXTENSIBLE, _MPEG = 1, 0xFFFE, (0x50, 0x55)
_TAGS = (b"ID3", b"TAG", b"APETAGEX", b"list\x2f\x91", b"junk\xf3\xac")  # the last two are Wave64's


class WavHeader(NamedTuple):
    coding: int
    channels: int
    rate: int
    bits: int
    offset: int  # of the samples, in the file
    size: int  # of the samples, as claimed

    @property
    def is_mpeg(self) -> bool:
        return self.coding in _MPEG

    @property
    def is_pcm16(self) -> bool:
        return self.coding == _PCM and self.bits == 16 and 0 < self.channels <= 1024


def wav_header(file: io.FileIO | io.BufferedReader, start: int, head: bytes) -> WavHeader | None:
    """`head` has the first bytes from `start` on, which usually hold all that is needed."""
    if head[:4] != b"RIFF" or head[8:12] != b"WAVE":
        return None
    position, layout = 12, None
    for _ in range(64):
        chunk = head[position : position + 34]
        if len(chunk) < 34 and len(chunk := read_at(file, start + position, 34)) < 8:
            break
        size = int.from_bytes(chunk[4:8], "little")
        if chunk.startswith(b"fmt ") and len(chunk) >= 24:
            coding, channels, rate, _, _, bits = struct.unpack_from("<HHIIHH", chunk, 8)
            coding = int.from_bytes(chunk[32:], "little") if coding == _EXTENSIBLE else coding
            layout = coding, channels, rate, bits
        elif chunk.startswith(b"data") and layout:
            return WavHeader(*layout, start + position + 8, size)
        position += 8 + size + size % 2
    return None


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


class Pcm16(Sound):
    """The commonest WAV, read without libsndfile, whose opening costs more than a short file."""

    format = "WAV, 16-bit"

    def __init__(self, file: io.FileIO, header: WavHeader, end: int) -> None:
        self._file, self._offset, self._position = file, header.offset, 0
        self.rate, self.channels = checked_rate(header.rate), header.channels
        width, held = 2 * self.channels, max(end - header.offset, 0)
        streamed = not header.size or (header.size >= UNKNOWN_SIZE and header.size > held)
        whole = header.size > held or is_more_audio(file, header.offset + header.size, end)
        self.frames = self._count = (held if whole else header.size) // width
        self.declared = None if streamed else header.size // width / self.rate
        self.cut = not streamed and header.size // width > self._count

    def seek(self, frame: int) -> int:
        self._position = min(frame, self._count)
        return self._position

    def take(self, frames: int) -> np.ndarray:
        block = np.empty((min(frames, self._count - self._position), self.channels), "<i2")
        if len(block):
            self._file.seek(self._offset + 2 * self.channels * self._position)
            block = block[: (self._file.readinto(block.data) or 0) // (2 * self.channels)]
            self._position += len(block)
        return np.multiply(block, np.float32(1 / 32768), dtype=np.float32)


def archive_entry(file: io.FileIO, offset: int, size: int) -> Stream:
    """The recording at `archive:offset`: a WAV as Kaldi writes it, or any file as kaldiio does."""
    head = read_at(file, min(offset, size), 16)
    if head.startswith(b"RIFF"):
        start, end = offset, offset + 8 + int.from_bytes(head[4:8], "little")
    elif head.startswith(b"AUDIO") and len(head) == 16 and head[5] <= 8:
        start = offset + 6 + head[5]
        end = start + int.from_bytes(head[6 : 6 + head[5]], "little")
    elif head.startswith(b"\0B"):
        raise InputError("this archive holds features, not audio: list it in a feats.scp")
    else:
        raise InputError("no WAV starts at this offset of the archive")
    return Stream(start, min(end, size), missing=max(end - size, 0))
