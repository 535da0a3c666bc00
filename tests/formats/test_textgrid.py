import shutil
import subprocess
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from segscore.errors import InputError
from segscore.formats.textgrid import read_textgrid, write_textgrid

SHORT = """File type = "ooTextFile"
Object class = "TextGrid"

0 2 <exists> 2
"TextTier" "bell" 0 2 1
0.9 "ding"
"IntervalTier" "Mary" 0 2 2 ! a comment with 3 "quotes"
0 0.5 ""
0.5 2 "she said ""no"" [1]
twice"
"""
PRINT_INTERVALS = """form Print
    sentence path
endform
Read from file: path$
tiers = Get number of tiers
for tier to tiers
    name$ = Get tier name: tier
    intervals = Get number of intervals: tier
    for interval to intervals
        start = Get start time of interval: tier, interval
        stop = Get end time of interval: tier, interval
        label$ = Get label of interval: tier, interval
        label$ = replace$ (label$, newline$, " ", 0)
        appendInfoLine: name$, tab$, label$, tab$, start, tab$, stop
    endfor
endfor
"""


@pytest.fixture
def praat(tmp_path):
    """Every interval as Praat itself reads it: (tier, label, start, end)."""
    if not shutil.which("praat"):
        pytest.skip("needs Praat (Debian's package is praat)")
    (script := tmp_path / "print.praat").write_text(PRINT_INTERVALS)

    def intervals(path):
        command = ["praat", "--no-pref-files", "--utf8", "--run", script, path]
        printed = subprocess.run(command, capture_output=True, check=True, encoding="utf-8").stdout
        rows = (line.split("\t") for line in printed.splitlines())
        return [(tier, " ".join(label.split()), float(a), float(b)) for tier, label, a, b in rows]

    return intervals


def labelled(path):
    return [(tier.name, *interval) for tier in read_textgrid(path) for interval in tier.intervals]


def test_praat_opens_a_written_textgrid_and_finds_every_span(tmp_path, praat):
    words = [('"café"', 0.1, 0.2, -3.5), ("你好", 0.1 + 0.2, 0.7), ("gone", 1.0, 0.0)]
    phones = [("ʃ", 0.0, 0.6), ("late", 0.5, 1.5)]
    write_textgrid(
        path := tmp_path / "a.TextGrid", 1.5, {"words": words, "phones": phones, "x": []}
    )
    assert praat(path) == [
        ("words", "", 0, 0.1),
        ("words", '"café"', 0.1, 0.3),
        ("words", "你好", 0.3, 1),
        ("words", "gone", 1, 1.000001),
        ("words", "", 1.000001, 2),
        ("phones", "ʃ", 0, 0.6),
        ("phones", "late", 0.6, 2),
        ("x", "", 0, 2),
    ]


def test_other_peoples_textgrids_read_as_praat_reads_them(shared, praat):
    paths = sorted((shared / "formats/textgrid").glob("*.TextGrid"))
    assert len(paths) == 5
    for path in paths:
        expected = [row for row in praat(path) if row[1]]
        assert labelled(path) == expected != [], path.name


@given(st.lists(st.tuples(st.text('a"=! 1é', max_size=4), st.integers(0, 9), st.integers(1, 9))))
def test_written_spans_read_back_and_tile_their_tier(tmp_path_factory, steps):
    praatio = pytest.importorskip("praatio.textgrid")
    spans, frame = [], 0
    for label, gap, length in steps:
        spans.append((f"<{' '.join(label.split())}>", (frame + gap) * 0.01, length * 0.01))
        frame += gap + length
    path = tmp_path_factory.getbasetemp() / "written.TextGrid"
    write_textgrid(path, frame * 0.01 + 1, {"words": spans})
    expected = [("words", s, round(at, 2), round(at + length, 2)) for s, at, length in spans]
    assert labelled(path) == expected
    entries = praatio.openTextgrid(path, includeEmptyIntervals=True).getTier("words").entries
    assert all(first.end == second.start for first, second in pairwise(entries))
    assert sum(bool(entry.label) for entry in entries) == len(spans)


@pytest.mark.parametrize("codec", ["utf-8", "utf-16"])
def test_short_form_with_comments_quotes_and_a_point_tier(tmp_path, codec):
    (path := tmp_path / "a.TextGrid").write_text(SHORT, encoding=codec)
    assert labelled(path) == [("Mary", 'she said "no" [1] twice', 0.5, 2)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("hello", ":1: this is not a TextGrid"),
        (SHORT[: SHORT.index("0.5 2")], ":8: the TextGrid is cut short"),
        (SHORT.replace("0 2 2", "0 2 1"), ":9: the TextGrid holds more"),
        (SHORT.replace("0 2 2", "0 2 1e15"), "cut short"),
        (SHORT.replace("0 0.5", "0"), ":8: expected a number"),
        (SHORT.replace("TextTier", "Pitch"), ":5: expected a tier"),
    ],
    ids=["other", "short", "small count", "huge count", "no time", "tier"],
)
def test_damaged_textgrid_is_refused_with_its_line(tmp_path, content, message):
    (path := tmp_path / "a.TextGrid").write_text(content)
    with pytest.raises(InputError, match=message):
        read_textgrid(path)
