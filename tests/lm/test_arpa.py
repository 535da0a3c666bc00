import contextlib
import gzip
import math
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ngram_tables import listed
from segscore.errors import InputError
from segscore.lm.arpa import read_arpa

SMALL = """\
\\data\\
ngram 1=4
ngram 2=2

\\1-grams:
-99 <s> -0.5
-0.6 </s>
-0.3 café -0.2
-0.7 tea

\\2-grams:
-0.1 <s> café
-0.4 café tea

\\end\\
"""


def read(tmp_path, content):
    path = tmp_path / "lm.arpa"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_arpa(path)


def test_arpa_weights_become_natural_logs_and_back_off(tmp_path):
    lm = read(tmp_path, SMALL)
    assert math.exp(lm.log_probability(("café", "tea"))) == pytest.approx(10**-0.4)
    assert math.exp(lm.log_probability(("tea", "café", "café"))) == pytest.approx(10**-0.5)
    assert math.exp(lm.log_probability(("tea", "tea"))) == pytest.approx(10**-0.7)
    assert lm.log_probability(("<s>",)) == lm.log_probability(("coffee",)) == -math.inf


@pytest.mark.parametrize(
    "content",
    [
        gzip.compress(SMALL.encode()),
        SMALL.encode("utf-16"),
        SMALL.replace("\n", "\r\n").encode("utf-8-sig"),
        "Made by a toolkit.\nBeginning of data mark: \\data\\\n\\1-grams:\np w\n" + SMALL,
        SMALL.replace(" ", "\t"),
        SMALL.replace(".", ","),
        SMALL.replace("=", " = "),
        SMALL.replace("s>", "S>"),
        SMALL.replace("é", "e\N{COMBINING ACUTE ACCENT}"),
        SMALL.replace("-99", "-inf"),
        SMALL.replace("\\end\\", ""),
    ],
    ids=range(11),
)
def test_arpa_saved_another_way_is_the_same_model(tmp_path, content):
    assert listed(read(tmp_path, content)) == listed(read(tmp_path, SMALL))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("hello\n", "not an ARPA"),
        ("iARPA\n\n" + SMALL, ":1: this is IRSTLM's iARPA.*compile-lm --text=yes"),
        ("qARPA 2 256 256\n" + SMALL, "IRSTLM's qARPA"),
        ("\\data\\\nngram 1=3\n", "truncated"),
        (SMALL[: SMALL.index("-0.4")], "truncated.*1 of its 2 2-grams"),
        (SMALL.replace("-0.7", "nan"), ":9: 'nan' is not a log probability"),
        (SMALL.replace("-0.7 tea", "-0.7 iced tea"), ":9: 'tea' is not a back-off"),
        (SMALL.replace("café tea", "café"), ":13: a 2-gram"),
        (SMALL.replace("ngram 2=2\n", ""), "no 'ngram 2='"),
        (SMALL.replace("ngram 2", "ngram 999"), "order 999"),
        ("\\data\\\nngram 1=0\n\\1-grams:\n\\end\\\n", "no 1-grams"),
    ],
    ids=range(11),
)
def test_damaged_arpa_is_refused_with_its_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (SMALL.replace("1=4", "1=999999999999"), "declares 999999999999 1-grams but holds 4"),
        (SMALL.replace("-0.7 tea", "-0.7 tea\n-0.8 tea"), "listed again"),
        (SMALL.replace("-0.7", "0.01"), "above zero"),
        (SMALL + SMALL, "after \\end\\"),
    ],
    ids=range(4),
)
def test_odd_but_usable_arpa_gets_a_warning(tmp_path, caplog, content, message):
    read(tmp_path, content)
    assert message in caplog.text


def test_arpa_word_may_hold_a_no_break_space(tmp_path):
    assert "t\xa0a" in read(tmp_path, SMALL.replace("tea", "t\xa0a")).vocabulary


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        ("100.lm.gz", [400, 1082, 1307]),
        ("test_lm.arpa", [1799, 13154, 20310]),
        ("turtle.lm", [91, 212, 177]),
        ("turtle.ug.lm", [91]),
    ],
)
def test_other_peoples_arpa_files_load_whole(shared, caplog, name, counts):
    lm = read_arpa(shared / "formats/arpa" / name)
    assert lm.counts == counts
    assert not caplog.text


NUMBERS = [
    "-1",
    "-.5",
    "-2.",
    "-1.5e-05",
    "-1E-3",
    "-1e1",
    "+0.25",
    "0",
    "-0,5",
    "\u22121.5",
    "-98.9",
]


def test_plain_and_odd_lines_are_read_alike_and_counted_across_blocks(tmp_path):
    rng, lines, expected = random.Random(0), [], {}
    for i in range(20_000):
        word, (p, b) = (
            rng.choice(["w{}", "{}好", "{}\xa3", "{}あ"]).format(i),
            rng.sample(NUMBERS, 2),
        )
        fields = [p, word, b][: rng.choice([2, 3])]
        lines.append(
            rng.choice([" ", "\t", " \t"]).join(fields) + rng.choice(["", " ", "\u3000", "\f"])
        )
        values = [float(f.replace(",", ".").replace("\u2212", "-")) for f in (*fields[::2], "0")]
        expected[word,] = pytest.approx(tuple(values[:2]), rel=1e-6)
    text = (
        "\\data\\\nngram 1=20000\nngram 2=1\n\\1-grams:\n" + "\n\n".join(lines) + "\n\\2-grams:\n"
    )
    found = listed(read(tmp_path, text + "-1 a b"))
    assert found.pop(("a", "b")) and found == expected
    with pytest.raises(InputError, match=":40005: '-1e' is not a log probability"):
        read(tmp_path, text + "-1e a b")


def test_last_of_repeated_ngrams_is_used_even_under_another_spelling(tmp_path):
    lm = read(tmp_path, SMALL.replace("-0.4 café tea", "-0.4 café tea\n-0.9 <S> café"))
    assert listed(lm)["<s>", "café"] == pytest.approx((-0.9, 0))


EDIT = st.tuples(st.integers(0, len(SMALL)), st.integers(0, 9), st.text("-1.e\\= \n\0é"))


@given(st.lists(EDIT, max_size=3))
def test_mutated_arpa_loads_or_is_refused(tmp_path_factory, edits):
    text = SMALL
    for at, cut, inserted in edits:
        text = text[:at] + inserted + text[at + cut :]
    with contextlib.suppress(InputError):
        lm = read(tmp_path_factory.getbasetemp(), text)
        assert not any(math.isnan(lm.log_probability(ngram)) for ngram in listed(lm))
