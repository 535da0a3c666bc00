import numpy as np
import pytest
import soundfile

import segscore


@pytest.fixture(scope="module")
def aligned(demo, demo_model):
    results = list(segscore.align(demo_model, demo / "test").results())
    return [result for result in results if result.speaker == results[0].speaker]


@pytest.fixture
def joined(demo, demo_model, aligned, tmp_path):
    """Aligns one voice's utterances as one recording; also gives each word and its true start."""
    parts = [soundfile.read(demo / f"test/audio/{result.id}.ogg") for result in aligned]
    soundfile.write(tmp_path / "long.wav", np.concatenate([s for s, _ in parts]), parts[0][1])
    offsets = np.cumsum([0] + [len(samples) / rate for samples, rate in parts])
    truth = [
        (w.symbol, at + w.start) for r, at in zip(aligned, offsets, strict=False) for w in r.words
    ]

    def align(words, **keys):
        (tmp_path / "long.txt").write_text(" ".join(words))
        (result,) = segscore.align(demo_model, tmp_path, **keys).results()
        return result

    return align, [word for word, _ in truth], np.array([start for _, start in truth])


def near(spans, starts):
    return np.mean(np.abs(np.array([span.start for span in spans]) - starts) < 0.05)


def test_phones_tile_their_words(aligned):
    for result in aligned:
        assert not result.mismatch
        for word in result.words:
            inside = [p for p in result.phones if 0 <= p.start - word.start < word.duration - 1e-6]
            assert inside[0].start == word.start
            assert sum(phone.duration for phone in inside) == pytest.approx(word.duration)


@pytest.mark.parametrize("keys", [{"window": 5}, {"window": 1000}, {"window": 5, "adapt": True}])
def test_a_long_recording_aligns_as_its_utterances_do(joined, keys):
    align, words, starts = joined
    result = align(words, **keys)
    assert result.text.split() == words and not result.mismatch
    assert near(result.words, starts) > 0.95


def test_an_unknown_word_is_absorbed_and_reported(joined):
    align, words, starts = joined
    result = align([*words[:5], "zyzzyva", *words[6:]], window=5)
    assert result.unknown_words == ("zyzzyva",) and not result.mismatch
    assert result.words[5].start == pytest.approx(starts[5], abs=0.1)
    assert "spn" in {phone.symbol for phone in result.phones}


@pytest.mark.parametrize("window", [5, 1000])
def test_speech_that_the_transcript_lacks_is_flagged_and_passed_over(joined, window):
    align, words, starts = joined
    result = align(words[:10] + words[25:], window=window)
    assert result.mismatch
    assert near(result.words, np.delete(starts, range(10, 25))) > 0.9
    longest = max(result.unmatched, key=lambda span: span.duration)
    assert starts[9] < longest.start < longest.start + longest.duration < starts[26]
    assert sum(span.duration for span in result.unmatched) > (starts[24] - starts[10]) / 2


@pytest.mark.parametrize("window", [5, 1000])
def test_words_that_were_not_said_are_flagged_and_listed(joined, window):
    align, words, starts = joined
    result = align(words[:10] + ["seven"] * 9 + words[10:], window=window)
    assert result.mismatch and result.skipped_words.count("seven") >= 8
    assert near(result.words[:10] + result.words[19:], starts) > 0.9


def test_a_wrong_word_keeps_its_place_and_is_flagged(joined):
    align, words, starts = joined
    assert words[1:3] == ["zero", "seven"]
    result = align([words[0], "please", "stop", *words[3:]])
    assert result.mismatch and near(result.words[3:], starts[3:]) > 0.95
    assert max(word.score for word in result.words[1:3]) < 0 < result.words[0].score


def test_more_words_than_frames_still_aligns_the_start(demo, demo_model, aligned, tmp_path):
    (tmp_path / "wav.scp").write_text(f"u {demo}/test/audio/{aligned[0].id}.ogg")
    (tmp_path / "text").write_text(f"u {aligned[0].text}{' seven' * 500}")
    (result,) = segscore.align(demo_model, tmp_path).results()
    assert result.text.startswith(aligned[0].text)
    assert result.mismatch and len(result.skipped_words) >= 499


def test_noise_does_not_match_a_transcript(demo_model, tmp_path):
    soundfile.write(tmp_path / "a.wav", np.random.default_rng(0).normal(0, 0.01, 32000), 16000)
    (tmp_path / "a.txt").write_text("zero seven")
    assert next(segscore.align(demo_model, tmp_path).results()).mismatch


def test_the_possessive_of_a_known_word_gains_no_vowel(demo, aligned, tmp_path):
    (tmp_path / "wav.scp").write_text(f"u {demo}/test/audio/{aligned[0].id}.ogg")
    (tmp_path / "text").write_text("u zero's")
    (tmp_path / "words").write_text("zero Z IH1 R OW0\n's EH1 S\n")
    (result,) = segscore.align("english", tmp_path, lexicon=tmp_path / "words").results()
    assert result.text == "zero 's" and "EH" not in {phone.symbol for phone in result.phones}
