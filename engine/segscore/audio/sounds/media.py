"""Decoding by FFmpeg, through PyAV: M4A, MP4, WebM, videos, and streams of no stated length.

FFmpeg drops the samples that an encoder put before the sound, where the file says how many. Time
counts from the first sound or picture, as in a player, and a gap between time stamps is silence.

A playlist or a reference movie names other files and addresses. FFmpeg is given the bytes and not
the name, and is allowed only the containers below, no protocol, and no decoder of pictures.
"""

import contextlib
import functools
import io
import itertools
from collections.abc import Iterator
from typing import Any

import av
import numpy as np

from segscore.audio.sounds.base import Sound, Stream, Window, checked_rate, with_channels
from segscore.errors import InputError

MAX_GAP_SECONDS = 3600  # in all, since a few bytes can claim any gap
_TIMED = ("mov", "matroska")  # they state a length, and their time stamps are a player's
_COUNTED = ("mp3", "aac", "flac", "wav")  # their time stamps count samples
_OTHERS = ("ogg", "asf", "avi", "flv", "mpeg", "mpegts", "amr", "ac3", "eac3", "caf", "aiff", "wv")
_NAMES = {"mov": "MP4", "matroska": "Matroska or WebM", "mpegts": "MPEG-TS", "asf": "ASF"}
_LEAST_GAP = 0.1  # seconds; live recorders' time stamps wander by less
_LEAST_JUMP = 10.0  # outside `_TIMED`, such a gap is a clock that was set anew
_RUN_IN = 1.0  # a decoder needs the frames before the one that is wanted
_SLACK = 0.25  # between a whole stream and its declared length


class Unreadable(InputError):
    """FFmpeg does not know the format, or may not read it."""


