"""FLAC: a fast path for the commonest corpus file, and a check of the length in a header.

miniaudio's decoder takes half the time of the one in soundfile's wheels and gives the same
samples. Whatever it does not decode completely is left to libsndfile, which can say why.

The header is unpacked here so that other files are declined unread. Letting the decoder open the
file and say what it holds costs 3% (AN4) to 12% (spoken digits) more CPU time, and miniaudio's
Python functions 27%.
"""

import io

import numpy as np

from segscore.audio.sounds.base import Samples, places, read_at

_MAX_SAMPLES = 1 << 21  # two minutes of one channel at 16 kHz
_MAX_BYTES = 8 << 20
_SYNC = (b"\xff\xf8", b"\xff\xf9")  # blocks of one size, which are numbered; or of any size


def decode_short_flac(file: io.FileIO, head: bytes, size: int) -> Samples | None:
    """The file's samples, or None if it is not such a file. `head` has been read already."""
    if not head.startswith(b"fLaC") or size > _MAX_BYTES:
        return None
    rate, channels, bits, frames = _stream_info(head)
    if bits not in (16, 24) or not 0 < frames * channels <= _MAX_SAMPLES:
        return None
    try:
        # The bindings alone: the `miniaudio` module takes as long to import as 40 files to read.
        from _miniaudio import ffi, lib

        open_memory = lib.ma_dr_flac_open_memory
    except (ImportError, AttributeError):
        return None
    data = head + file.read(size)
    if len(places(b"fLaC", data)) > 1 or not (decoder := open_memory(data, len(data), ffi.NULL)):
        return None
    try:
        if decoder.channels != channels:
            return None
        # A frame with a wrong checksum is skipped, so damage shows as a short count. One more is
        # asked for, so that a false header shows as a long one.
        samples = np.empty((frames + 1, channels), np.float32)
        buffer = ffi.from_buffer("float[]", samples)
        count = lib.ma_dr_flac_read_pcm_frames_f32(decoder, frames + 1, buffer)
    finally:
        lib.ma_dr_flac_close(decoder)
    return Samples(samples[:frames], rate, f"FLAC, {bits}-bit") if count == frames else None


def outlasts_its_header(file: io.BufferedReader, head: bytes, start: int, end: int) -> bool:
    """Whether the header gives no length, or the last block starts beyond that length."""
    _, channels, bits, frames = _stream_info(head)
    block = int.from_bytes(head[10:12], "big")
    reach = min(block * channels * bits // 8 + 1024, end - start)
    tail = read_at(file, end - reach, reach)
    for sync, scale in zip(_SYNC, (block, 1), strict=True):
        at = len(tail)
        while (at := tail.rfind(sync, 0, at)) >= 0:
            if (number := _block_number(tail[at : at + 16])) is not None:
                return number * scale >= frames
    return not frames


def _stream_info(head: bytes) -> tuple[int, int, int, int]:
    """Rate, channels, bits and frames, which are packed in 20, 3, 5 and 36 bits."""
    packed = int.from_bytes(head[18:26], "big")
    return packed >> 44, (packed >> 41 & 7) + 1, (packed >> 36 & 31) + 1, packed & (1 << 36) - 1


def _block_number(header: bytes) -> int | None:
    """The number in a block's header, which is coded as UTF-8 is; None if its checksum is wrong."""
    header = header.ljust(16, b"\0")
    ones = 8 - (header[4] ^ 0xFF).bit_length()
    number, length = header[4] & 0x7F >> ones, 4 + max(min(ones, 7), 1)
    for byte in header[5:length]:
        number = number << 6 | byte & 0x3F
    length += {6: 1, 7: 2}.get(header[2] >> 4, 0) + {12: 1, 13: 2, 14: 2}.get(header[2] & 15, 0)
    checksum = 0
    for byte in header[: length + 1]:
        checksum ^= byte
        for _ in range(8):
            checksum = (checksum << 1 ^ (7 if checksum & 0x80 else 0)) & 0xFF
    return None if checksum else number
