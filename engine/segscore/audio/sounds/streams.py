"""Where each stream of a file starts and ends.

Files are joined with `cat`, and broadcasts chain one Ogg stream after another. Decoders stop at
the end of the first, so each is found here and decoded by itself.
"""

import io
import re

from segscore.audio.sounds.base import Stream, places, read_at
from segscore.audio.sounds.flac import outlasts_its_header
from segscore.audio.sounds.mpeg import mpeg_stream, next_mpeg, starts_mpeg
from segscore.audio.sounds.wav import UNKNOWN_SIZE, wav_header
from segscore.errors import InputError

MAX_STREAMS = 10_000
HEAD = 1024  # bytes that tell a stream's kind

# A kind's first four bytes, and enough of what follows that samples do not spell it by chance.
_OPENINGS = {
    opening[:4]: re.compile(re.escape(opening) + rest, re.DOTALL)
    for opening, rest in {
        b"RIFF": rb"....(WAVE|AVI )",
        b"RIFX": rb"....WAVE",
        b"RF64": rb"....WAVE",
        b"riff\x2e\x91\xcf\x11": b"",
        b"FORM": rb"....AIF[FC]",
        b".snd\0\0": rb"......\0\0\0",
        b"caff\0\1\0\0desc": b"",
        b"NIST_1A\n": b"",
        b"fLaC": rb"[\0\x80]\0\0\x22",
        b"OggS\0\2": b"",
        b"\x1aE\xdf\xa3": rb".{4,40}(webm|matroska)",
        b"0&\xb2u\x8ef\xcf\x11": b"",  # WMA
        b"#!AMR": rb"(-WB)?\n",
        b"FLV\1": rb".\0\0\0\x09",
    }.items()
}
_CHUNK = 1 << 18
_LEAST_MISSING = 64  # bytes; writers disagree on whether a size counts the header


def find_streams(file: io.FileIO, size: int) -> list[Stream]:
    """At least one. A file of no known kind is one stream, for the decoders to make out."""
    file.seek(0)
    data: io.BufferedReader = io.BufferedReader(file)
    try:
        streams: list[Stream] = []
        position = _after_tags(data, 0)
        while position < size and (stream := _stream_at(data, position, size)):
            position = following = _after_tags(data, stream.end)
            if following < size and not _starts_stream(data, following):
                position = min(next_mpeg(data, following, size), _find(data, b"OggS", following))
                skipped = read_at(data, following, min(position - following, HEAD))
                lost = position < size and any(skipped)  # zeros are padding
                stream = stream._replace(damaged=stream.damaged or lost)
            streams.append(stream)
            if len(streams) > MAX_STREAMS:
                raise InputError(f"the file is in over {MAX_STREAMS:,} pieces")
    finally:
        data.detach()
    return streams or [Stream(0, size)]


def _stream_at(data: io.BufferedReader, start: int, size: int) -> Stream | None:
    head = read_at(data, start, HEAD)
    if head[4:8] == b"ftyp":
        return _mp4_stream(data, start, size)
    if not _opens(head):
        return mpeg_stream(data, start, size) if starts_mpeg(data, start) else None
    if head.startswith(b"OggS"):
        return _ogg_stream(data, start, size)
    declared = _declared_size(head)
    end = start + declared
    if not declared or not (end == size or (end < size and _starts_stream(data, end))):
        end = min(_find(data, head[:4], start + 4), size)
    demuxer = None
    if head.startswith(b"fLaC") and outlasts_its_header(data, head, start, end):
        demuxer = "flac"
    elif header := wav_header(data, start, head):
        demuxer = "wav" if header.is_mpeg else None
        declared = header.offset - start + header.size if header.size < UNKNOWN_SIZE else 0
    missing = start + declared - end
    return Stream(start, end, demuxer, missing if missing > _LEAST_MISSING else 0)


def _opens(head: bytes) -> bool:
    return head[:4] in _OPENINGS and bool(_OPENINGS[head[:4]].match(head))


