"""A fast path for the commonest corpus file: a short, whole, mono FLAC.

miniaudio's decoder takes half the time of the one in soundfile's wheels and gives the same
samples. Whatever it does not decode completely is left to libsndfile, which can say why.

The header is unpacked here so that other files are declined unread. Letting the decoder open the
file and say what it holds costs 3% (AN4) to 12% (spoken digits) more CPU time, and miniaudio's
Python functions 27%.
"""

import io

import numpy as np

_MAX_FRAMES = 1 << 21  # two minutes at 16 kHz
_MAX_BYTES = 8 << 20


class DecodedFlac:
    """Samples in memory, with the part of `sounds.Sound` that reading uses."""

    format, subtype, channels, damaged = "FLAC", "PCM", 1, False

    def __init__(self, samples: np.ndarray, rate: int) -> None:
        self._samples, self._position = samples, 0
        self.samplerate, self.frames = rate, len(samples)

    def tell(self) -> int:
        return self._position

    def seek(self, frame: int) -> None:
        self._position = frame

    def take(self, frames: int) -> np.ndarray:
        block = self._samples[self._position : self._position + frames]
        self._position += len(block)
        return block


def decode_short_flac(file: io.FileIO, head: bytes, size: int) -> DecodedFlac | None:
    """The file's samples, or None if it is not such a file. `head` has been read already."""
    if not head.startswith(b"fLaC") or size > _MAX_BYTES:
        return None
    # STREAMINFO packs rate (20 bits), channels - 1 (3), bits - 1 (5) and frames (36).
    packed = int.from_bytes(head[18:26], "big")
    rate, frames = packed >> 44, packed & (1 << 36) - 1
    if (packed >> 36) & 0xFF != 15 or not 0 < frames <= _MAX_FRAMES:  # one channel of 16 bits
        return None
    try:
        # The bindings alone: the `miniaudio` module takes as long to import as 40 files to read.
        from _miniaudio import ffi, lib

        open_memory = lib.ma_dr_flac_open_memory
    except (ImportError, AttributeError):
        return None
    data = head + file.read(size)
    if not (decoder := open_memory(data, len(data), ffi.NULL)):
        return None
    try:
        if decoder.channels != 1:
            return None
        samples = np.empty((frames, 1), np.float32)
        buffer = ffi.from_buffer("float[]", samples)
        # A frame with a wrong checksum is skipped, so damage shows as a short count.
        count = lib.ma_dr_flac_read_pcm_frames_f32(decoder, frames, buffer)
    finally:
        lib.ma_dr_flac_close(decoder)
    return DecodedFlac(samples, rate) if count == frames else None
