import pytest

from segscore.records.results import Span
from segscore.spotting.accuracy import SpottingAccuracy
from segscore.spotting.matching import TermMatcher


def timed(text):
    """A word for each two seconds."""
    return [Span(word, 2.0 * place, 2.0, 0.0) for place, word in enumerate(text.split())]


def hit(term, start, confidence=0.9):
    return Span(term, start, 1.0, 0.0, confidence)


def test_terms_match_whole_words_and_may_lie_within_each_other():
    matcher = TermMatcher(["New York", "york", "ha ha"])
    found = matcher.find(["Yorkshire", "new", "YORK", "ha", "ha", "ha", "new-york"])
    expected = [("New York", 1, 3), ("york", 2, 3), ("ha ha", 3, 5), ("New York", 6, 7)]
    assert list(found) == [*expected, ("york", 6, 7)]


def test_metrics_are_those_worked_out_by_hand():
    accuracy = SpottingAccuracy(["ann", "bob", "cy"])
    hits = [hit("ann", 0.5), hit("ann", 1.0, 0.5), hit("bob", 4.5), hit("cy", 2.5)]
    accuracy.add("Ann met Bob and Ann", 5002.0, timed("ann met rob and an"), hits)
    assert accuracy.compute_metrics() == {
        "precision": 2 / 4,
        "recall": 2 / 3,
        "f1": 4 / 7,
        "twv": pytest.approx(1 - (1 / 2 + 999.9 / 5000 + 0) / 2),  # `cy` is never said
        "occurrences": 3,
        "misses": 1,
        "false_alarms": 2,
    }


def test_a_hit_in_the_wrong_part_of_a_recording_makes_up_for_no_miss():
    accuracy = SpottingAccuracy(["bob"])
    accuracy.add("a b bob c d e", 12.0, timed("a b rob c d e"), [hit("bob", 8.5)])
    assert (accuracy.right["bob"], accuracy.wrong["bob"]) == (0, 1)


def test_without_transcripts_there_are_no_metrics():
    assert SpottingAccuracy(["bob"]).compute_metrics() == {}
