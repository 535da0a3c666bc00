from decimal import Decimal
from itertools import accumulate, pairwise

from hypothesis import given
from hypothesis import strategies as st

from segscore.formats.ctm import ctm_lines


def test_no_line_reads_as_a_comment():
    assert ctm_lines(";;a", [("w", 0, 1)]) == "_;;a 1 0.000 1.000 w\n"
    assert ctm_lines("a;;", [(";;", 0, 1)]) == "a;; 1 0.000 1.000 ;;\n"


def test_ctm_has_five_fields_and_a_sixth_for_a_confidence():
    spans = [("new york", 0.1, 0.25), ("好", 0.35, 1, -7.0, 0.98765), ("x", 2, 1, -7.0, None)]
    spans = [(symbol, 60 + start, *rest) for symbol, start, *rest in spans]
    assert ctm_lines("my file", spans).splitlines() == [
        "my_file 1 60.100 0.250 new_york",
        "my_file 1 60.350 1.000 好 0.988",
        "my_file 1 62.000 1.000 x",
    ]


@given(st.lists(st.integers(1, 9999), min_size=2, max_size=20), st.integers(0, 10**9))
def test_spans_that_meet_still_meet_after_rounding(samples, offset):
    edges = [edge / 16000 for edge in accumulate(samples, initial=0)]
    spans = [("a", offset / 16000 + start, end - start) for start, end in pairwise(edges)]
    rows = [line.split() for line in ctm_lines("r", spans).splitlines()]
    for first, second in pairwise(rows):
        assert Decimal(first[2]) + Decimal(first[3]) == Decimal(second[2])
