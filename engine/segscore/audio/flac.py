"""A fast path for the commonest corpus file, a short FLAC.

miniaudio gives the same samples as libsndfile and FFmpeg. Reading AN4, AISHELL or LibriSpeech takes
about half as long again with either of them, which is the only reason for a third library.
"""

import io

import numpy as np

# The bindings alone: the `miniaudio` module takes as long to import as 40 files to read.
from _miniaudio import ffi, lib

from segscore.audio.sounds import MemorySound
from segscore.audio.streams import find_candidates, read_at

_MAX_SAMPLES = 1 << 21  # two minutes of one channel at 16 kHz
_MAX_BYTES = 8 << 20


def decode_short_flac(file: io.FileIO, size: int) -> MemorySound | None:
    """Decode a whole FLAC file. One that is long, joined or damaged gives None."""
    if size > _MAX_BYTES:
        return None
    data = read_at(file, 0, size)
    if len(find_candidates(b"fLaC", data)) > 1:
        return None
    decoder = lib.ma_dr_flac_open_memory(data, len(data), ffi.NULL)
    if not decoder:
        return None
    try:
        frames = decoder.totalPCMFrameCount
        if (
            decoder.bitsPerSample not in (16, 24)
            or not 0 < frames * decoder.channels <= _MAX_SAMPLES
        ):
            return None
        # A block with a wrong checksum is skipped, so damage shows as a short count. One more
        # frame is asked for, so that a false header shows as a long one.
        samples = np.empty((frames + 1, decoder.channels), np.float32)
        buffer = ffi.from_buffer("float[]", samples)
        if lib.ma_dr_flac_read_pcm_frames_f32(decoder, frames + 1, buffer) != frames:
            return None
        name = f"FLAC, {decoder.bitsPerSample}-bit"
        return MemorySound(samples[:frames], decoder.sampleRate, name)
    finally:
        lib.ma_dr_flac_close(decoder)
