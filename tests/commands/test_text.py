"""Guesses, numerals, phones and subtitles, through the commands."""

import shutil

import numpy as np
import pytest
import soundfile

import segscore
from ctc_scores import LETTERS, saved, spikes
from segscore.corpora.subtitles import read_subtitles
from segscore.g2p.joint_sequence import JointSequenceModel

SAID = "call eight four zero two"


@pytest.fixture
def align(demo, demo_model, tmp_path):
    (tmp_path / "in").mkdir()
    audio = shutil.copy(demo / "test/audio/f3-01.ogg", tmp_path / "in/a.ogg")

    def run(text, suffix=".txt", **keys):
        audio.with_suffix(suffix).write_text(text, "utf-8")
        run = segscore.align(demo_model, audio.with_suffix(suffix), threads=1, **keys)
        return run, next(run.results())

    return run


@pytest.fixture
def without_left(demo, tmp_path):
    """The demo's lexicon without "left", and with enough invented words to learn its letters."""
    sounds = {"l": "L", "f": "F", "t": "T", "s": "S", "p": "P", "e": "EH"}
    words = [a + "e" + b + c for a in "lftsp" for b in "lfsp" for c in "tsp"]
    lines = (demo / "lexicon.txt").read_text().splitlines()
    lines += [f"{word} {' '.join(map(sounds.get, word))}" for word in words]
    (tmp_path / "fewer").write_text("\n".join(x for x in lines if not x.startswith("left ")))
    return tmp_path / "fewer"


def times(spans):
    return [time for span in spans for time in (span.start, span.start + span.duration)]


def test_a_numeral_is_one_word_as_written_with_its_spoken_words_times(align):
    (_, plain), (run, written) = align(SAID), align("ANN: Call <i>8402</i>.")
    assert written.text == "call 8402" and not written.mismatch and not written.unknown_words
    assert written.phones == plain.phones and run.metrics["guessed_words"] == 0
    assert times(written.words) == pytest.approx([*times(plain.words)[:3], times(plain.words)[-1]])


def test_a_numeral_may_have_a_pause_inside(demo, demo_model, align, tmp_path):
    samples, rate = soundfile.read(demo / "test/audio/f3-01.ogg")
    cut = round(align(SAID)[1].words[3].start * rate)
    quiet = np.random.default_rng(0).normal(0, samples[:400].std(), rate)
    soundfile.write(tmp_path / "in/a.ogg", np.insert(samples, cut, quiet), rate)
    result = align("call 8402")[1]
    gaps = np.diff(times(result.phones))[1::2]
    assert result.text == "call 8402" and not result.mismatch and gaps.max() > 0.9


def test_a_typo_is_said_as_the_word_it_was_meant_for_and_may_be_given_back(
    align, without_left, tmp_path, monkeypatch
):
    plain = align(SAID, lexicon=without_left)[1]
    run, typo = align(SAID.replace("zero", "zreo"), lexicon=without_left)
    assert typo.phones == plain.phones and not typo.unknown_words
    assert (run.out / "guesses.txt").read_text() == "zreo\tZ IY R OW\n"
    monkeypatch.delattr(JointSequenceModel, "learn")
    again, same = align(typo.text, lexicon=without_left, extra_lexicon=run.out / "guesses.txt")
    assert same.phones == plain.phones and not (again.out / "guesses.txt").exists()
    assert align(typo.text, lexicon=without_left, guess=False)[1].unknown_words == ("zreo",)


@pytest.mark.parametrize(
    ("text", "written"),
    [
        ("K AO1 L sp EY1 T F AO1 R Z IY1 R OW0 T UW1", "K AO1 L EY1 T F AO1 R Z IY1 R OW0 T UW1"),
        ("/kɔːl eɪt fɔːɹ ˈziːɹoʊ tuː/", "k ɔː l eɪ t f ɔː ɹ z iː ɹ oʊ t uː"),
    ],
)
def test_a_transcript_may_be_phones(align, text, written):
    plain, result = align(SAID)[1], align(text)[1]
    assert [p.symbol for p in result.phones] == written.split()
    assert times(result.phones) == pytest.approx(times(plain.phones), abs=0.05)
    assert align(text, transcripts="words")[1].unknown_words


def test_an_ipa_lexicon_serves_a_model_of_arpabet(align, tmp_path):
    ipa = "call\tkʰ ɔː ɫ\neight\tej t\nfour\t/fɔɹ/\nzero\tz iː ɹ oʊ\ntwo\ttʰ ʉː\n"
    (tmp_path / "ipa").write_text(ipa, "utf-8")
    run, result = align(SAID, lexicon=tmp_path / "ipa")
    assert times(result.phones) == pytest.approx(times(align(SAID)[1].phones))
    written = [line.split()[4] for line in (run.out / "phones.ctm").read_text("utf-8").splitlines()]
    assert " ".join(written) == "kʰ ɔː ɫ ej t f ɔ ɹ z iː ɹ oʊ tʰ ʉː"


