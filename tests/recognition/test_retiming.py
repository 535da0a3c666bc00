import re
import string

import numpy as np
import pytest
import soundfile
import torch

import segscore
from segscore import Audio, InputError, Recognizer

TOKENS = ["<blk>", "|", *string.ascii_lowercase]


class Spikes:
    """A network that writes these words, each from its given second on, a letter to a frame."""

    tokens, sample_rate, frame_shift = TOKENS, 16000, 0.02

    def __init__(self, words):
        self.words = words

    def score(self, samples):
        best = torch.zeros(len(samples) // 320, dtype=torch.int64)
        for word, start in self.words:
            for step, letter in enumerate(f"{word}|"):
                best[round(start / 0.02) + step] = TOKENS.index(letter)
        return 20 * torch.eye(len(TOKENS))[best]


@pytest.fixture(scope="module")
def aligned(demo, demo_model):
    texts = dict(line.split(" ", 1) for line in (demo / "test/text").read_text().splitlines())
    name = next(
        n for n, text in texts.items() if len(text.split()) > 3 and not re.search(r"(.)\1", text)
    )
    audio = Audio(*soundfile.read(demo / f"test/audio/{name}.ogg"), texts[name])
    return audio, segscore.align(demo_model, audio)


def decode(aligned, rewrite=str, delay=0.06, **keys):
    audio, truth = aligned
    network = Spikes([(rewrite(word.symbol), word.start + delay) for word in truth.words])
    return Recognizer(network, **keys).decode(audio)


def edges(result):
    return np.array([(word.start, word.start + word.duration) for word in result.words])


def test_a_networks_words_take_the_times_and_phones_of_the_given_model(aligned, demo_model):
    own, retimed = (decode(aligned, times=times) for times in ("own", demo_model))
    assert edges(retimed) == pytest.approx(edges(aligned[1]), abs=1e-3)
    assert retimed.phones == aligned[1].phones != own.phones
    assert [(w.symbol, w.confidence) for w in retimed.words] == [
        (w.symbol, w.confidence) for w in own.words
    ]


def test_by_default_only_english_is_retimed(aligned):
    truth = edges(aligned[1])
    own, english = (np.abs(edges(decode(aligned, times=t)) - truth).mean() for t in ("own", None))
    assert english < own / 2

    def garble(word):
        return f"zq{word[0]}x"

    assert decode(aligned, garble) == decode(aligned, garble, times="own")


def test_scores_without_audio_cannot_be_retimed():
    with pytest.raises(InputError, match="times= needs audio"):
        Recognizer(tokens=TOKENS, times="english")
