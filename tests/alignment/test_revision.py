"""Right words keep their time, however badly the English model thinks that they fit."""

import numpy as np
import pytest
import soundfile

import segscore
from segscore import Audio, InputError
from segscore.alignment import forced, forcing
from segscore.alignment.parts import Part
from segscore.alignment.recording import skip_word


@pytest.fixture(scope="module")
def aligner():
    return segscore.Aligner("english", threads=1)


@pytest.fixture(scope="module")
def strict(demo_model):
    return segscore.Aligner(demo_model, strict=True, window=5)


@pytest.fixture(scope="module")
def said(demo):
    lines = [line.split(" ", 1) for line in (demo / "test/text").read_text().splitlines()[:12]]
    return [Audio(*soundfile.read(demo / f"test/audio/{name}.ogg"), text) for name, text in lines]


def read_case(folder):
    (file,) = (path for path in folder.rglob("*") if path.suffix in (".flac", ".opus"))
    text = next(path for path in file.parent.glob(f"{file.stem}.*") if path != file).read_text()
    return Audio(*soundfile.read(file), text)


def span_of(item):
    return item.start, item.start + item.duration


@pytest.mark.parametrize(
    ("case", "tolerance", "expected"),
    [
        ("learner-words-not-spoken", 0.2, {"i": (0.5, None), "it": (None, 3.3)}),
        ("hurried-word-dropped", 0.1, {"experience": (2.43, 2.67)}),
        ("sung-words-dropped", 0.2, {"every": (0.38, 1.62), "by": (4.52, 5.18)}),
        ("long-inaudible-tag", 0.2, {"[inaudible]": (1.97, 5.97), "by": (6.12, 6.33)}),
        ("laughter-tag-too-short", 0.2, {"[laughter]": (1.40, 2.25), "the": (2.40, 2.49)}),
        ("omitted-um", 0.1, {"the": (2.38, 2.46)}),
        ("chinese-in-english", 0.2, {"百分之六十是安全临界点": (1.20, 4.62)}),
        ("overlap-plain-text", 0, {}),
    ],
)
def test_no_spoken_word_is_skipped(shared, aligner, case, tolerance, expected):
    result = aligner.align(read_case(shared / "cases" / case))
    assert not result.skipped_words and all(word.duration > 0 for word in result.words)
    found = {word.symbol: span_of(word) for word in result.words}  # the last of each
    for word, times in expected.items():
        for time, right in zip(found[word], times, strict=True):
            assert right is None or time == pytest.approx(right, abs=tolerance), word
    unmatched = [span_of(span) for span in result.unmatched]
    # An "um" may take the short pauses beside it, where those are nearly as loud as it is.
    assert unmatched == ([pytest.approx((1.40, 2.23), abs=0.15)] if case == "omitted-um" else [])


def join(said):
    return np.concatenate([audio.samples for audio in said])


def test_a_long_passage_in_noise_keeps_its_time_but_a_wrong_one_gets_none(shared, aligner):
    folder = shared / "data/librispeech/dev"
    texts = dict(line.split(" ", 1) for line in (folder / "text").read_text().splitlines())
    files = dict(line.split(" ", 1) for line in (folder / "wav.scp").read_text().splitlines())
    one, other = [name for name in texts if len(texts[name].split()) > 40][:2]
    samples, rate = soundfile.read(folder / files[one])
    starts = [word.start for word in aligner.align(Audio(samples, rate, texts[one])).words]
    noisy = samples + np.random.default_rng(0).normal(0, 1.5 * samples.std(), len(samples))
    result = aligner.align(Audio(noisy, rate, texts[one]))
    assert not result.skipped_words
    assert np.median(np.abs([word.start for word in result.words] - np.array(starts))) < 0.1
    wrong = aligner.align(Audio(samples, rate, texts[other]))
    assert len(wrong.skipped_words) > 0.9 * len(wrong.words)


def test_a_tag_takes_all_of_a_long_stretch(demo_model, said):
    text = f"{said[0].text} [inaudible] {said[6].text}"
    result = segscore.align(demo_model, Audio(join(said[:7]), 16000, text))
    (tag,) = (word for word in result.words if word.symbol == "[inaudible]")
    right = len(said[0].samples) / 16000, len(join(said[:6])) / 16000
    assert span_of(tag) == pytest.approx(right, abs=0.5) and not result.unmatched


def test_strict_gives_time_to_words_that_have_no_room(demo_model, strict, said):
    words = said[0].text.split()
    audio = said[0]._replace(text=" ".join([words[0], *["seven"] * 8, *words[1:]]))
    assert len(segscore.align(demo_model, audio).skipped_words) >= 7
    result = strict.align(audio)
    assert not result.skipped_words and result.mismatch
    edges = [time for word in result.words for time in span_of(word)]
    assert all(word.duration > 0 for word in result.words) and np.diff(edges).min() > -1e-3


def test_strict_fails_an_utterance_that_is_too_short(strict, said):
    with pytest.raises(InputError, match="too short for its 200 words"):
        strict.align(said[0]._replace(text="seven " * 200))


def test_a_long_gap_is_forced_a_stretch_at_a_time_as_it_is_whole(strict, said, monkeypatch):
    """No anchor is trusted here, so the whole recording is one gap."""
    audio = Audio(join(said), 16000, " ".join(audio.text for audio in said))
    expected = [word.start for word in strict.align(audio).words]

    def skip_all(recording, gap):
        words = [skip_word(word) for word in recording.words]
        return [Part.empty(*gap[:3])._replace(words=words)]
        yield

    def find_none(recording):
        return [recording.whole]
        yield

    monkeypatch.setattr(forced, "find_anchors", find_none)
    monkeypatch.setattr(forced, "repair_gap", skip_all)
    monkeypatch.setattr(forcing, "_WINDOWS", 1)
    result = strict.align(audio)
    assert len(result.flags) == len(expected) and not result.skipped_words
    assert np.mean(np.abs([word.start for word in result.words] - np.array(expected)) < 0.1) > 0.9


@pytest.mark.parametrize("skipped", [0, 1])
def test_a_phrase_that_took_the_sound_of_its_repeat_gives_it_back(
    demo_model, said, monkeypatch, skipped
):
    samples, rate, text = said[0].samples, said[0].rate, said[0].text
    twice = Audio(np.tile(samples, 2), rate, f"{text} {text}")
    aligner, count, revise = segscore.Aligner(demo_model), len(text.split()), forced.revise
    expected = [word.start for word in aligner.align(twice).words]

    def confuse(recording, whole):
        halves = [whole.words[count:], whole.words[:count]]
        halves[skipped] = [skip_word(each.word.symbol) for each in halves[skipped]]
        return revise(recording, whole._replace(words=[*halves[0], *halves[1]]))

    monkeypatch.setattr(forced, "revise", confuse)
    result = aligner.align(twice)
    assert [word.start for word in result.words] == pytest.approx(expected, abs=0.05)


def test_a_phrase_that_is_written_twice_and_said_once_is_flagged(demo_model, said):
    once = Audio(said[0].samples, said[0].rate, f"{said[0].text} {said[0].text}")
    assert segscore.Aligner(demo_model).align(once).skipped_words == tuple(said[0].text.split())
