"""Open a recording for decoding to the end of its last stream, whatever its headers say."""

import functools
import io
import os
import re
import stat
from collections.abc import Iterator
from contextlib import closing, contextmanager

import soundfile

from segscore.audio.sounds.base import Samples, Sound, Stream, read_at
from segscore.audio.sounds.flac import decode_short_flac
from segscore.audio.sounds.joined import Joined, Link, links_of
from segscore.audio.sounds.pipes import command_output, path_of, shared_output
from segscore.audio.sounds.sndfile import Sndfile
from segscore.audio.sounds.streams import HEAD, find_streams
from segscore.audio.sounds.wav import Pcm16, archive_entry, wav_header
from segscore.errors import InputError
from segscore.formats.account import doubt
from segscore.records.utterances import Utterance
from segscore.settings.runtime import Reading

_NONBLOCK = getattr(os, "O_NONBLOCK", 0)
_LEAST_REMEMBERED = 1 << 20  # bytes; the streams of a smaller file are as soon found again
_KNOWN = (b"RIFF", b"fLaC", b"OggS", b"NIST_1A", b"FORM", b"\x1aE\xdf\xa3")
_PLAYLISTS = (b"#EXTM3U", b"ffconcat", b"[playlist]")


@contextmanager
def source_file(utterance: Utterance, reading: Reading) -> Iterator[str]:
    """The name of a file that holds the utterance's recording."""
    if utterance.problem:
        raise InputError(utterance.problem)
    if utterance.kind == "archive":
        yield utterance.source.rpartition(":")[0]
    elif utterance.kind != "pipe":
        yield utterance.source
    elif not reading.allow_pipes:
        raise InputError("this is a shell command; allow_pipes=true lets it run", utterance.source)
    elif utterance.is_segment:
        output = shared_output(utterance.source)  # the reference keeps the file alive
        yield path_of(output)
    else:
        with command_output(utterance.source) as output:
            yield path_of(output)


@contextmanager
def open_sound(utterance: Utterance, reading: Reading, *, whole: bool = False) -> Iterator[Sound]:
    """The utterance's recording, ready to decode. `whole` says that all of it will be read."""
    if (held := utterance.waveform) and not utterance.problem:
        sound: Sound = Samples(held.samples, held.rate, "samples in memory")
        sound.floats = True
        with _named(utterance.source):
            yield sound
        return
    with (
        source_file(utterance, reading) as path,
        open_regular(path) as file,
        _named(utterance.source),
        closing(_open(file, path, utterance, whole)) as sound,
    ):
        yield sound


@contextmanager
def _named(source: str) -> Iterator[None]:
    """Decoders do not know the name."""
    try:
        yield
    except InputError as error:
        raise InputError(error.cause, source) from None
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", source) from None


def open_regular(path: str) -> io.FileIO:
    """Open a file, refusing devices and named pipes, which could block for ever."""
    try:
        file = io.FileIO(path, opener=lambda p, mode: os.open(p, mode | _NONBLOCK))
    except FileNotFoundError:
        raise InputError("no such file", path) from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"cannot be read: {cause}", path) from None
    if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
        file.close()
        raise InputError("this is not a regular file", path)
    return file


def entry_of(file: io.FileIO, utterance: Utterance) -> Stream:
    """The bytes of its archive that are the utterance's recording."""
    offset = int(utterance.source.rpartition(":")[2])
    return archive_entry(file, offset, os.fstat(file.fileno()).st_size)


def _open(file: io.FileIO, path: str, utterance: Utterance, whole: bool) -> Sound:
    status, name = os.fstat(file.fileno()), utterance.source
    if not (size := status.st_size):
        raise InputError("the audio file is empty")
    if utterance.kind == "archive":
        return _open_stream(file, name, entry_of(file, utterance))
    head = file.read(HEAD)
    if whole and (decoded := decode_short_flac(file, head, size)):
        return decoded
    if (header := wav_header(file, 0, head)) and header.offset + header.size == size:
        if header.is_pcm16:
            return Pcm16(file, header, size)
        if not header.is_mpeg:
            return _open_stream(file, name, Stream(0, size), alone=True)
    if size < _LEAST_REMEMBERED:
        links = _links(file, name, size)
    else:
        links = _remembered_links(path, name, size, status.st_ctime_ns)
    if len(links) > 1:
        return Joined(links, functools.partial(_open_stream, file, name))
    stream = links[0].stream
    # libsndfile passes over an ID3 tag at either end of an MP3.
    tagged = stream.start and read_at(file, stream.start, 1) == b"\xff" and size - stream.end <= 128
    return _open_stream(file, name, stream, alone=bool(tagged) or stream[:2] == (0, size))


def _links(file: io.FileIO, name: str, size: int) -> list[Link]:
    if len(streams := find_streams(file, size)) == 1:
        return [Link(streams[0])]
    return links_of(streams, functools.partial(_open_stream, file, name))


@functools.lru_cache(maxsize=1024)
def _remembered_links(path: str, name: str, size: int, changed: int) -> list[Link]:
    """Searches a long recording once for all its segments; `size` and `changed` key the cache."""
    with open_regular(path) as file:
        return _links(file, name, size)


def _open_stream(
    file: io.FileIO, name: str, stream: Stream, rate: int | None = None, alone: bool = False
) -> Sound:
    head = read_at(file, stream.start, HEAD)
    if head.startswith(b"NIST_1A") and re.search(
        rb"coding [^\n]*(shorten|wavpack|shortpack)", head
    ):
        raise InputError("compressed SPHERE cannot be read: convert it with sph2pipe")
    if not rate and (header := wav_header(file, stream.start, head)) and header.is_pcm16:
        return Pcm16(file, header, stream.end)
    try:
        if rate or stream.demuxer:
            sound = _open_media(file, name, stream, rate, head)
        else:
            sound = Sndfile(file, stream, alone)
    except soundfile.LibsndfileError:
        sound = _open_media(file, name, stream, rate, head)
    sound.cut = sound.cut or stream.cut or bool(stream.missing)
    sound.damaged = sound.damaged or stream.damaged
    if stream.missing and sound.declared:
        sound.declared *= 1 + stream.missing / (stream.end - stream.start)
    return sound


def _open_media(file: io.FileIO, name: str, stream: Stream, rate: int | None, head: bytes) -> Sound:
    from segscore.audio.sounds.media import Media, Unreadable  # FFmpeg is slow to load

    try:
        sound = Media(file, stream, name, rate)
    except Unreadable as error:
        raise InputError(_unreadable(head, error)) from None
    if sound.tracks > 1:
        doubt(name, f"of its {sound.tracks} sound tracks, only the default one is used")
    return sound


def _unreadable(head: bytes, error: InputError) -> str:
    if head.startswith(b"version https://git-lfs"):
        return "this is a Git LFS pointer, not the audio: run git lfs pull"
    if head.startswith(_PLAYLISTS):
        return "this is a playlist, and the files that it names are never opened"
    if head.startswith(_KNOWN) or head[4:8] == b"ftyp":
        return f"the audio file is damaged or cut short: {error.cause}"
    return "not readable as WAV, FLAC, MP3, Ogg, SPHERE, AIFF, MP4, WebM or other audio"
