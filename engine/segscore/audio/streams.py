"""Where each stream of a file starts and ends, and whether its end is missing.

Files are joined with `cat`, and broadcasts chain one Ogg stream after another. Both libsndfile and
FFmpeg stop at the end of the first stream, so each is found here and decoded by itself.
"""

import io
import os
import re
from typing import Any, Literal, NamedTuple

import numpy as np

from segscore.errors import InputError

MAX_STREAMS = 10_000
HEAD = 1024  # bytes that tell a stream's kind
UNKNOWN_SIZE = 0x7F000000  # programs that write to a pipe put this or more where a size belongs
MPEG_FRAME = re.compile(rb"\xff[\xe2-\xe7\xf2-\xf7\xfa-\xff][\x10-\xeb]")
# The first frame of an MP3, if its encoder counted the stream's frames and bytes.
_XING_FRAME = re.compile(rb"(?s)\xff.{12,37}?(?:Xing|Info)\0\0\0[\x03\x07\x0b\x0f]....(....)")
_ID3_TAG = re.compile(rb"(?s)ID3[\x02-\x04]\0.[\0-\x7f]{4}[\0A-Z]{3}")
_CHUNK = 1 << 18
_LONGEST_HEADER = 5 * HEAD  # a CAF's is padded to 4 KB
_APE_EDGE_BYTES = 32  # of a tag's header, and of its footer
ID3V1_BYTES = 128
LEAST_MISSING = 64  # bytes; writers disagree on whether a size counts the header


class _Kind(NamedTuple):
    """How a stream opens. The pattern's group, if it matches, is the stream's size in bytes."""

    pattern: bytes  # after the first four bytes; long enough that samples do not spell it by chance
    byte_order: Literal["little", "big"] = "little"
    uncounted: int | None = None  # bytes that the size leaves out; by default all up to its own end


_KINDS = {
    b"RIFF": _Kind(rb"(....)(?:WAVE|AVI )"),
    b"RIFX": _Kind(rb"(....)WAVE", "big"),
    b"RF64": _Kind(rb"....WAVE(?:ds64....(.{8}))?", uncounted=8),
    b"riff": _Kind(rb"\x2e\x91\xcf\x11.{8}(.{8})", uncounted=0),  # Wave64
    b"FORM": _Kind(rb"(....)AIF[FC]", "big"),
    b".snd": _Kind(rb"\0\0..(....)\0\0\0", "big"),
    b"caff": _Kind(rb"\0\x01\0\0desc(?:.*?data(\0{4}....))?", "big"),
    b"NIST": _Kind(rb"_1A\n"),
    b"fLaC": _Kind(rb"[\0\x80]\0\0\x22"),
    b"OggS": _Kind(rb"\0\x02"),
    b"\x1aE\xdf\xa3": _Kind(rb".{4,40}(?:webm|matroska)(?:.{0,20}\x18S\x80g\x01(.{7}))?", "big"),
    b"0&\xb2u": _Kind(rb"\x8ef\xcf\x11(?:.*?\xa1\xdc\xab\x8c.{36}(.{8}))?", uncounted=0),
    b"#!AM": _Kind(rb"R(?:-WB)?\n"),
    b"FLV\1": _Kind(rb".\0\0\0\x09"),
}
_OPENINGS = {
    magic: re.compile(re.escape(magic) + kind.pattern, re.DOTALL) for magic, kind in _KINDS.items()
}


class Stream(NamedTuple):
    """The bytes of one stream. A file has several if others were joined to it."""

    start: int
    end: int
    missing: int = 0  # bytes that it promises and the file lacks


class Window(io.RawIOBase):
    """A stream's bytes, as a file of their own."""

    def __init__(self, file: io.FileIO, start: int, end: int) -> None:
        self._file = file
        self._start = start
        self._size = end - start
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        # Called from C, which cannot receive an exception.
        origin = (0, self._position, self._size)[whence]
        self._position = min(max(origin + offset, 0), self._size)
        return self._position

    def readinto(self, buffer: Any) -> int:
        self._file.seek(self._start + self._position)
        count = self._file.readinto(memoryview(buffer)[: self._size - self._position]) or 0
        self._position += count
        return count