def test_the_users_phones_may_be_more_or_fewer_than_the_models(align, tmp_path):
    (tmp_path / "ipa").write_text("call k ɔl\neight e ɪ t\nfour f ɔ ɹ\n", "utf-8")
    plain = times(align("call eight four 0 2")[1].phones)
    found = align("call eight four 0 2", extra_lexicon=tmp_path / "ipa")[1].phones
    assert [phone.symbol for phone in found[:5]] == ["k", "ɔl", "e", "ɪ", "t"]
    middle = (plain[6] + plain[7]) / 2
    expected = [plain[2], plain[5], plain[6], middle, middle, plain[7]]
    assert times(found[1:4]) == pytest.approx(expected, abs=1e-3)


def test_subtitles_are_aligned_and_written_again_at_their_true_times(align):
    words = times(align(SAID)[1].words)
    srt = "1\n00:00:00,0 --> 00:00:00,2\n<b>Call</b> 8,\n\n2\n00:00:00,2 --> 00:00:09,0\n402!\n"
    run, _ = align(srt, ".srt")
    for name in ("a.srt", "a.vtt"):
        first, second = read_subtitles(run.out / "subtitles" / name)
        assert (first.text, second.text) == ("Call 8,", "402!")
        assert [first.start, *second[:2]] == pytest.approx([*words[0:5:4], words[-1]], abs=2e-3)


@pytest.mark.parametrize("key", ["lm", "grammar"])
def test_decode_guesses_what_may_be_said_and_writes_subtitles(
    key, demo, demo_model, without_left, tmp_path, monkeypatch
):
    keys = {key: demo / {"lm": "commands.arpa", "grammar": "commands.gram"}[key]}
    keys |= {"lexicon": without_left, "cache": tmp_path, "subtitles": "vtt", "threads": 1}
    audio = demo / "test/audio/f3-02.ogg"
    assert (
        "left" not in next(segscore.decode(demo_model, audio, guess=False, **keys).results()).text
    )
    for _ in range(2):  # the second finds the guesses with the graph, or their model, in the cache
        run = segscore.decode(demo_model, audio, **keys)
        assert (run.out / "guesses.txt").read_text() == "left\tL EH F T\n"
        assert [c.text for c in read_subtitles(run.out / "subtitles/f3-02.vtt")] == ["turn left"]
        monkeypatch.setattr(JointSequenceModel, "learn", None)


def test_a_list_of_words_limits_what_decode_may_say(demo, demo_model, tmp_path):
    (tmp_path / "list").write_text(
        "\n".join(set(segscore.load_model(demo_model).lexicon.entries) - {"left"})
    )
    keys = {"lexicon": tmp_path / "list", "lm": demo / "commands.arpa", "threads": 1}
    run = segscore.decode(demo_model, demo / "test/audio/f3-02.ogg", **keys)
    assert "left" not in next(run.results()).text and run.metrics["guessed_words"] == 0


def test_distance_guesses_its_queries_and_takes_corrections(without_left, tmp_path):
    (queries := tmp_path / "queries").write_text("left\nturn left\n")
    run = segscore.word_distances(lexicon=without_left, queries=queries)
    assert (run.out / "guesses.txt").read_text() == "left\tL EH F T\n"
    (tmp_path / "mended").write_text("left\tS T AA P\n")
    keys = {"lexicon": without_left, "queries": queries, "top": 1}
    again = segscore.word_distances(**keys, extra_lexicon=tmp_path / "mended")
    assert again.metrics["words"] == run.metrics["words"]
    assert (again.out / "neighbours.tsv").read_text().splitlines()[1].startswith("left\tstop\t")
    with pytest.raises(segscore.InputError, match="no usable pronunciation of 'left'"):
        segscore.word_distances(**keys, guess=False)


def test_distance_compares_the_new_words_of_an_extra_lexicon(without_left, tmp_path):
    (tmp_path / "more").write_text("stob\tS T AA B\n")
    run = segscore.word_distances(lexicon=without_left, extra_lexicon=tmp_path / "more", top=1)
    assert "\nstob\tstop\t" in (run.out / "neighbours.tsv").read_text()


def test_train_keeps_its_guesses_but_not_its_numerals_and_check_foretells_them(
    own_corpus, without_left, tmp_path
):
    text = (own_corpus / "text").read_text()
    assert " left" in text and " zero seven nine" in text
    (own_corpus / "text").write_text(text.replace(" zero seven nine", " 079"))
    keys = {"corpus": own_corpus, "lexicon": without_left}
    found = [(p.kind, p.detail) for p in segscore.check(**keys) if "word" in p.kind]
    assert found == [("guessed word", "left: L EH F T")]
    quick = {"rounds": 1, "perturb": 0, "discriminative": 0, "adaptive": False, "contexts": False}
    model = segscore.train(**keys, **quick, out=tmp_path / "model", threads=1)
    assert "left" in model.lexicon.entries and "079" not in model.lexicon.entries
    assert '"unknown_words": 0' in (tmp_path / "model/metrics.json").read_text()


def test_a_ctc_model_reads_numerals_only_in_english(tmp_path):
    keys = saved(tmp_path, LETTERS, spikes("..t.h.e|.t.e.n|...o.n.e.."))
    for text, unknown in [("the 10-1", ()), ("the 10 1", ()), ("die 10 1", ("10", "1"))]:
        next(tmp_path.rglob("*.npy")).with_suffix(".txt").write_text(text)
        result = next(segscore.align(**keys).results())
        assert result.unknown_words == unknown and result.text == text