class Media(Sound):
    def __init__(self, file: io.FileIO, stream: Stream, name: str, rate: int | None = None) -> None:
        """With `rate`, it is resampled. Only the extension of `name` is used."""
        self._file, self._stream, self._mp3 = file, stream, name.lower().endswith(".mp3")
        self._container: Any = None
        self._spoilt = False  # a packet was lost since the last frame
        try:
            first = self._open()
            self.rate = checked_rate(rate or first.sample_rate)
        except InputError:
            self.close()
            raise
        container: Any = self._container
        track = self._track
        self.channels, self.tracks = first.layout.nb_channels, len(container.streams.audio)
        codec = track.codec_context.codec.canonical_name
        self.floats = codec.startswith("pcm_f")
        kind = _NAMES.get(self._demuxer, self._demuxer.upper())
        self.format = kind if kind == codec.upper() else f"{kind}, {codec.upper()}"
        pictures = [
            float(each.start_time * each.time_base)
            for each in container.streams.video
            if each.start_time is not None and not each.disposition & each.disposition.attached_pic
        ]
        self._origin = min([first.time or 0.0, *pictures])
        self.declared = self._declared() if self._demuxer in _TIMED else None
        self._restart(0)

    def _open(self) -> Any:
        """Start from the file's first byte, and give the first frame without using it up."""
        self.close()
        window: Any = Window(self._file, self._stream.start, self._stream.end)
        window.name = "sound.mp3" if self._mp3 else "sound"  # one with junk first needs the hint
        try:
            self._container = container = av.open(
                window,
                "r",
                self._stream.demuxer,
                container_options=_restrictions(),
                metadata_errors="ignore",
            )
        except (av.FFmpegError, ValueError) as error:
            raise Unreadable(getattr(error, "strerror", None) or str(error)) from None
        self._demuxer = container.format.name.partition(",")[0]
        if not (tracks := container.streams.audio):
            raise InputError("the file has no sound track")
        self._track = next((t for t in tracks if t.disposition & t.disposition.default), tracks[0])
        if self._track.codec_context is None:
            raise InputError("the sound is in a coding that cannot be decoded")
        self._track.codec_context.thread_count = 1
        if (first := self._peek()) is None:
            raise InputError("the audio is damaged or cut short: it has no samples")
        return first

    def _peek(self) -> Any:
        frames = self._decoded()
        first = next(frames, None)
        self._frames = itertools.chain([first] if first else [], frames)
        return first

    def _declared(self) -> float | None:
        track, container = self._track, self._container
        if track.duration:
            return (
                float(((track.start_time or 0) + track.duration) * track.time_base) - self._origin
            )
        if container.duration and len(container.streams) == 1:
            return container.duration / av.time_base - self._origin
        with contextlib.suppress(ValueError):  # Matroska's own length is that of its longest track
            hours, minutes, seconds = map(float, track.metadata.get("DURATION", "").split(":"))
            return 3600 * hours + 60 * minutes + seconds - self._origin
        return None

    def _decoded(self) -> Iterator[Any]:
        try:
            for packet in self._container.demux(self._track):
                try:
                    yield from packet.decode()
                except av.FFmpegError:
                    self._spoilt = True
        except (av.FFmpegError, IndexError):  # PyAV's, for a track that begins late
            self.cut = True

    def _restart(self, position: int) -> None:
        self._position, self._held = position, np.empty((0, self.channels), np.float32)
        self._blocks, self._spoilt = self._unpadded(self._on_time(position), position), False

    def _unpadded(self, blocks: Iterator[np.ndarray], position: int) -> Iterator[np.ndarray]:
        """An encoder fills its last frame. What of it passes an MP4's exact length is not sound."""
        exact = self.declared and self._demuxer == "mov"
        end = round((self.declared or 0) * self.rate)
        padding: list[np.ndarray] = []
        for block in blocks:
            yield from padding  # more came, so the length was false
            kept = end - position if exact and 0 < end - position < len(block) else len(block)
            position, padding = position + len(block), [block[kept:]] * (kept < len(block))
            yield block[:kept]

    def _on_time(self, position: int) -> Iterator[np.ndarray]:
        """The frames from `position` on, at one rate, with silence in their gaps."""
        origin, silence, form, converter = self._origin, 0.0, None, None
        for frame in self._frames:
            late = 0.0 if frame.time is None else frame.time - origin - position / self.rate
            if self._demuxer not in _TIMED and not -_LEAST_GAP < late < _LEAST_JUMP:
                origin += late
            elif late > (0.002 if self._spoilt else _LEAST_GAP):
                if (silence := silence + late) > MAX_GAP_SECONDS:
                    raise InputError(
                        f"its time stamps leave over {MAX_GAP_SECONDS} s without sound"
                    )
                gap = round(late * self.rate)
                for done in range(0, gap, self.rate):
                    yield np.zeros((min(self.rate, gap - done), self.channels), np.float32)
                self.gaps += late if position else 0
                position += gap
            self.damaged, self._spoilt = self.damaged or self._spoilt, False
            blocks = []
            if form != (form := (frame.format.name, frame.layout.name, frame.sample_rate)):
                checked_rate(frame.sample_rate)
                blocks = self._converted(converter, None)
                converter = av.AudioResampler("flt", rate=self.rate)
            frame.pts = None
            for block in blocks + self._converted(converter, frame):
                position += len(block)
                yield block
        for block in self._converted(converter, None):
            position += len(block)
            yield block
        self.cut = self.cut or position / self.rate < (self.declared or 0) - _SLACK

    def _converted(self, converter: Any, frame: Any) -> list[np.ndarray]:
        try:
            frames = converter.resample(frame) if converter else ()
        except (av.FFmpegError, ValueError) as error:
            raise InputError(f"the audio is damaged: {error}") from None
        blocks = (each.to_ndarray().reshape(each.samples, -1) for each in frames if each)
        return [with_channels(block, self.channels) for block in blocks]

    def seek(self, frame: int) -> int:
        far = not 0 <= frame - self._position <= 3 * _RUN_IN * self.rate
        if far and not self._jump(frame):
            self._open()
            self._restart(0)
        while self._position < frame and len(self.take(min(frame - self._position, self.rate))):
            pass
        return self._position

    def _jump(self, frame: int) -> bool:
        """Go to a little before `frame` by time stamps, if they can be trusted."""
        if self._demuxer not in _TIMED + _COUNTED or frame < 2 * _RUN_IN * self.rate:
            return False
        stamp = int((self._origin + frame / self.rate - _RUN_IN) / self._track.time_base)
        try:
            self._container.seek(stamp, stream=self._track)
        except (av.FFmpegError, OverflowError):
            return False
        if (first := self._peek()) is None or first.time is None:
            return False
        self._restart(round((first.time - self._origin) * self.rate))
        return 0 <= self._position <= frame - _RUN_IN * self.rate / 2

    def take(self, frames: int) -> np.ndarray:
        blocks, count = [self._held], len(self._held)
        while count < frames and (block := next(self._blocks, None)) is not None:
            blocks.append(block)
            count += len(block)
        whole = np.concatenate(blocks)
        self._held, self._position = whole[frames:], self._position + min(count, frames)
        return whole[:frames]

    def close(self) -> None:
        if self._container:
            self._container.close()
            self._container = None


@functools.cache
def _restrictions() -> dict[str, str]:
    decoders = []
    for name in av.codecs_available:
        with contextlib.suppress(ValueError):  # it only encodes
            decoders += [name] * (av.Codec(name, "r").type == "audio")
    return {
        "format_whitelist": ",".join(_TIMED + _COUNTED + _OTHERS),
        "protocol_whitelist": "none",
        "codec_whitelist": ",".join(decoders),
    }
