"""Colours, and arrays as images that live inside the page."""

import base64
import io
from collections.abc import Sequence

import numpy as np
from markupsafe import Markup
from PIL import Image

Ramp = Sequence[tuple[int, int, int]]

# Both change steadily in lightness, so they read in grey and with any colour vision.
LOUDNESS: Ramp = ((12, 16, 40), (44, 40, 104), (134, 52, 124), (232, 108, 78), (253, 232, 168))
DISTANCE: Ramp = ((16, 36, 84), (26, 100, 158), (78, 172, 184), (186, 224, 196), (252, 250, 232))
UNKNOWN = (236, 237, 241)


def colour_values(values: np.ndarray, ramp: Ramp) -> np.ndarray:
    """Turn values from 0 to 1 into RGB bytes in a new last axis. NaN is grey."""
    stops = np.linspace(0, 1, len(ramp))
    known = np.nan_to_num(values)
    pixels = np.stack([np.interp(known, stops, channel) for channel in np.transpose(ramp)], -1)
    pixels[np.isnan(values)] = UNKNOWN
    return pixels.round().astype(np.uint8)


def embed_image(pixels: np.ndarray, kind: str) -> Markup:
    """Encode `pixels` as a data URL. `kind` is png or jpeg."""
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, kind, quality=80)
    return embed_bytes(file.getvalue(), f"image/{kind}")


def embed_bytes(content: bytes, media_type: str) -> Markup:
    return Markup(f"data:{media_type};base64,{base64.b64encode(content).decode()}")