def read_at(file: io.FileIO, position: int, count: int) -> bytes:
    file.seek(position)
    return file.read(count)


def find_streams(file: io.FileIO, size: int) -> list[Stream]:
    """Find at least one stream. A file of no known kind is one, for the decoders to make out."""
    streams: list[Stream] = []
    size = _find_closing_tag(file, size)
    start = _skip_tags(file, 0, size)
    while start < size:
        if len(streams) == MAX_STREAMS:
            raise InputError(f"the file is in over {MAX_STREAMS:,} pieces")
        stream = _measure_stream(file, start, size)
        if not (streams and _is_late_header(file, streams[-1], stream)):
            streams.append(stream)
        start = _skip_tags(file, stream.end, size)
    return streams or [Stream(0, size)]


def _find_closing_tag(file: io.FileIO, size: int) -> int:
    """Where an APE tag at the file's end starts, or else `size`. It may have no header."""
    tail = read_at(file, max(size - _APE_EDGE_BYTES - ID3V1_BYTES, 0), HEAD)
    for after in (0, ID3V1_BYTES):
        footer = tail[: len(tail) - after][-_APE_EDGE_BYTES:]
        if len(footer) == _APE_EDGE_BYTES and footer.startswith(b"APETAGEX"):
            header = _APE_EDGE_BYTES if footer[23] & 0x80 else 0
            start = size - after - int.from_bytes(footer[12:16], "little") - header
            return start if start > 0 else size
    return size


def _is_late_header(file: io.FileIO, before: Stream, stream: Stream) -> bool:
    """Whether `stream` is only the true header of the one `before`, whose own counts no samples.

    libsndfile goes back to correct a header. In a pipe, as from sox, the correction comes last.
    """
    length = stream.end - stream.start
    if not stream.missing or length >= before.end - before.start:
        return False
    return _read_declared_size(read_at(file, before.start, _LONGEST_HEADER)) == length


def _measure_stream(file: io.FileIO, start: int, size: int) -> Stream:
    """A stream ends where it says, if another starts there; or else at the next of its kind."""
    head = read_at(file, start, _LONGEST_HEADER)
    magic = head[:4]
    declared_end = _find_mp4_end(file, start, size) if head[4:8] == b"ftyp" else None
    declared_end = declared_end or start + _read_declared_size(head)
    if start < declared_end <= size and _is_boundary(file, declared_end, size):
        return Stream(start, declared_end)
    if MPEG_FRAME.match(head):  # its count of bytes is too often wrong to show damage
        return Stream(start, _find_next(file, b"ID3", _ID3_TAG, start + 4, size))
    end = size
    if _match_opening(head):
        # Each track of an Ogg stream has an opening page, and they come first.
        after = head.find(b"OggS\0\0") if magic == b"OggS" else 0
        end = _find_next(file, magic, _OPENINGS[magic], start + max(after, 4), size)
    if magic == b"OggS":
        declared_end = _find_last_page_end(file, start, end)
    missing = declared_end - end
    return Stream(start, end, missing if missing > LEAST_MISSING else 0)


def _match_opening(head: bytes) -> re.Match[bytes] | None:
    return _OPENINGS[head[:4]].match(head) if head[:4] in _OPENINGS else None


def _is_boundary(file: io.FileIO, position: int, size: int) -> bool:
    """Whether the file ends here or another stream starts, perhaps after tags."""
    position = _skip_tags(file, position, size)
    if position >= size:
        return True
    head = read_at(file, position, HEAD)
    return bool(_match_opening(head) or head[4:8] == b"ftyp" or _XING_FRAME.match(head))


