"""Decoding by FFmpeg, through PyAV: M4A, MP4, WebM, videos, and streams that libsndfile fails on.

Times are a player's. They count from the file's first sound or picture, without the samples that
an encoder put first. A gap between time stamps is silence, and of an overlap the later part is cut.

A playlist or a reference movie names other files and addresses. FFmpeg is given the bytes and not
the name, and is allowed only the containers below, no protocol, and no decoder of pictures.
"""

import collections
import contextlib
import functools
import io
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import av
import numpy as np

from segscore.audio.sounds import Sound, check_rate, match_channels
from segscore.audio.streams import HEAD, MPEG_FRAME, Stream, Window, count_mp3_bytes, read_at
from segscore.errors import InputError

MAX_GAP_SECONDS = 3600  # in all, since a few bytes can claim any gap
_STAMPED = ("mov", "matroska", "ogg", "asf", "avi", "flv", "mpeg", "mpegts", "flac", "wv")
_COUNTED = ("mp3", "aac", "wav", "amr", "ac3", "eac3", "caf", "aiff")  # they store no time stamps
_MEASURED = ("mov", "matroska", "flac", "wv")  # FFmpeg does not guess their length
_SEEKABLE = ("mov", "matroska", "mp3", "aac", "flac", "wav")  # to the very sample
_RESTARTING = ("ogg", "mpeg", "mpegts")  # a broadcast may set their clock anew
_NAMES = {"mov": "MP4", "matroska": "Matroska or WebM", "mpegts": "MPEG-TS", "asf": "ASF"}

# In seconds:
_ROUNDING = 0.002  # many containers store whole milliseconds
_LOOK_AHEAD = 0.5  # live recorders' stamps wander, so a shift counts only if it lasts this long
_RESTART_BACK = 0.1  # a stamp this far before the last one is from a new clock, as in FFmpeg
_RESTART_AHEAD = 10.0  # and so is one this far ahead, in `_RESTARTING`
_RUN_IN = 1.0  # a decoder needs the frames before the one that is wanted
_SLACK = 0.25  # between a whole stream and its declared length

_TS_PACKET_BYTES = (188, 192, 204)
_MOST_FRAMING = 300  # bytes between two packets of Ogg or Matroska


class UnknownFormatError(InputError):
    """FFmpeg does not know the format, or may not read it."""


class _Piece(NamedTuple):
    """What one packet decodes to."""

    samples: np.ndarray  # [frames, channels]
    lead: float  # seconds by which its stamp is ahead of a count of the samples before it


