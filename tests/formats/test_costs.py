import math

import pytest

from segscore.errors import InputError
from segscore.formats.costs import read_costs

EDITS = {("P", "B"): 0.25, ("B", "P"): 0.5, ("P", ""): 2, ("", "B"): math.inf}


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "costs.csv").write_text(text, encoding)
    edits = read_costs(tmp_path / "costs.csv").edits
    return {(a, b): cost for (a, b), cost in edits.items() if a != b}


@pytest.mark.parametrize(
    "text",
    [
        "P B 0.25\nB P .5\nP - 2\n- B inf\n",
        "# my costs\nfrom\tto\tcost\nP\tB\t0.25\nB\tP\t0.5\nP\t<eps>\t2\n<eps>\tB\tInf\n",
        "Costs;;\nspoken;heard;cost;\nP;B;0,25;\nB;P;0,5;\n\nP;;2;\n;B;inf;\n",
        "Cost,note,To,From\n0.25,lips,B,P\n0.5,,P,B\n2,,-,P\ninf,,B\n",
        ",P,B,-\nP,0,0.25,2\nB,0.5,0,\n-,,inf,0\n",
        "phone\tB\tP\t*\nP\t0.25\t0\t2\nB\t0\t0.5\n*\tinf\n",
        "P B -\nP 0 0.25 2\nB 0.5 0 -\n- - inf -\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_lists_and_squares_give_the_same_costs(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding) == EDITS


@pytest.mark.parametrize("text", [",0,1\n0,0,3\n1,4,0\n", "0 1\n0 0 3\n1 4 0", "0 1 3\n1 0 4\n"])
def test_phones_may_be_numbers(tmp_path, text):
    assert read(tmp_path, text) == {("0", "1"): 3, ("1", "0"): 4}


def test_a_list_is_not_mistaken_for_a_square(tmp_path):
    assert read(tmp_path, "0 1 2\n1 0 1\n2 0 3\n") == {("0", "1"): 2, ("1", "0"): 1, ("2", "0"): 3}


def test_half_a_square_is_mirrored_but_a_list_is_not(tmp_path):
    assert read(tmp_path, ",P,B\nP,0,\nB,0.5,0\n") == {("B", "P"): 0.5, ("P", "B"): 0.5}
    assert read(tmp_path, "B P 0.5\n") == {("B", "P"): 0.5}


def test_a_match_is_free_whatever_the_table_says(tmp_path, caplog):
    (tmp_path / "ones").write_text(",P,B\nP,1,1\nB,1,1\n")
    assert read_costs(tmp_path / "ones").edits["P", "P"] == 0
    assert "taken as 0" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no costs"),
        ("P B 1\nB P\n", "csv:2: expected `from to cost`"),
        ("P B 1\nB P -1\n", "csv:2: the cost -1 is not between"),
        ("P B 1\nB P nan\n", "csv:2: 'nan' is not a number"),
        ("P B nan\nB P 1\n", "csv:1: 'nan' is not a number"),
        ("P B 1\nT D 1\nP B 2\n", "csv:3: P to B already has the cost 1"),
        (",P,B\nP,0,1,1\nB,1,0\n", "csv:2: the row has 3 costs, but the header has 2"),
    ],
)
def test_a_bad_table_is_refused_with_its_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