def count_mp3_bytes(head: bytes) -> int:
    """The size of an MP3 as its first frame gives it, or else 0."""
    xing = _XING_FRAME.match(head)
    return int.from_bytes(xing[1], "big") if xing else 0


def _read_declared_size(head: bytes) -> int:
    """The bytes of a whole stream, or 0 if its header does not say."""
    if head.startswith(b"NIST_1A"):
        names = (rb"sample_count", rb"sample_n_bytes", rb"channel_count")
        fields = [re.search(name + rb" -(?:i|s\d) (\d{1,15})", head) for name in names]
        count, width, channels = (int(field[1]) if field else 0 for field in fields)
        return 1024 + count * width * channels
    opening = _match_opening(head)
    if not opening or not opening.lastindex:
        return count_mp3_bytes(head)
    kind = _KINDS[head[:4]]
    size = int.from_bytes(opening[1], kind.byte_order)
    if size >= (UNKNOWN_SIZE if len(opening[1]) == 4 else 1 << 48):
        return 0
    if head.startswith(b".snd"):  # it counts from where its samples start
        return int.from_bytes(head[4:8], "big") + size
    return size + (opening.end(1) if kind.uncounted is None else kind.uncounted)


def _find_mp4_end(file: io.FileIO, start: int, size: int) -> int:
    """An MP4 is a row of boxes, each with its size."""
    position = start
    while position + 8 <= size and (position == start or not _is_boundary(file, position, size)):
        box = read_at(file, position, 16)
        length = int.from_bytes(box[:4], "big")
        if length == 1:
            length = int.from_bytes(box[8:], "big")
        if length < 8 or (position + length > size and box[4:8] not in (b"mdat", b"moof")):
            return size  # a box that lasts to the end, or a trailer of another kind
        position += length
    return position


def _find_last_page_end(file: io.FileIO, start: int, end: int) -> int:
    """Where an Ogg stream's last page should end. Many recorders never flag it as the last."""
    first = max(start, end - (1 << 16))
    tail = read_at(file, first, end - first)
    at = tail.rfind(b"OggS\0")
    if at < 0 or at + 27 > len(tail):
        return end
    segments = tail[at + 26]
    return first + at + 27 + segments + sum(tail[at + 27 : at + 27 + segments])


def _find_next(
    file: io.FileIO, magic: bytes, pattern: re.Pattern[bytes], position: int, size: int
) -> int:
    """Where `pattern`, which starts with `magic`, next matches; or `size`."""
    for first in range(position, size, _CHUNK):
        chunk = read_at(file, first, _CHUNK + HEAD)
        for at in find_candidates(magic, chunk):
            if pattern.match(chunk, at):
                return first + at
    return size


def find_candidates(magic: bytes, data: bytes) -> list[int]:
    """Where `magic` occurs. `bytes.find` would cost a fifth of the time of decoding a FLAC."""
    pairs = np.frombuffer(data, "<u2", len(data) // 2)
    near = pairs == int.from_bytes(magic[:2], "little")
    near |= pairs == int.from_bytes(magic[1:3], "little")
    found = (data.find(magic, max(2 * at - 1, 0), 2 * at + 4) for at in near.nonzero()[0].tolist())
    return [at for at in found if at >= 0]


def _skip_tags(file: io.FileIO, position: int, size: int) -> int:
    """Go past any ID3 and APE tags, whose pictures may hold what looks like audio."""
    while position + 10 <= size:
        head = read_at(file, position, 32).ljust(32, b"\0")
        if re.match(rb"(?s)ID3[\x02-\x04]\0.[\0-\x7f]{4}", head):
            length = sum(byte << 7 * place for place, byte in enumerate(head[9:5:-1]))
            position += length + (20 if head[5] & 0x10 else 10)
        elif head.startswith(b"APETAGEX"):
            rest = int.from_bytes(head[12:16], "little") if head[23] & 0x20 else 0
            position += _APE_EDGE_BYTES + rest
        elif head.startswith(b"TAG"):
            position += ID3V1_BYTES
        else:
            break
    return position
