"""Decoding by libsndfile: WAV, FLAC, Ogg, SPHERE, AIFF, and MP3 with a true count of frames.

libsndfile stops at damage, and at the length that a header gives. FFmpeg takes over from there.
"""

import io
import os
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import soundfile

from segscore.audio.sounds import Sound, check_rate, is_more_audio, match_channels
from segscore.audio.streams import LEAST_MISSING, UNKNOWN_SIZE, Stream, Window, read_at

_SHARES_DESCRIPTORS = os.name == "posix"  # on Windows, each C runtime has its own
_UNKNOWN_FRAMES = 1 << 61  # libsndfile reports the largest count for a stream without one
_WIDTHS = {"PCM_16": 2, "PCM_24": 3, "PCM_32": 4, "FLOAT": 4, "DOUBLE": 8}
_WIDTHS |= dict.fromkeys(("PCM_S8", "PCM_U8", "ULAW", "ALAW"), 1)
_BYTE_ORDERS = dict.fromkeys(("WAV", "WAVEX", "RF64", "W64"), "LITTLE")
_BYTE_ORDERS |= dict.fromkeys(("AIFF", "AU", "CAF"), "BIG")
_NAMES = {"NIST": "SPHERE", "WAVEX": "WAV", "OGG": "Ogg"}
# For each count of channels, where Ogg keeps those of WAV's order, which every other format gives.
_OGG_ORDERS = {
    3: [0, 2, 1],
    5: [0, 2, 1, 3, 4],
    6: [0, 2, 1, 5, 3, 4],
    7: [0, 2, 1, 6, 5, 3, 4],
    8: [0, 2, 1, 7, 5, 6, 3, 4],
}
_UNPLACED_OPUS = re.compile(rb"(?s)OpusHead.{10}[^\x01]")  # its channels are not loudspeakers
_MISCOUNTED_FRAMES = 2304  # encoders of MP3 disagree on their count by a block or two
_UNREAD_BYTES = {"FLAC": 128, "MP3": 4096, "OGG": 4096}  # what tags and padding may leave unread


class _ForwardFile(soundfile.SoundFile):
    def seekable(self) -> bool:
        # Otherwise soundfile seeks after every read, which makes FLAC decode frames again and
        # restarts an MP3 decoder without its bit reservoir. An explicit `seek` still works.
        return False


