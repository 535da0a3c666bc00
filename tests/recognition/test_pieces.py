import itertools

import numpy as np
import pytest
import soundfile

import segscore
from segscore import Audio, Recognizer
from segscore.corpora.in_memory import Waveforms
from segscore.features import pipeline
from segscore.recognition.pieces import _join_lists
from segscore.recognition.recognizer import DecodingPipeline
from segscore.settings.runtime import Reading

RATE = 16000


@pytest.fixture(scope="module")
def recognizer(demo, demo_model):
    return Recognizer(demo_model, lm=demo / "commands.arpa", nbest=3)


@pytest.fixture(scope="module")
def said(demo):
    """Utterances of four voices, which last 45 s."""
    lines = [line.split(" ", 1) for line in (demo / "test/text").read_text().splitlines()[::2]]
    return [Audio(*soundfile.read(demo / f"test/audio/{name}.ogg"), text) for name, text in lines]


def hiss(seconds, level=0.01):
    return np.random.default_rng(0).normal(0, level, round(seconds * RATE))


def list_starts(results, lengths):
    offsets = np.cumsum([0, *lengths[:-1]]) / RATE
    return [at + word.start for at, r in zip(offsets, results, strict=True) for word in r.words]


def test_a_long_file_gives_the_words_and_times_of_its_utterances(
    recognizer, said, demo, demo_model, tmp_path
):
    apart = recognizer.decode(said)
    soundfile.write(tmp_path / "long.wav", np.concatenate([a.samples for a in said]), RATE, "FLOAT")
    (tmp_path / "long.txt").write_text(" ".join(audio.text for audio in said))
    run = segscore.decode(demo_model, tmp_path / "long.wav", lm=demo / "commands.arpa", nbest=3)
    (result,) = run.results()
    assert run.metrics["utterances"] == 1 and run.metrics["wer"] < 0.06
    assert result.duration == pytest.approx(sum(r.duration for r in apart), abs=0.01)
    expected = np.array(list_starts(apart, [len(audio.samples) for audio in said]))
    near = [np.abs(expected - word.start).min() < 0.05 for word in result.words]
    assert np.mean(near) > 0.9
    assert " ".join(result.nbest[0].words) == result.text and len(set(result.nbest)) == 3
    assert len((run.out / "words.ctm").read_text().splitlines()) == len(result.words)
    in_memory = Audio(*soundfile.read(tmp_path / "long.wav"), id="long")
    assert recognizer.decode(in_memory).words == result.words


@pytest.mark.parametrize("seconds", [4, 15, 25])
def test_loud_steady_noise_around_a_sentence_changes_no_word(recognizer, said, seconds):
    sentence = said[1].samples
    noisy = hiss(2 * seconds + len(sentence) / RATE, 0.1 * sentence.std())
    noisy[seconds * RATE :][: len(sentence)] += sentence
    alone = recognizer.decode(Audio(noisy[seconds * RATE :][: len(sentence)], RATE))
    result = recognizer.decode(Audio(noisy, RATE))
    assert alone.words and result.text == alone.text
    starts = [word.start - seconds for word in result.words]
    assert starts == pytest.approx([word.start for word in alone.words], abs=0.1)


@pytest.mark.parametrize("seconds", [3, 40])
def test_noise_alone_gives_no_words(recognizer, seconds):
    result = recognizer.decode(Audio(hiss(seconds), RATE))
    assert (result.text, result.duration) == ("", seconds)


def test_a_killed_decode_keeps_the_finished_pieces_of_a_file(
    said, demo, demo_model, tmp_path, monkeypatch
):
    soundfile.write(tmp_path / "long.wav", np.concatenate([a.samples for a in said]), RATE)
    keys = {"lm": demo / "commands.arpa", "threads": 1}
    searched, search = [], DecodingPipeline._search

    def search_until_killed(self, items):
        if len(searched) == limit:
            raise KeyboardInterrupt
        searched.extend(item.utterance.id for item in items)
        return search(self, items)

    monkeypatch.setattr(pipeline, "_CORE_ROUND", 1)
    monkeypatch.setattr(DecodingPipeline, "_search", search_until_killed)
    limit = 2
    with pytest.raises(KeyboardInterrupt):
        segscore.decode(demo_model, tmp_path / "long.wav", out=tmp_path / "out", **keys)
    limit = None
    resumed = segscore.decode(demo_model, tmp_path / "long.wav", out=tmp_path / "out", **keys)
    assert len(searched) == len(set(searched)) > 2
    unbroken = segscore.decode(demo_model, tmp_path / "long.wav", **keys)
    assert list(resumed.results()) == list(unbroken.results())


def test_joined_lists_are_the_best_of_every_choice():
    draw = np.random.default_rng(0)
    lists = [
        [
            {"text": f"{n}{k}", "score": score, "acoustic_score": score + k, "lm_score": -k}
            for k, score in enumerate(-draw.random(4))
        ]
        for n in range(3)
    ]
    every = sorted(itertools.product(*lists), key=lambda c: -sum(each["score"] for each in c))
    found = _join_lists([{"nbest": each} for each in lists], 4)
    assert [each["text"] for each in found] == [" ".join(e["text"] for e in c) for c in every[:4]]
    assert [each["lm_score"] for each in found] == [
        sum(e["lm_score"] for e in c) for c in every[:4]
    ]


def test_an_utterance_of_half_a_minute_is_searched_whole(recognizer, said):
    samples = np.concatenate([audio.samples for audio in said])
    for seconds, divided in ((35, False), (40, True)):
        utterances = Waveforms.of(Audio(samples[: seconds * RATE], RATE)).read(Reading())
        assert bool(recognizer.divide(utterances)) == divided
