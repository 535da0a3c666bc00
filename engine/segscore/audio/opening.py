"""Open a recording with the decoder that suits it, to be read to the end of its last stream."""

import functools
import io
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from typing import NamedTuple

import numpy as np
import soundfile

from segscore.audio.sndfile import SndfileSound
from segscore.audio.sounds import MemorySound, Sound, match_channels, open_pcm16
from segscore.audio.sources import find_archive_entry, open_regular, open_source, read_stamp
from segscore.audio.streams import (
    HEAD,
    ID3V1_BYTES,
    MPEG_FRAME,
    Stream,
    count_mp3_bytes,
    find_streams,
    read_at,
)
from segscore.errors import InputError
from segscore.formats.account import doubt
from segscore.records.utterances import Utterance
from segscore.settings.runtime import Reading

_LEAST_REMEMBERED = 1 << 20  # bytes; the streams of a smaller file are as soon found again
_KNOWN = (b"RIFF", b"fLaC", b"OggS", b"NIST_1A", b"FORM", b"\x1aE\xdf\xa3")
_PLAYLISTS = (b"#EXTM3U", b"ffconcat", b"[playlist]")


class _Request(NamedTuple):
    name: str  # of the recording, for messages
    track: int | None  # None means the default sound track


@contextmanager
def open_sound(utterance: Utterance, reading: Reading, *, whole: bool = False) -> Iterator[Sound]:
    """Open the utterance's recording. `whole` says that all of it will be read."""
    held = utterance.waveform
    if held and not utterance.problem:
        try:
            yield MemorySound(held.samples, held.rate, "samples in memory", floats=True)
        except InputError as error:
            raise InputError(error.cause, utterance.source) from None
        return
    with open_source(utterance, reading) as file:
        sound = _open_file(file, utterance, reading.track, whole)
        try:
            yield sound
        finally:
            sound.close()


def _open_file(file: io.FileIO, utterance: Utterance, track: int | None, whole: bool) -> Sound:
    request = _Request(utterance.source, track)
    size = os.fstat(file.fileno()).st_size
    if not size:
        raise InputError("the audio file is empty")
    if utterance.kind == "archive":
        return _open_stream(file, request, find_archive_entry(file, utterance.source))
    head = b"" if track else file.read(HEAD)  # the fast paths know only a first track
    if head.startswith(b"RIFF") and int.from_bytes(head[4:8], "little") + 8 == size:
        stream = Stream(0, size)
        return open_pcm16(file, stream, head) or _open_stream(file, request, stream, alone=True)
    if whole and head.startswith(b"fLaC"):
        from segscore.audio.flac import decode_short_flac

        if decoded := decode_short_flac(file, size):
            return decoded
    if size < _LEAST_REMEMBERED:
        parts = _find_parts(file, request, size)
    else:
        parts = _remember_parts(file.name, request, size, read_stamp(file))
    if len(parts) > 1:
        return JoinedSound(file, request, parts)
    stream = parts[0].stream
    # libsndfile passes over an ID3 tag at either end of an MP3.
    is_mp3 = head.startswith(b"ID3") or MPEG_FRAME.match(head)
    tagged = bool(is_mp3) and read_at(file, stream.start, 1) == b"\xff"
    alone = size - stream.end <= ID3V1_BYTES if tagged else stream[:2] == (0, size)
    return _open_stream(file, request, stream, alone)


def _open_stream(file: io.FileIO, request: _Request, stream: Stream, alone: bool = False) -> Sound:
    head = read_at(file, stream.start, HEAD)
    if re.match(rb"(?s)NIST_1A.*coding [^\n]*(shorten|wavpack|shortpack)", head):
        raise InputError("compressed SPHERE cannot be read: convert it with sph2pipe")
    if request.track:
        return _open_ffmpeg(file, request, stream)
    if pcm16 := open_pcm16(file, stream, head):
        return pcm16
    open_ffmpeg = functools.partial(_open_ffmpeg, file, request, stream)
    size = stream.end - stream.start
    is_mpeg_in_wav = head.startswith(b"RIFF") and re.search(rb"(?s)fmt ....[\x50\x55]\0", head)
    has_true_count = abs(count_mp3_bytes(head) - size) < size / 100
    if is_mpeg_in_wav or (MPEG_FRAME.match(head) and not has_true_count):
        return open_ffmpeg()  # libsndfile would guess the length
    try:
        return SndfileSound(file, stream, alone, open_ffmpeg)
    except soundfile.LibsndfileError:
        return open_ffmpeg()


