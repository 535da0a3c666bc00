"""Small media files, encoded through PyAV, so that tests need no ffmpeg program."""

import io
from fractions import Fraction

import av
import numpy as np


def encoded(samples, container, codec, rate=16000, options=None, video=None, delay=0, move=None):
    """`samples` is [frames] or [frames, 2], and `video` names a codec.

    The sound starts `delay` seconds late. `move` gives each packet's time stamp from its own.
    """
    samples = np.asarray(samples, np.float32).reshape(len(samples), -1)
    layout = "mono" if samples.shape[1] == 1 else "stereo"
    with av.open(buffer := io.BytesIO(), "w", container, container_options=options or {}) as file:
        if video:
            pictures = file.add_stream(video, 25, width=16, height=16)
        track = file.add_stream(codec, rate, layout=layout)
        if codec == "libmp3lame":
            track.codec_context.options = {"flags": "+qscale", "global_quality": "472"}
        for number in range(25 * len(samples) // rate if video else 0):
            picture = av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8))
            picture.pts = number
            file.mux(pictures.encode(picture))
        file.mux(pictures.encode() if video else [])
        frame = av.AudioFrame.from_ndarray(samples.reshape(1, -1), "flt", layout)
        frame.sample_rate, frame.time_base, frame.pts = rate, Fraction(1, rate), round(delay * rate)
        for packet in [*track.encode(frame), *track.encode()]:
            if move:
                stamp = move(float(packet.pts * packet.time_base))
                packet.pts = packet.dts = round(stamp / packet.time_base)
            file.mux(packet)
    return buffer.getvalue()
