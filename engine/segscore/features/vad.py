"""Which frames are speech, judged by energy alone."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

DECIBEL = math.log(10) / 10
_MARGIN = 8  # frames kept beyond the end points, for weak fricatives and releases
_CLICK = 4  # a shorter run of loud frames is not speech
# Speech swings by this much within so many blocks on each side. Steady noise swings by 2 dB.
_LEAST_SWING = 3.5 * DECIBEL
_SMOOTHED = 5  # frames
_BLOCK = 10  # frames
_REACH = 5  # blocks
_LONG_ENOUGH = 400  # frames; a shorter recording has too little steady noise to matter
_SHORTEST_JUDGED = 100  # frames; a shorter recording may be one steady vowel
# A button that starts or stops a recorder is this many frames from the edge at most, has at most
# this many loud ones, and has this many quiet ones between it and the speech.
_BUTTON_REACH = 20
_BUTTON_LOUD = 12
_BUTTON_GAP = 25


def energy_vad(energy: np.ndarray) -> np.ndarray:
    """Frames above halfway from the quiet level to the peak, but 20 to 35 dB below the peak.

    Only the peak and the quietest frames set the threshold, so added silence hardly moves it.
    Long stretches of steady noise are left out too, or they would be normalised into speech.
    """
    rank = min(len(energy) // 10, 10)
    quiet, peak = np.partition(energy, [rank, -1 - rank // 3])[[rank, -1 - rank // 3]]
    loud = energy >= peak - min(max((peak - quiet) / 2, 20 * DECIBEL), 35 * DECIBEL)
    if len(energy) < _LONG_ENOUGH:
        return loud
    lively = loud & find_lively(energy)
    return lively if lively.any() else loud


def smooth_energy(energy: np.ndarray, frames: int = _SMOOTHED) -> np.ndarray:
    """Return each frame's mean log energy over the `frames` around it."""
    padded = np.pad(energy.astype(np.float32), (frames // 2, (frames - 1) // 2), "edge")
    return np.convolve(padded, np.full(frames, 1 / frames, np.float32), "valid")


def find_lively(energy: np.ndarray) -> np.ndarray:
    """Return the frames near which the level rises and falls, as it does with syllables.

    Hiss, hum and rumble are steady, however loud they are.
    """
    blocks = np.pad(smooth_energy(energy), (0, -len(energy) % _BLOCK), "edge").reshape(-1, _BLOCK)
    highs, lows = (
        sliding_window_view(np.pad(level, _REACH, "edge"), 2 * _REACH + 1)
        for level in (blocks.max(1), blocks.min(1))
    )
    return np.repeat(highs.max(1) - lows.min(1) >= _LEAST_SWING, _BLOCK)[: len(energy)]


def has_speech(energy: np.ndarray) -> bool:
    """Whether anything in a recording may be speech. Features of unknown energy may be."""
    return len(energy) < _SHORTEST_JUDGED or not energy.any() or bool(find_lively(energy).any())


def mute_buttons(loud: np.ndarray) -> np.ndarray:
    """Return `loud` without a short burst that is alone at either end of the recording."""
    muted = loud.copy()
    for frames in (muted, muted[::-1]):
        burst = np.flatnonzero(frames[:_BUTTON_REACH])
        if 0 < len(burst) <= _BUTTON_LOUD:
            rest = frames[burst[-1] + 1 :]
            if rest.sum() > _BUTTON_LOUD and not rest[:_BUTTON_GAP].any():
                frames[:_BUTTON_REACH] = False
    return muted


def is_steady(energy: np.ndarray) -> bool:
    """Whether the level varies too little for speech: a muted microphone, hiss or hum."""
    return bool(np.ptp(energy) < 7 * DECIBEL)


def end_points(loud: np.ndarray) -> tuple[int, int]:
    """The first frame of the speech and one past its last, with a margin."""
    runs = np.flatnonzero(np.convolve(loud, np.ones(_CLICK, int))[_CLICK - 1 :] == _CLICK)
    if not len(runs):
        return 0, len(loud)
    return max(runs[0] - _MARGIN, 0), min(runs[-1] + _CLICK + _MARGIN, len(loud))
