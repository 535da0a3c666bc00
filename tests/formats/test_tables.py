import csv

import pytest
from hypothesis import given
from hypothesis import strategies as st

from segscore.errors import InputError
from segscore.formats.tables import escape_cell, parse_number, read_table, unescape_cell


@pytest.mark.parametrize(
    "content",
    [
        "a,b,cost\nAA,AE,0.5\n",
        "a\tb\tcost\nAA\tAE\t0,5",
        "a;b;cost\r\n;;\r\nAA;AE;0,5\r\n",
        'a,b,cost\n"AA" , "AE","0,5"\n',
        "sep=;\na;b;cost\nAA;AE;0,5\n",
        "a|b|cost\nAA|AE|.5\n",
        "a  b  cost\n\nAA AE 0,5\n",
        '"a"\t"b"\t"cost"\n"AA"\t"AE"\t"5E-1"\n',
    ],
)
def test_table_saved_any_way_has_the_same_cells(tmp_path, content):
    (tmp_path / "t").write_text(content, newline="")
    (_, header), (_, (a, b, cost)) = read_table(tmp_path / "t")
    assert (header, a, b, parse_number(cost)) == (["a", "b", "cost"], "AA", "AE", 0.5)


@given(
    st.lists(st.lists(st.text('ab,;" ', max_size=6), min_size=2, max_size=2), max_size=5),
    st.sampled_from(",;\t"),
)
def test_table_written_by_the_csv_module_reads_back(tmp_path_factory, rows, delimiter):
    rows = [["id", "x", "y"], *([f"r{i}", *row] for i, row in enumerate(rows))]
    path = tmp_path_factory.getbasetemp() / "written.csv"
    with path.open("w", newline="") as file:
        csv.writer(file, delimiter=delimiter).writerows(rows)
    expected = [[cell.strip() for cell in row] for row in rows]
    assert read_table(path) == list(enumerate(expected, 1))


def test_bare_quotes_in_a_tab_separated_table_are_text(tmp_path):
    (tmp_path / "t").write_text('a\t"Stop, he said.\nb\t"No" and "yes"\n')
    assert [row[1] for _, row in read_table(tmp_path / "t")] == [
        '"Stop, he said.',
        '"No" and "yes"',
    ]


def test_unclosed_quote_is_refused_at_the_line_that_opens_it(tmp_path):
    (tmp_path / "t").write_text('a,b\nc,"d\ne,f\n')
    with pytest.raises(InputError, match="t:2: unbalanced quotes"):
        read_table(tmp_path / "t")


@pytest.mark.parametrize(("cell", "value"), [("0,125", 0.125), ("−2", -2), (" 1.234 ", 1.234)])
def test_number_may_have_a_decimal_comma_or_a_typeset_minus(cell, value):
    assert parse_number(cell) == value


@pytest.mark.parametrize("cell", ["1,234", "nan", "1e999", "", "1_0", "1.2.3"])
def test_ambiguous_or_false_number_is_refused(cell):
    with pytest.raises(InputError, match=r"costs:3: .*(ambiguous|not a number)"):
        parse_number(cell, "costs", 3)


@given(st.text("=+-@'\"a1", max_size=5))
def test_written_cell_is_no_formula_and_reads_back(text):
    cell = escape_cell(text)
    assert unescape_cell(cell) == text
    if cell.startswith(tuple('=+-@"')):
        assert float(cell) == int(text)


def test_written_cell_stays_in_its_row_and_column():
    assert [escape_cell(value) for value in ("a\tb\r\nc", None, -1.5)] == ["a b c", "", "-1.5"]
