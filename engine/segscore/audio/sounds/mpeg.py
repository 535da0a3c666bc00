"""MPEG audio (MP3, MP2), counted frame by frame.

The format has no length. An encoder may put a count in a first frame without sound, marked `Xing`
or `Info`. libsndfile stops at that count, and without one at a guess from the first frame's size.
"""

import functools
import io
import re

from segscore.audio.sounds.base import Stream, read_at

_RATES = (44100, 48000, 32000)  # of MPEG-1; MPEG-2 has half of each, and MPEG-2.5 a quarter
_KILOBITS = {  # by whether it is MPEG-1, and its layer
    (True, 1): tuple(range(32, 449, 32)),
    (True, 2): (32, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320, 384),
    (True, 3): (32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320),
    (False, 1): (32, 48, 56, 64, 80, 96, 112, 128, 144, 160, 176, 192, 224, 256),
    (False, 2): (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
    (False, 3): (8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160),
}
_SYNC = re.compile(rb"\xff(?=[\xe2-\xe7\xf2-\xf7\xfa-\xff][\x10-\xeb])")
_MARKS = (b"Xing", b"Info")
_PEEK = 48  # bytes of a frame that hold its header, and any mark with its count
_CHUNK = 1 << 16


def starts_mpeg(data: io.BufferedReader, position: int) -> bool:
    """Whether three frames of one kind follow each other here, as they seldom do by chance."""
    kinds = set()
    for _ in range(3):
        if not (frame := _frame(read_at(data, position, 4))):
            return False
        position += frame[0]
        kinds.add(frame[1:])
    return len(kinds) == 1


def next_mpeg(data: io.BufferedReader, position: int, size: int) -> int:
    """Where frames start again, or `size`."""
    for first in range(position, size, _CHUNK):
        for match in _SYNC.finditer(read_at(data, first, _CHUNK + 2)):
            if starts_mpeg(data, first + match.start()):
                return first + match.start()
    return size


def mpeg_stream(data: io.BufferedReader, start: int, size: int) -> Stream:
    """The frames from `start` up to anything else: a tag, damage, or another file's first frame."""
    head = read_at(data, start, _PEEK)
    first = _frame(head[:4])
    assert first
    mark = first[2]
    counted = head[mark : mark + 4] in _MARKS and head[mark + 7] & 1
    declared = int.from_bytes(head[mark + 8 : mark + 12], "big") if counted else 0
    position, count = start + first[0], 0
    while frame := _frame((head := read_at(data, position, _PEEK))[:4]):
        if frame[1:] != first[1:] or head[mark : mark + 4] in _MARKS or position + frame[0] > size:
            break
        position, count = position + frame[0], count + 1
    if counted and declared == count:
        return Stream(start, position)
    missing = (position - start) * (declared - count) // max(count, 1)
    return Stream(start, position, "mp3", missing if declared > count + 2 else 0)


@functools.lru_cache(maxsize=4096)
def _frame(header: bytes) -> tuple[int, tuple[int, int], int] | None:
    """A frame's bytes, its layer and rate, and where a mark would be; None if it is no header."""
    if len(header) < 4 or header[0] != 0xFF or header[1] < 0xE0:
        return None
    version, layer = header[1] >> 3 & 3, 4 - (header[1] >> 1 & 3)
    speed, rate, padding = header[2] >> 4, header[2] >> 2 & 3, header[2] >> 1 & 1
    if version == 1 or layer == 4 or speed in (0, 15) or rate == 3:
        return None
    first, mono = version == 3, header[3] >> 6 == 3
    rate = _RATES[rate] >> {3: 0, 2: 1, 0: 2}[version]
    bits = 1000 * _KILOBITS[first, layer][speed - 1]
    if layer == 1:
        size = 4 * (12 * bits // rate + padding)
    else:
        size = (144 if first or layer == 2 else 72) * bits // rate + padding
    side_information = (17 if mono else 32) if first else (9 if mono else 17)
    return size, (layer, rate), 4 + side_information
