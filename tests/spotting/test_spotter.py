"""On invented CTC scores, whose every frame is known."""

import numpy as np
import pytest
from rapidfuzz.distance import Levenshtein

import segscore
from ctc_scores import CPU, LETTERS, model_of, spikes
from segscore.spotting.candidates import CandidateFinder


def say(text):
    """Each letter is a frame and a blank. `(xy)` is x, with y close behind it."""
    frames, rest = ["."] * 5, text.replace(" ", "|")
    while rest:
        token, rest = (f"{rest[1]}/{rest[2]}", rest[4:]) if rest[0] == "(" else (rest[0], rest[1:])
        frames += [token, "."]
    return segscore.Scores(spikes([*frames, *"....."]))


def spot(terms, text, **keys):
    spotter = segscore.Spotter(tokens=LETTERS, score_shift_ms=20, terms=terms, **keys)
    return spotter.spot(say(text))


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_a_name_is_found_where_the_transcript_misspells_it(backend):
    keys = {"backend": backend, "device": "cpu"}
    result = spot(["Helstone", "Halstone"], "near h(ie)lston(.e) we met", **keys)
    assert result.text == "near hilston we met"
    (found,) = (hit for hit in result.hits if hit.confidence > 0.8)
    word = result.words[1]
    assert (found.symbol, found.start, found.duration) == ("Helstone", word.start, word.duration)
    assert found.score == pytest.approx(-2, abs=0.01)  # two letters, each one nat behind


def test_a_term_is_found_across_words_but_not_inside_a_longer_one():
    result = spot(["patience", "perfect"], "a pati(|.)ence imperfectly kept")
    assert result.text == "a pati ence imperfectly kept"
    assert [hit.symbol for hit in result.hits] == ["patience"]


def test_phrases_and_their_words_are_all_found_in_any_case():
    result = spot(["york", "NEW YORK", "boston"], "from new york to york")
    assert [hit.symbol for hit in result.hits] == ["NEW YORK", "york", "york"]
    assert result.hits[0].start == result.words[1].start


def test_a_terms_hits_do_not_depend_on_the_other_terms():
    text, others = "the kath(ae)rine of aragon", ["katharine", "katherine of aragon", "of"]
    alone = spot(["katherine"], text).hits
    among = spot([*others, "katherine"], text).hits
    assert len(alone) == 1 and len(among) == 4
    assert alone[0] in among


def test_a_term_may_be_said_as_other_words():
    assert not spot(["Cholmondeley"], "lord chumley came").hits
    (found,) = spot({"Cholmondeley": "chumley"}, "lord chumley came").hits
    assert found.symbol == "Cholmondeley"


def test_a_numeral_is_found_as_it_is_read():
    (found,) = spot(["in 1965"], "born in nineteen sixty five").hits
    assert found.symbol == "in 1965"


def test_the_threshold_only_cuts_the_list():
    terms, text = ["helstone", "hilstone", "halstein"], "near h(ie)lston we met"
    every = spot(terms, text, threshold=0.01).hits
    middle = float(np.mean([hit.confidence for hit in every]))
    sure = spot(terms, text, threshold=middle).hits
    assert 0 < len(sure) < len(every)
    assert sure == tuple(hit for hit in every if hit.confidence >= middle)


def test_subwords_are_compared_by_their_letters():
    names = ["<blk>", "▁the", "▁cath", "▁kath", "er", "ine", "▁wheel"]
    frames = [".", "▁the", ".", "▁cath/▁kath", "er", ".", "ine", ".", "▁wheel", "."]
    spotter = segscore.Spotter(tokens=names, score_shift_ms=80, terms=["Katherine"])
    (found,) = spotter.spot(segscore.Scores(spikes(frames, names))).hits
    assert found.score == pytest.approx(-1, abs=0.01)


def test_chinese_terms_need_no_spaces():
    names = ["<blk>", *"我在北京上海"]
    spotter = segscore.Spotter(tokens=names, score_shift_ms=40, terms=["北京", "上海"])
    (found,) = spotter.spot(segscore.Scores(spikes([*".我.在.北.京."], names))).hits
    assert found.symbol == "北京"


def test_silence_has_no_hits():
    assert spot(["anything"], "").hits == ()


def test_a_term_that_the_model_cannot_say_is_left_out_unless_it_is_the_only_one(caplog):
    assert [hit.symbol for hit in spot(["Москва", "moscow"], "to moscow").hits] == ["moscow"]
    assert "cannot say these terms: Москва" in caplog.text
    with pytest.raises(segscore.InputError, match="can say none of the terms"):
        spot(["Москва"], "to moscow")


def test_candidates_are_every_run_within_three_edits_for_five_letters(monkeypatch):
    monkeypatch.setattr("segscore.spotting.candidates._MOST_PAIRS", 500)
    chance = np.random.default_rng(0)
    words, terms = (
        ["".join(chance.choice([*"abc"], size)) for size in chance.integers(1, most, 30)]
        for most in (5, 14)
    )
    finder = CandidateFinder(model_of(LETTERS), [[term] for term in terms], CPU.runtime)
    _, silent, own, _ = finder.find([words[:3], [], words, words[:3]])
    assert not len(silent.terms)
    found = set(zip(*(column.tolist() for column in own[:4]), strict=True))
    runs = [(a, b, "".join(words[a:b])) for b in range(31) for a in range(b)]
    assert found == {
        (number, a, b, edits)
        for number, term in enumerate(terms)
        for a, b, text in runs
        if (edits := Levenshtein.distance(term, text)) <= 0.6 * len(term) + 1e-9
    }
    assert len(found) > 100


def test_a_gpu_finds_what_the_cpu_does(gpu):
    terms, text = ["helstone", "met"], "h(ie)lston(.e) met"
    expected = spot(terms, text, device="cpu").hits
    assert len(expected) == 2
    assert spot(terms, text, device=str(gpu)).hits == tuple(map(pytest.approx, expected))
