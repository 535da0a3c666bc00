import functools
import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import segscore
from ctc_scores import CPU, LETTERS, PIECES, spikes
from segscore.assessment.rivals import RivalScorer, list_phones
from segscore.decoding.parses import Said, Stretch
from segscore.models.context import EDGE, SILENCE
from segscore.records.assessments import MARKED_DOWN, NOTHING, Assessment, PhoneScore, WordScore


@pytest.fixture(scope="module")
def assessor(demo_model):
    return segscore.Assessor(demo_model)


def test_rivals_have_the_scores_of_their_best_division_of_the_frames(demo_model):
    model = segscore.load_model(demo_model)
    bank, count = model.trajectories(), 9
    frames = torch.randn(count, bank.emissions.shape[2], generator=torch.Generator().manual_seed(0))
    segments = segscore.segment_scores(frames[None], bank, backend="torch")[0].numpy()

    @functools.cache
    def finish(start, state, arcs):
        """The best score of the frames from `start` on, by trying every arc and duration."""
        best = 0.0 if (start, state) == (count, 1) else -math.inf
        for source, target, unit, weight in arcs:
            for length in range(1, min(count - start, segments.shape[1]) * (source == state) + 1):
                if (score := segments[start, length - 1, unit]) > -math.inf:
                    best = max(best, weight + score + finish(start + length, target, arcs))
        return best

    item = SimpleNamespace(frames=lambda start, end: frames[start:end])
    phone = Stretch(model.phones[0], 0, count)
    (found,) = RivalScorer(model, CPU).score(item, [Said(phone, (phone.symbol,), [phone], [])])
    pauses = (0, 0, SILENCE, 0.0), (1, 1, SILENCE, 0.0)
    for column, rival in list(enumerate(list_phones(model)))[::6]:
        (step,) = model.context.in_context(EDGE, rival, EDGE, "S")
        assert len({unit for _, _, unit, _ in step.network}) == 1  # so none can be left out
        assert found[column] == pytest.approx(finish(0, 0, (*step.network, *pauses)), rel=1e-4)
    assert found[-1] == pytest.approx(finish(0, 1, pauses), rel=1e-4)


def test_a_model_with_no_fit_marks_down_the_wrong_phone_and_names_what_was_said(
    demo_model, assessor, lesson, say
):
    assert assessor.fit is None
    right = assessor.assess(say())
    assert all(phone.score > MARKED_DOWN and phone.heard == phone.phone for phone in right.phones)
    wrong = segscore.Assessor(demo_model, lexicon=lesson["lexicon"]).assess(say())
    low = {(phone.phone, phone.heard) for phone in wrong.phones if phone.score < MARKED_DOWN}
    assert ("S", "K") in low and "UW" in dict(low)
    assert wrong.words[2].score > 0.9 > wrong.words[3].score
    assert wrong.score < right.score


def test_phones_have_the_times_of_the_alignment(demo_model, assessor, say):
    spans = segscore.Aligner(demo_model).align(say()).phones
    phones = assessor.assess(say()).phones
    assert [phone.phone for phone in phones] == [span.symbol for span in spans]
    assert [phone.start for phone in phones] == [span.start for span in spans]


def test_unspoken_words_score_zero_and_tags_have_no_score(assessor, say):
    found = assessor.assess(say("call zero seven nine" + " eight four two five" * 4))
    assert [word.spoken for word in found.words] == [True] * 4 + [False] * 16
    assert [(p.phone, p.score, p.heard) for p in found.words[4].phones] == [
        ("EY", 0, NOTHING),
        ("T", 0, NOTHING),
    ]
    tagged = assessor.assess(say("call [inaudible] seven nine"))
    assert [len(word.phones) for word in tagged.words] == [3, 0, 5, 3]
    assert tagged.words[1].score is None and tagged.score > 0.9
    assert assessor.assess(say("[inaudible]")).score is None


def test_a_list_has_none_for_each_failure(assessor, say):
    good, bad = assessor.assess([say(), segscore.Audio(np.zeros(10, np.float32), 16000, "call")])
    assert good.score > 0.9 and bad is None
    assert assessor.assess([]) == []
    with pytest.raises(segscore.InputError, match="assess needs transcripts"):
        assessor.assess(say(None))


def test_steady_noise_gets_no_score(assessor):
    noise = np.random.default_rng(0).normal(0, 0.1, 32000).astype(np.float32)
    with pytest.raises(segscore.InputError, match="steady noise, with no speech"):
        assessor.assess(segscore.Audio(noise, 16000, "call nine"))


def test_phones_and_what_was_heard_are_in_the_lexicons_own_notation(demo_model, say, tmp_path):
    lexicon = tmp_path / "ipa.txt"
    lexicon.write_text(
        "call k ɔ l\nzero z i ɹ oʊ\nseven s ɔ v ʌ n\nnine n aɪ n\nten t ɛ n\n", "utf-8"
    )
    seven = segscore.Assessor(demo_model, lexicon=lexicon).assess(say()).words[2]
    assert [phone.phone for phone in seven.phones] == ["s", "ɔ", "v", "ʌ", "n"]
    assert seven.phones[1].heard == "ɛ"


def test_letters_of_a_ctc_model_are_assessed_but_subwords_are_refused():
    scores = segscore.Scores(spikes("..c.u.t.|.s.ee.e.."), "cat see")
    cat, see = segscore.Assessor(tokens=LETTERS).assess(scores).words
    assert (cat.heard, see.heard) == ("c u t", "s e e")
    assert [round(phone.score) for phone in cat.phones + see.phones] == [1, 0, 1, 1, 1, 1]
    with pytest.raises(segscore.InputError, match="this one has subwords"):
        segscore.Assessor(tokens=PIECES, score_shift_ms=40)


def test_rates_and_pauses_leave_out_what_was_not_spoken():
    def word(start, end, phones):
        return WordScore("w", start, end, (PhoneScore("p", start, end, 1.0, "p"),) * phones)

    words = word(1.0, 1.5, 3), word(1.6, 2.0, 2), word(2.0, 2.0, 7), word(2.9, 4.0, 5)
    found = Assessment(None, words)
    assert found.pauses == (0, 0, 0, 0.9)
    assert found.words_per_minute == pytest.approx(60)
    assert found.phones_per_second == pytest.approx(5)
