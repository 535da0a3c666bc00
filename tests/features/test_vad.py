import numpy as np
import pytest

from segscore.features.vad import mute_buttons


def loud_in(*runs):
    loud = np.zeros(200, bool)
    for start, end in runs:
        loud[start:end] = True
    return loud


def test_a_click_alone_at_either_end_is_not_loud():
    found = mute_buttons(loud_in((4, 7), (9, 13), (60, 140), (192, 200)))
    assert np.array_equal(found, loud_in((60, 140)))


@pytest.mark.parametrize(
    "runs",
    [
        [(4, 12), (22, 140)],  # a syllable before a stop
        [(2, 19), (60, 140)],  # a whole word
        [(15, 120)],
        [(4, 12)],  # all that was said
    ],
)
def test_speech_near_an_end_stays_loud(runs):
    assert np.array_equal(mute_buttons(loud_in(*runs)), loud_in(*runs))
