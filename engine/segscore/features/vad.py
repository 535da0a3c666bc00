"""Which frames are speech, judged by energy alone."""

import math

import numpy as np

DECIBEL = math.log(10) / 10
_MARGIN = 8  # frames kept beyond the end points, for weak fricatives and releases
_CLICK = 4  # a shorter run of loud frames is not speech


def energy_vad(energy: np.ndarray) -> np.ndarray:
    """Frames above halfway from the quiet level to the peak, but 20 to 35 dB below the peak.

    Only the peak and the quietest frames set the threshold, so added silence hardly moves it.
    """
    rank = min(len(energy) // 10, 10)
    quiet, peak = np.partition(energy, [rank, -1 - rank // 3])[[rank, -1 - rank // 3]]
    return energy >= peak - min(max((peak - quiet) / 2, 20 * DECIBEL), 35 * DECIBEL)


def is_steady(energy: np.ndarray) -> bool:
    """Whether the level varies too little for speech: a muted microphone, hiss or hum."""
    return bool(np.ptp(energy) < 7 * DECIBEL)


def end_points(loud: np.ndarray) -> tuple[int, int]:
    """The first frame of the speech and one past its last, with a margin."""
    runs = np.flatnonzero(np.convolve(loud, np.ones(_CLICK, int))[_CLICK - 1 :] == _CLICK)
    if not len(runs):
        return 0, len(loud)
    return max(runs[0] - _MARGIN, 0), min(runs[-1] + _CLICK + _MARGIN, len(loud))