def _open_ffmpeg(
    file: io.FileIO, request: _Request, stream: Stream, rate: int | None = None
) -> Sound:
    from segscore.audio.ffmpeg import FFmpegSound, UnknownFormatError  # FFmpeg is slow to load

    try:
        sound = FFmpegSound(file, stream, request.name, request.track, rate)
    except UnknownFormatError as error:
        raise InputError(_explain_refusal(read_at(file, stream.start, HEAD), error.cause)) from None
    if len(sound.tracks) > 1 and request.track is None:
        tracks = (f"{n} ({own})" if own else str(n) for n, own in enumerate(sound.tracks))
        used = f"of its sound tracks {', '.join(tracks)}, only {sound.track} is used"
        doubt(request.name, f"{used}. track= chooses another")
    return sound


def _explain_refusal(head: bytes, cause: str) -> str:
    if head.startswith(b"version https://git-lfs"):
        return "this is a Git LFS pointer, not the audio: run git lfs pull"
    if head.startswith(_PLAYLISTS):
        return "this is a playlist, and the files that it names are never opened"
    if head.startswith(_KNOWN) or head[4:8] == b"ftyp":
        return f"the audio file is damaged or cut short: {cause}"
    return "not readable as WAV, FLAC, MP3, Ogg, SPHERE, AIFF, MP4, WebM or other audio"


class _Part(NamedTuple):
    """A stream of a joined file, and what opening it showed. `rate` is 0 if that failed."""

    stream: Stream
    format: str = ""
    rate: int = 0
    channels: int = 0
    frames: int = 0
    floats: bool = False
    cut: bool = False


def _find_parts(file: io.FileIO, request: _Request, size: int) -> list[_Part]:
    streams = find_streams(file, size)
    if len(streams) == 1:
        return [_Part(streams[0])]
    parts = []
    errors = []
    for stream in streams:
        try:
            with closing(_open_stream(file, request, stream)) as sound:
                facts = sound.format, sound.rate, sound.channels, sound.count_frames()
                parts.append(_Part(stream, *facts, sound.floats, sound.cut))
        except InputError as error:
            parts.append(_Part(stream))
            errors.append(error)
    if len(errors) == len(parts):
        raise errors[0]
    return parts


@functools.lru_cache(maxsize=1024)
def _remember_parts(path: str, request: _Request, size: int, stamp: object) -> list[_Part]:
    """Search a long recording once for all its segments. `stamp` only keys the cache."""
    with open_regular(path) as file:
        return _find_parts(file, request, size)


class JoinedSound(Sound):
    """Streams one after another, at the highest rate and with the most channels that any has."""

    def __init__(self, file: io.FileIO, request: _Request, parts: Sequence[_Part]) -> None:
        self._file = file
        self._request = request
        self._parts = [part for part in parts if part.rate]
        self._open: tuple[_Part, Sound] | None = None
        formats = dict.fromkeys(part.format for part in self._parts)
        self.format = f"joined streams of {' and '.join(formats)}"
        self.rate = max(part.rate for part in parts)
        self.channels = max(part.channels for part in parts)
        self.floats = any(part.floats for part in parts)
        self.damaged = len(self._parts) < len(parts)
        self._lengths = [part.frames * self.rate // part.rate for part in self._parts]
        self.frames = sum(self._lengths)

    def read(self, first: int, count: int) -> np.ndarray:
        blocks = [np.empty((0, self.channels), np.float32)]
        for part, length in zip(self._parts, self._lengths, strict=True):
            wanted = min(first + count, length) - max(first, 0)
            if wanted > 0:
                sound = self._open_part(part)
                block = match_channels(sound.read(max(first, 0), wanted), self.channels)
                blocks.append(np.pad(block, ((0, wanted - len(block)), (0, 0))))
                self.damaged |= sound.damaged or (part.cut and first + count > length)
                self.uneven |= sound.uneven
            first -= length
        return np.concatenate(blocks)

    def _open_part(self, part: _Part) -> Sound:
        if not self._open or self._open[0] is not part:
            self.close()
            if part.rate == self.rate:
                self._open = part, _open_stream(self._file, self._request, part.stream)
            else:
                self._open = part, _open_ffmpeg(self._file, self._request, part.stream, self.rate)
        return self._open[1]

    def close(self) -> None:
        if self._open:
            self._open[1].close()
            self._open = None
