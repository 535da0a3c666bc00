import math

import pytest

from segscore.assessment.ratings import RatedPhone, match_ratings, pair_with_ratings, read_ratings
from segscore.errors import InputError
from segscore.records.assessments import Assessment, PhoneScore, WordScore

EXPECTED = {"007": {0: [("K", 1.0), ("AE", 0.25)], 1: [("T", 0.0)]}}


@pytest.mark.parametrize(
    "text",
    [
        "id\tword\tphone\tscore\n007\t0\tK\t2\n007\t0\tAE\t0.5\n007\t1\tT\t0\nother\t0\tS\t2\n",
        "\ufeffClass 4;;;\r\nID;Word;Phone;Score\r\n7;0;K;5\r\n7;0;AE;2,0\r\n;;;\r\n7;1;T;1\r\n",
        "id,word,phone,score,place\n007,ca,K,1,0\n007,ca,AE,0.25,0\n007,t,T,0,1\n",
    ],
)
def test_tables_as_people_save_them_give_the_same_ratings(text, tmp_path):
    (tmp_path / "scores").write_text(text, "utf-8", newline="")
    assert read_ratings(tmp_path / "scores", ["007", "008"]) == EXPECTED


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("a,0,K,1\na,0,T,good\n", "scores:3: .*good.* is not a number"),
        ("a,cat,K,1\n", "scores:2: .*cat.* is not a word's place"),
        ("a,0,,1\n", "scores:2: the row has no phone"),
        ("a,0,K,1\na,0,T,1\n", "two different scores"),
        ("b,0,K,1\nb,0,T,0\n", "none of its ids, such as b, is the corpus's"),
        ("a,1,K,1\na,2,T,0\n", "count each utterance's words from 0"),
        (None, "scores:1: .* needs a header"),
    ],
)
def test_a_bad_table_is_refused_with_its_line(rows, cause, tmp_path):
    (tmp_path / "scores").write_text(f"id,word,phone,score\n{rows}" if rows else "a,0,K,1\n")
    with pytest.raises(InputError, match=cause):
        read_ratings(tmp_path / "scores", ["a"])


def test_another_pronunciation_is_paired_phone_by_phone():
    ours = [("F", 0.1), ("ER0", 0.3), ("M", 0.8)]
    word = WordScore("from", 0, 1, tuple(PhoneScore(p, 0, 1, score, p) for p, score in ours))
    theirs = [("f", 1), ("ER1", 2), ("AH", 3), ("M", math.nan)]
    rated = {0: [RatedPhone(*each) for each in theirs], 5: [RatedPhone("S", 1)]}
    pairs = pair_with_ratings(Assessment(None, (word,)), rated)
    assert pairs == [(0.1, 1), (0.3, 2), (pytest.approx(0.4), 3)]


def test_words_are_found_after_one_that_alignment_has_divided():
    theirs = ["W EH L N OW N", "K AE T", "S"]
    rated = {i: [RatedPhone(phone, i) for phone in word.split()] for i, word in enumerate(theirs)}
    ours = [word.split() for word in ("W EH L", "N OW N", "K AE T", "S")]
    assert list(match_ratings(rated, ours))[6:] == [(2, 0, 1), (2, 1, 1), (2, 2, 1), (3, 0, 2)]