class FFmpegSound(Sound):
    """One sound track of a stream."""

    _container: Any = None

    def __init__(
        self, file: io.FileIO, stream: Stream, name: str, track: int | None, rate: int | None
    ) -> None:
        """Open a stream.

        Args:
            file: The file that holds it.
            stream: Its bytes in that file.
            name: The file's name, of which only the extension is used.
            track: Which sound track to read, from 0. None means the default one.
            rate: A rate to resample the sound to, if any.
        """
        self._wanted = track
        head = read_at(file, stream.start, HEAD)
        window: Any = Window(file, stream.start, stream.end)
        # An MP3 that is very short, or has junk first, is known only by this hint.
        is_mp3 = name.lower().endswith(".mp3") or MPEG_FRAME.match(head)
        window.name = "sound.mp3" if is_mp3 else "sound"
        self._window = window
        self.cut = stream.missing > 0
        first = self._open()
        self.rate = check_rate(rate or first.sample_rate)
        self.channels = first.layout.nb_channels
        self.tracks = [each.language for each in self._container.streams.audio]
        self.track = self._container.streams.audio.index(self._track)
        codec = self._track.codec_context.codec.canonical_name
        self.floats = codec.startswith("pcm_f")
        kind = _NAMES.get(self._demuxer, self._demuxer.upper())
        self.format = kind if kind == codec.upper() else f"{kind}, {codec.upper()}"
        self._origin = min(self._find_starts(first.time or 0.0))
        size = stream.end - stream.start
        if self._demuxer in _MEASURED or size <= 1.05 * count_mp3_bytes(head):
            self.declared = self._find_declared_seconds()
        if self._demuxer == "mpegts":
            self.cut = all(size % packet for packet in _TS_PACKET_BYTES)
        self._start_at(0)

    def _open(self) -> Any:
        """Start from the stream's first byte, and give the first frame without using it up."""
        self.close()
        self._window.seek(0)
        try:
            self._container = av.open(
                self._window, container_options=_list_restrictions(), metadata_errors="ignore"
            )
        except (av.FFmpegError, ValueError) as error:
            raise UnknownFormatError(getattr(error, "strerror", None) or str(error)) from None
        self._demuxer = self._container.format.name.partition(",")[0]
        tracks = self._container.streams.audio
        if not tracks:
            raise InputError("the file has no sound track")
        if (self._wanted or 0) >= len(tracks):
            cause = f"track={self._wanted}, but the file has {len(tracks)} (counted from 0)"
            raise InputError(cause)
        default = next((t for t in tracks if t.disposition & t.disposition.default), tracks[0])
        self._track = default if self._wanted is None else tracks[self._wanted]
        if self._track.codec_context is None:
            raise InputError("the sound is in a coding that cannot be decoded")
        self._track.codec_context.thread_count = 1
        self._first_stamps: dict[int, float] = {}
        first = self._peek()
        if first is None:
            raise InputError("the audio is damaged or cut short: it has no samples")
        return first

    def _peek(self) -> Any:
        frames = self._decode_frames()
        first = next(frames, None)
        self._frames = itertools.chain([first] if first else [], frames)
        return first

    def _find_starts(self, first_sound: float) -> Iterator[float]:
        """When each track of sound or pictures starts."""
        stated = float((self._track.start_time or 0) * self._track.time_base)
        yield max(first_sound, min(stated, 0.0))  # what comes before both is the encoder's delay
        for other in self._container.streams.video + self._container.streams.audio:
            if other is self._track or other.disposition & other.disposition.attached_pic:
                continue
            if other.start_time is not None:
                yield float(other.start_time * other.time_base)
            # With no decoder of pictures, FFmpeg may give them the start of the sound.
            if other.type == "video" and other.index in self._first_stamps:
                yield self._first_stamps[other.index]

    def _find_declared_seconds(self) -> float | None:
        track = self._track
        if track.duration:
            end = float(((track.start_time or 0) + track.duration) * track.time_base)
        elif self._container.duration and len(self._container.streams) == 1:
            end = self._container.duration / av.time_base
        else:  # Matroska's own length is that of its longest track
            try:
                hours, minutes, seconds = map(float, track.metadata.get("DURATION", "").split(":"))
            except ValueError:
                return None
            end = 3600 * hours + 60 * minutes + seconds
        return end - self._origin

    def _decode_frames(self) -> Iterator[Any]:
        """The track's frames from where the container is now. Notes what shows damage."""
        self._skipped = False  # bytes were passed over, or a packet is incomplete
        failed = False  # the last packet could not be decoded
        incomplete = False  # the last packet, of any track, lacks bytes
        has_begun = False  # a stream that was cut from a broadcast starts with part of a packet
        page = None  # where the last packet, or its Ogg page, starts
        reached = 0  # the first byte after the packets so far
        try:
            for packet in self._container.demux():
                if self._demuxer in ("ogg", "matroska") and packet.pos not in (None, page):
                    self._skipped |= page is not None and packet.pos > reached + _MOST_FRAMING
                    page = reached = packet.pos
                reached += packet.size
                self._skipped |= packet.is_corrupt
                incomplete = packet.is_corrupt if packet.size else incomplete
                if packet.stream is not self._track:
                    if packet.pts is not None and not packet.is_discard:
                        stamp = float(packet.pts * packet.time_base)
                        self._first_stamps.setdefault(packet.stream.index, stamp)
                    continue
                try:
                    frames = packet.decode()
                except av.FFmpegError:
                    failed |= not bytes(packet).startswith((b"TAG", b"ID3", b"APETAGEX"))
                    continue
                if frames and packet.size:
                    self.damaged |= failed and has_begun
                    self._skipped |= failed and has_begun
                    failed = False
                    has_begun = True
                yield from frames
        except (av.FFmpegError, IndexError):  # the second is PyAV's, for a track that begins late
            self.cut |= not self.declared  # or else it may be a tag, and the length will tell
        if self._demuxer not in ("mp3", "wav"):  # these may end in any tag
            self.cut |= failed or (incomplete and self._demuxer in _STAMPED)

    def _convert_frames(self, position: int) -> Iterator[_Piece]:
        """The frames at one rate, each with its stamp's lead. The first is due at `position`."""
        origin = self._origin
        due = position / self.rate
        lead = 0.0
        previous = due
        form = converter = None
        for frame in self._frames:
            if frame.time is not None and (self._demuxer in _STAMPED or self._skipped):
                time = frame.time - origin
                jumps = self._demuxer in _RESTARTING and time > due + lead + _RESTART_AHEAD
                if time < previous - _RESTART_BACK or (jumps and converter):
                    origin += time - due - lead
                previous = frame.time - origin
                lead = previous - due
            check_rate(frame.sample_rate)
            due += frame.samples / frame.sample_rate
            frame_form = frame.format.name, frame.layout.name, frame.sample_rate
            if frame_form != form:
                yield from self._resample(converter, None, lead)
                form = frame_form
                converter = av.AudioResampler("flt", rate=self.rate)
            frame.pts = None
            yield from self._resample(converter, frame, lead)
        yield from self._resample(converter, None, lead)

    def _resample(self, converter: Any, frame: Any, lead: float) -> Iterator[_Piece]:
        """A `frame` of None gives what the converter still holds."""
        try:
            frames = converter.resample(frame) if converter else ()
        except (av.FFmpegError, ValueError) as error:
            raise InputError(f"the audio is damaged: {error}") from None
        for each in filter(None, frames):
            samples = np.frombuffer(
                each.planes[0], np.float32, each.samples * each.layout.nb_channels
            )
            yield _Piece(match_channels(samples.reshape(each.samples, -1), self.channels), lead)

    def _follow_stamps(self, position: int) -> Iterator[np.ndarray]:
        """Blocks from `position` on, with gaps filled and overlaps cut."""
        source = self._convert_frames(position)
        ahead: collections.deque[_Piece] = collections.deque()
        shift = 0  # frames of silence put in, less those cut out
        cutting = 0  # frames of an overlap that are still to be cut
        has_begun = False
        while piece := (ahead.popleft() if ahead else next(source, None)):
            if abs(piece.lead - shift / self.rate) > _ROUNDING:
                held = sum(len(each.samples) for each in ahead)
                while held < _LOOK_AHEAD * self.rate and (later := next(source, None)):
                    ahead.append(later)
                    held += len(later.samples)
                step = _find_lasting_step([piece, *ahead], shift / self.rate)
                is_lost = self._skipped or self._demuxer in ("flac", "wv")  # these never pause
                self.damaged |= has_begun and step > 0 and is_lost
                self.uneven |= has_begun and abs(step) > _SLACK
                change = round(step * self.rate)
                shift += change
                if shift > MAX_GAP_SECONDS * self.rate:
                    raise InputError(
                        f"its time stamps leave over {MAX_GAP_SECONDS} s without sound"
                    )
                gap = change - cutting
                cutting = max(-gap, 0)
                for done in range(0, gap, self.rate):
                    yield np.zeros((min(self.rate, gap - done), self.channels), np.float32)
            has_begun = True
            yield piece.samples[cutting:]
            cutting = max(cutting - len(piece.samples), 0)

    def _trim_end(self, position: int) -> Iterator[np.ndarray]:
        """An encoder fills its last frame. What of it passes an MP4's exact length is not sound."""
        end = round((self.declared or 0) * self.rate)
        padding: list[np.ndarray] = []
        for block in self._follow_stamps(position):
            yield from padding  # more came, so the length was false
            is_last = self._demuxer == "mov" and position < end < position + len(block)
            padding = [block[end - position :]] if is_last else []
            yield block[: end - position] if is_last else block
            position += len(block)
        self.cut |= position < end - _SLACK * self.rate

    def _start_at(self, position: int) -> None:
        self._position = position
        self._held = np.empty((0, self.channels), np.float32)
        self._blocks = self._trim_end(position)

    def _jump_near(self, frame: int) -> bool:
        """Go to a little before `frame` by time stamps, if they can be trusted."""
        if self._demuxer not in _SEEKABLE or frame < 2 * _RUN_IN * self.rate:
            return False
        stamp = int((self._origin + frame / self.rate - _RUN_IN) / self._track.time_base)
        try:
            self._container.seek(stamp, stream=self._track)
        except (av.FFmpegError, OverflowError):
            return False
        first = self._peek()
        if first is None or first.time is None:
            return False
        self._start_at(round((first.time - self._origin) * self.rate))
        return 0 <= self._position <= frame - _RUN_IN * self.rate / 2

    def _take(self, count: int) -> np.ndarray:
        blocks = [self._held]
        have = len(self._held)
        while have < count and (block := next(self._blocks, None)) is not None:
            blocks.append(block)
            have += len(block)
        whole = np.concatenate(blocks)
        self._held = whole[count:]
        self._position += min(have, count)
        return whole[:count]

    def read(self, first: int, count: int) -> np.ndarray:
        if first != self._position:
            is_near = 0 <= first - self._position <= 3 * _RUN_IN * self.rate
            if not is_near and not self._jump_near(first):
                self._open()
                self._start_at(0)
            found = self.damaged, self.uneven
            while len(self._take(min(first - self._position, self.rate))):
                if self._position < first - _RUN_IN * self.rate:  # too early to concern this read
                    self.damaged, self.uneven = found
        return self._take(count)

    def count_frames(self) -> int:
        self.read(round(1e9 * self.rate), 0)
        return self._position

    def close(self) -> None:
        if self._container:
            self._container.close()
            self._container = None


def _find_lasting_step(pieces: list[_Piece], shift: float) -> float:
    """The seconds by which all of these stamps are ahead of `shift`, or behind it; or else 0."""
    steps = [piece.lead - shift for piece in pieces]
    if min(steps) > _ROUNDING:
        return min(steps)
    return max(steps) if max(steps) < -_ROUNDING else 0.0


@functools.cache
def _list_restrictions() -> dict[str, str]:
    decoders = []
    for name in av.codecs_available:
        with contextlib.suppress(ValueError):  # it only encodes
            if av.Codec(name, "r").type == "audio":
                decoders.append(name)
    return {
        "format_whitelist": ",".join(_STAMPED + _COUNTED),
        "protocol_whitelist": "none",
        "codec_whitelist": ",".join(decoders),
    }
