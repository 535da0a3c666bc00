"""Tables of edit costs: a square of phones, or lines of `from to cost`."""

import logging
import math
import re
from typing import NamedTuple

from segscore.errors import InputError
from segscore.formats.account import note
from segscore.formats.tables import Row, parse_number, read_table, unescape_cell
from segscore.formats.text import StrPath, excerpt

Edits = dict[tuple[str, str], float]

GAP = ""
_GAPS = frozenset({"", "-", "*", "<eps>", "<ins>", "<del>", "<gap>", "ε", "∅"})
_COLUMNS = ("from", "to", "cost")
_INFINITE = frozenset({"inf", "+inf", "infinity", "∞"})
_HEADING = re.compile(r"(?!(?:inf|infinity|nan?)$)[^\W\d][\w ()]*", re.IGNORECASE)
_LARGEST = 1e30  # a word's worth of these still fits in float32

_log = logging.getLogger(__name__)


class Costs(NamedTuple):
    """The cost of each (spoken, heard) pair. (a, GAP) deletes a, and (GAP, b) inserts b."""

    edits: Edits
    path: StrPath

    @property
    def symbols(self) -> set[str]:
        return {symbol for edit in self.edits for symbol in edit} - {GAP}


def read_costs(path: StrPath, encoding: str | None = None) -> Costs:
    """Read a table of costs. A phone against itself always costs 0."""
    rows = [row for row in read_table(path, encoding) if not _is_comment(row[1])]
    while len(rows) > 1 and sum(map(bool, rows[0][1])) == 1 < sum(map(bool, rows[1][1])):
        del rows[0]  # a title
    header = [cell.lower() for cell in rows[0][1]] if rows else []
    if set(_COLUMNS) <= set(header):  # in any order, and among others
        places = [header.index(name) for name in _COLUMNS]
        rows = [(line, ["".join(cells[at : at + 1]) for at in places]) for line, cells in rows]
    square = _is_square(rows)
    edits = _read_square(rows, path) if square else _read_edit_list(rows, path)
    if not edits:
        raise InputError("no costs: expected a square of phones, or lines of `from to cost`", path)
    form = "a square, whose rows are the spoken phones" if square else "lines of 'from to cost'"
    note(path, f"{len(edits)} costs, as {form}")
    if any(cost for (a, b), cost in edits.items() if a == b != GAP):
        _log.warning("%s: the costs of a phone against itself are taken as 0", path)
    return Costs({(a, b): 0.0 if a == b else cost for (a, b), cost in edits.items()}, path)


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith(("# ", "##")) or (cells[0] == "#" and not _is_cost(cells[-1]))


def _is_cost(cell: str) -> bool:
    try:
        return cell.lower() in _INFINITE or math.isfinite(parse_number(cell))
    except InputError:
        return False


def _strip_empty_cells(cells: list[str]) -> list[str]:
    """Drop the empty cells that a spreadsheet adds at the end."""
    while cells and not cells[-1]:
        cells = cells[:-1]
    return cells


def _is_square(rows: list[Row]) -> bool:
    """A square is wider than a list, or its first row names what its first column does."""
    if len(rows) < 2:
        return False
    header = _strip_empty_cells(rows[0][1])
    names = [cells[0] for _, cells in rows[1:]]
    if len(header) == 3 and header[0] and _is_cost(header[2]):  # like an entry of a list
        return all(len(_strip_empty_cells(cells)) > 3 for _, cells in rows[1:])
    return len(header) > 3 or set(header[1:]) <= set(names)


def _read_square(rows: list[Row], path: StrPath) -> Edits:
    header = _strip_empty_cells(rows[0][1])
    body = [(line, _strip_empty_cells(cells)) for line, cells in rows[1:]]
    # R and space-separated text leave out the corner.
    cornerless = header[0] and (
        max(len(cells) for _, cells in body) > len(header)
        or [cells[0] for _, cells in body] == header
    )
    columns = header if cornerless else header[1:]
    edits: Edits = {}
    for line, cells in body:
        if len(cells) > len(columns) + 1:
            cause = f"the row has {len(cells) - 1} costs, but the header has {len(columns)} phones"
            raise InputError(cause, path, line)
        for heard, cell in zip(columns, cells[1:], strict=False):
            if cell not in ("", "-"):
                _add(edits, cells[0], heard, cell, path, line)
    # Half a square is a symmetric table.
    return {(b, a): cost for (a, b), cost in edits.items() if GAP not in (a, b)} | edits


def _read_edit_list(rows: list[Row], path: StrPath) -> Edits:
    edits: Edits = {}
    for place, (line, cells) in enumerate(rows):
        if len(cells := _strip_empty_cells(cells)) != 3:
            cause = f"expected `from to cost`, with - for a gap, not {excerpt(' '.join(cells))}"
            raise InputError(cause, path, line)
        if place or not _HEADING.fullmatch(cells[2]):
            _add(edits, cells[0], cells[1], cells[2], path, line)
    return edits


def _add(edits: Edits, spoken: str, heard: str, cell: str, path: StrPath, line: int) -> None:
    a, b = (GAP if name.lower() in _GAPS else name for name in map(unescape_cell, (spoken, heard)))
    cost = math.inf if cell.lower() in _INFINITE else parse_number(cell, path, line)
    if cost < 0 or _LARGEST < cost < math.inf:
        raise InputError(f"the cost {cell} is not between 0 and {_LARGEST:g}, or inf", path, line)
    if edits.setdefault((a, b), cost) != cost:
        cause = f"{a or '-'} to {b or '-'} already has the cost {edits[a, b]:g}"
        raise InputError(cause, path, line)
