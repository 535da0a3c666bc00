import numpy as np
import pytest
import soundfile

from segscore.corpora.calls import find_utterance, split_calls
from segscore.records.utterances import Utterance
from segscore.settings.runtime import Reading

RATE = 8000
RNG = np.random.default_rng(0)


def talk(*turns, seconds=8):
    """Noise that is loud during the `turns`, and faint between them."""
    times = np.arange(seconds * RATE) / RATE
    loud = sum((start < times) & (times < end) for start, end in turns)
    return RNG.normal(0, 1, len(times)) * (0.001 + 0.1 * loud)


ANN = talk((0.5, 2.5), (5, 7))
BOB = talk((2.2, 4.5))


def split(tmp_path, channels, reading=None, **facts):
    soundfile.write(tmp_path / "a.wav", np.stack(channels, axis=1), RATE)
    return split_calls([Utterance("a", tmp_path / "a.wav", **facts)], reading or Reading(), 1)


@pytest.mark.parametrize(
    "channels",
    [
        (ANN, BOB),
        (ANN + 0.1 * BOB, BOB + 0.1 * ANN),
        (ANN, BOB / 4),
        (talk((1, 50), (62, 70), seconds=80), talk((72, 75), seconds=80)),
    ],
    ids=["apart", "echo", "quiet side", "late answer"],
)
def test_a_call_becomes_an_utterance_for_each_side(tmp_path, caplog, channels):
    sides = split(tmp_path, channels, text="hello")
    assert [(u.id, u.speaker, u.ctm_name, u.channel, u.text) for u in sides] == [
        ("a-A", "a-A", ("a", "1"), 0, None),
        ("a-B", "a-B", ("a", "2"), 1, None),
    ]
    assert "decoded by itself" in caplog.text and "cannot score" in caplog.text
    whole = {"a": Utterance("a", tmp_path / "a.wav")}
    assert find_utterance(whole, "a-B") == sides[1] and find_utterance(whole, "a-C") is None


@pytest.mark.parametrize(
    "channels",
    [
        (ANN,),
        (ANN + BOB, ANN + BOB),
        (ANN + 0.5 * BOB, BOB + 0.5 * ANN),
        (ANN, 0 * ANN),
        (ANN, talk((0, 8)) / 3),
    ],
    ids=["mono", "twice the same", "one room", "a dead channel", "a channel of hum"],
)
def test_other_recordings_stay_whole(tmp_path, caplog, channels):
    assert [u.id for u in split(tmp_path, channels)] == ["a"] and not caplog.text


def test_a_named_channel_or_a_segment_is_left_as_it_is(tmp_path):
    assert len(split(tmp_path, (ANN, BOB), Reading(channel=0))) == 1
    assert len(split(tmp_path, (ANN, BOB), channel=1)) == 1
    assert len(split(tmp_path, (ANN, BOB), start=1, end=6)) == 1