class SndfileSound(Sound):
    """A stream that libsndfile knows. For any other, the constructor raises `LibsndfileError`."""

    def __init__(
        self, file: io.FileIO, stream: Stream, alone: bool, open_ffmpeg: Callable[[int], Sound]
    ) -> None:
        """`alone` says that the file has nothing else. `open_ffmpeg` is given a rate."""
        self._file = file
        self._stream = stream
        self._open_ffmpeg = open_ffmpeg
        self._ffmpeg: Sound | None = None
        self._position = 0
        head = read_at(file, stream.start, 64)
        file.seek(0)
        alone &= _SHARES_DESCRIPTORS
        # A descriptor is the faster. libsndfile closes it when it fails, whatever it is told.
        source: Any = os.dup(file.fileno()) if alone else Window(file, stream.start, stream.end)
        self._decoder = decoder = _ForwardFile(source)
        self._kind = kind = decoder.format
        self._coding = coding = decoder.subtype
        self.rate = check_rate(decoder.samplerate)
        self.channels = decoder.channels
        is_placed = kind == "OGG" and not _UNPLACED_OPUS.search(head)
        self._order = _OGG_ORDERS.get(self.channels) if is_placed else None
        self.frames = decoder.frames
        self.floats = coding in ("FLOAT", "DOUBLE")
        width = f"{coding[4:].lstrip('SU')}-bit" if coding[:4] == "PCM_" else coding.capitalize()
        self.format = "MP3" if kind == "MP3" else f"{_NAMES.get(kind, kind)}, {width}"
        missing = _count_missing_bytes(decoder) if kind[:3] == "WAV" else stream.missing
        self.cut = missing > 0
        if self.frames < _UNKNOWN_FRAMES and not (self.cut and kind == "OGG"):
            self.declared = self.frames / self.rate
        self.seeks_freely = (kind == "NIST" or kind in _BYTE_ORDERS) and coding in _WIDTHS
        if self.seeks_freely:
            self.declared = (self.declared or 0) + missing / self._frame_bytes() / self.rate
        if self.seeks_freely and kind != "NIST":
            self._read_past_header(file.tell() if alone else stream.start + source.tell())

    def _frame_bytes(self) -> int:
        return self.channels * _WIDTHS[self._coding]

    def _read_past_header(self, offset: int) -> None:
        """If samples follow those that the header counts, read them all as raw ones."""
        old = self._decoder
        place = self._file.tell()
        if is_more_audio(self._file, offset + self.frames * self._frame_bytes(), self._stream.end):
            order = _BYTE_ORDERS[old.format] if old.endian == "FILE" else old.endian
            raw: Any = Window(self._file, offset, self._stream.end)
            self._decoder = _ForwardFile(
                raw, "r", self.rate, self.channels, self._coding, order, "RAW"
            )
            self.frames = self._decoder.frames
            self.declared = self.declared or None
            old.close()
        self._file.seek(place)

    def read(self, first: int, count: int) -> np.ndarray:
        if not self._ffmpeg:
            block = self._decode(first, count) if self.frames < _UNKNOWN_FRAMES else None
            if block is not None:
                return block[:, self._order] if self._order else block
            self._ffmpeg = self._open_ffmpeg(self.rate)
        block = self._ffmpeg.read(first, count)
        self.damaged |= self._ffmpeg.damaged
        self.uneven |= self._ffmpeg.uneven
        self.cut |= self._ffmpeg.cut
        return match_channels(block, self.channels)

    def _decode(self, first: int, count: int) -> np.ndarray | None:
        """The frames, or None if there are others than the header says."""
        # An MP3 frame borrows bits from those before it, so decoding has to start earlier. A read
        # beyond the end starts before the end, to see whether the stream does end there.
        start = min(first, max(self.frames - 1, 0))
        follows_on = start == self._position or first == self._position
        if follows_on:
            start = self._position
        elif self._kind == "MP3":
            start = max(start - self.rate // 2, 0)
        block = np.empty((min(first + count, self.frames) - start, self.channels), np.float32)
        try:
            if not follows_on:
                self._decoder.seek(start)
        except soundfile.LibsndfileError:
            return None
        try:
            done = self._decoder.buffer_read_into(block.data, "float32") if len(block) else 0
        except soundfile.LibsndfileError:
            self.damaged = True
            return None
        if done < len(block):
            # It passes over damage without an error, and so the blocks before may lack some sound.
            is_late = follows_on and first > 0 and len(block) - done > _MISCOUNTED_FRAMES
            self.damaged = is_late or "reports a hole" in self._decoder.extra_info
            return None
        self._position = start + done
        unread = self._stream.end - self._file.tell()
        if first + count > self.frames and unread > _UNREAD_BYTES.get(self._kind, unread):
            return None
        return block[first - start :]

    def count_frames(self) -> int:
        if self._kind in _UNREAD_BYTES:
            self.read(self.frames, 1)
        return self._ffmpeg.count_frames() if self._ffmpeg else self.frames

    def close(self) -> None:
        self._decoder.close()
        if self._ffmpeg:
            self._ffmpeg.close()


def _count_missing_bytes(wav: soundfile.SoundFile) -> int:
    """The bytes of samples that a WAV lacks. The size of the whole file is too often wrong."""
    sizes = re.search(r"^data : (\d+) \(should be (\d+)\)", wav.extra_info, re.MULTILINE)
    if not sizes or int(sizes[1]) >= UNKNOWN_SIZE:
        return 0
    missing = int(sizes[1]) - int(sizes[2])
    return missing if missing > LEAST_MISSING else 0