def _starts_stream(data: io.BufferedReader, position: int) -> bool:
    head = read_at(data, position := _after_tags(data, position), 64)
    return _opens(head) or head[4:8] == b"ftyp" or starts_mpeg(data, position)


def _find(data: io.BufferedReader, magic: bytes, position: int) -> int:
    """Where the next stream of this kind starts; failing that, the end of the file or beyond."""
    while chunk := read_at(data, position, _CHUNK + 64):
        for at in places(magic, chunk):
            if _OPENINGS[magic].match(chunk, at):
                return position + at
        position += _CHUNK
    return position


def _after_tags(data: io.BufferedReader, position: int) -> int:
    """Past any ID3 and APE tags, whose pictures may hold what looks like audio."""
    while True:
        head = read_at(data, position, 32)
        if re.match(rb"ID3[\2-\4]\0.[\0-\x7f]{4}", head, re.DOTALL):
            size = sum(byte << 7 * place for place, byte in enumerate(head[9:5:-1]))
            position += size + (20 if head[5] & 0x10 else 10)
        elif head.startswith(b"APETAGEX") and len(head) == 32:
            position += 32 + (int.from_bytes(head[12:16], "little") if head[23] & 0x20 else 0)
        elif head.startswith(b"TAG"):
            position += 128
        else:
            return position


def _declared_size(head: bytes) -> int:
    """The bytes of a whole stream, or 0 if its header does not say."""
    magic, size = head[:4], 0
    if magic in (b"RIFF", b"RIFX", b"FORM"):
        size = 8 + int.from_bytes(head[4:8], "little" if magic == b"RIFF" else "big")
    elif magic == b".snd":
        size = int.from_bytes(head[4:8], "big") + int.from_bytes(head[8:12], "big")
    elif magic == b"RF64":
        return 8 + int.from_bytes(head[20:28], "little")
    elif magic == b"riff":
        return int.from_bytes(head[16:24], "little") % (1 << 63) % ((1 << 63) - 1)
    elif magic == b"NIST":
        names = (rb"sample_count", rb"sample_n_bytes", rb"channel_count")
        found = [re.search(name + rb" -i (\d{1,15})", head) for name in names]
        count, width, channels = (int(match[1]) if match else 0 for match in found)
        return count * width * channels and 1024 + count * width * channels
    return size if size < 0x7F000000 else 0  # sox streams AIFF with this size


def _ogg_stream(data: io.BufferedReader, start: int, size: int) -> Stream:
    """Ogg stores no length, but flags a stream's first and last pages."""
    position, opening, closed = start, True, False
    reached = latest = 0
    while position < size:
        page = read_at(data, position, 27 + 255)
        if not page.startswith(b"OggS\0") or len(page) < 27:
            if closed:
                break
            # The page before this was cut short, or this one is spoilt.
            following = min(_find(data, b"OggS", start + 4), size)
            return Stream(start, following, cut=True)
        if page[5] & 2 and not opening:
            break
        opening, closed = bool(page[5] & 2), bool(page[5] & 4)
        if (granule := int.from_bytes(page[6:14], "little", signed=True)) >= 0:
            reached, latest = max(reached, granule), granule
        position += 27 + page[26] + sum(page[27 : 27 + page[26]])
    demuxer = "ogg" if latest < reached else None  # libsndfile's length is the last page's count
    return Stream(start, min(position, size), demuxer, cut=position > size or not closed)


def _mp4_stream(data: io.BufferedReader, start: int, size: int) -> Stream:
    """Boxes, each with its size, up to the one that opens another file."""
    position = start
    while len(box := read_at(data, position, 16)) >= 8:
        if position > start and (box[4:8] == b"ftyp" or _starts_stream(data, position)):
            return Stream(start, position, "mov")
        length = int.from_bytes(box[:4], "big")
        length = int.from_bytes(box[8:], "big") if length == 1 else length
        if length < 8 or position + length > size:
            return Stream(start, size, "mov", cut=length >= 8 and box[4:8] in (b"mdat", b"moof"))
        position += length
    return Stream(start, size, "mov")
