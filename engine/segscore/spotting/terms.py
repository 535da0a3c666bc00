"""The terms to search for, from a file as people save one, or from a Python list."""

import logging
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from segscore.errors import InputError, examples
from segscore.formats.account import note
from segscore.formats.tables import (
    NUMBER,
    TITLE_ROWS,
    Row,
    find_columns,
    parse_table,
    unescape_cell,
    unquote,
)
from segscore.formats.text import excerpt, read_text
from segscore.lexicons.lexicon import fold
from segscore.text.phones import is_arpabet
from segscore.text.transcripts import UNSPACED, is_tag, tokenise

logger = logging.getLogger(__name__)

_MOST_WORDS = 20  # of a term
_LONGEST = 200  # characters
_COLUMNS = {
    "term": "term terms searchterm searchterms keyword keywords query phrase word words name names",
    "said": "pronunciation pronunciations saidas soundslike phones ipa arpabet",
}
_LONE_HEADER = re.compile(r"(search ?)?(terms?|keywords?):?", re.I)  # `name` might be a term
_COMMENT = re.compile(r"^[ \t\"]*(?:#[ #]|#$|;;;? |//).*", re.M)
_BULLET = re.compile(r"(?:[-*•·–]|\d{1,5}[.)])\s+")
_PHONES_AFTER = re.compile(r"(.+?) +((?:[A-Z]{1,2}[012]? +){2,}[A-Z]{1,2}[012]?)")
_DIVIDER = re.compile(r"[;|，、]|,(?!\d{3})")


@dataclass(frozen=True)
class Terms:
    """Each term as it was first written, with what is given of how it is said.

    That is phones or other words. An empty string stands for the term's own spelling.
    """

    ways: Mapping[str, tuple[str, ...]]
    path: Path | None = None


def split_words(text: str) -> tuple[str, ...]:
    """Return the words of a text in the form in which terms and transcripts are compared."""
    spoken = " ".join(word for word in tokenise(text) if not is_tag(word))
    return tuple(re.sub("[-_]", " ", UNSPACED.sub(r" \g<0> ", fold(spoken))).split())


def open_terms(given: object, encoding: str | None = None) -> Terms:
    """Read a file of terms, or check a list of them or a dict of terms and pronunciations."""
    if isinstance(given, Terms):
        return given
    if isinstance(given, Path):
        terms = _gather(_read_entries(given, encoding), given)
        note(given, f"list of {len(terms.ways)} terms")
        return terms
    if not isinstance(given, Iterable):
        raise InputError("give terms=: a file, or a list of words and phrases")
    pairs = given.items() if isinstance(given, Mapping) else [(term, None) for term in given]
    for term, said in pairs:
        if not (isinstance(term, str) and isinstance(said, str | None)):
            raise InputError(f"terms and pronunciations must be text, unlike {said or term!r}")
    return _gather(((None, term, said or "") for term, said in pairs), None)


def _gather(entries: Iterable[tuple[int | None, str, str]], path: Path | None) -> Terms:
    """Terms that differ only in case or punctuation are one."""
    names: dict[tuple[str, ...], str] = {}
    ways: dict[str, dict[str, None]] = {}
    for line, term, said in entries:
        if max(len(term), len(said)) > _LONGEST or len(words := split_words(term)) > _MOST_WORDS:
            cause = f"{excerpt(term)} is too long for a term, which may have {_MOST_WORDS} words"
            raise InputError(cause, path, line)
        if not words:
            raise InputError(f"the term {excerpt(term)} has no word that is spoken", path, line)
        if NUMBER.fullmatch(said):
            cause = f"{excerpt(said)} is no pronunciation of {excerpt(term)}"
            raise InputError(f"{cause}. Add a header that names the column of terms", path, line)
        name = names.setdefault(words, " ".join(term.split()))
        ways.setdefault(name, {})[" ".join(said.split())] = None
    if not ways:
        raise InputError("there are no terms to search for", path)
    if told := [f"{term} as {said}" for term, own in ways.items() for said in own if said]:
        logger.info("terms are said as given: %s", examples(told))
    return Terms({term: tuple(own) for term, own in ways.items()}, path)


def _read_entries(path: Path, encoding: str | None) -> Iterator[tuple[int, str, str]]:
    """Yield each line's number, its term and any pronunciation."""
    text = _COMMENT.sub("", read_text(path, encoding))
    if table := _find_table(text, path):
        columns, rows = table
        for line, cells in rows:
            term, said = ("".join(cells[columns.get(key, len(cells)) :][:1]) for key in _COLUMNS)
            if term:
                yield line, unescape_cell(term), said
        return
    stripped = (line.strip().strip(",;").strip() for line in text.split("\n"))
    lines = [(n, line) for n, line in enumerate(stripped, 1) if line and line[:4] != "sep="]
    headers = [i for i, (_, line) in enumerate(lines) if _LONE_HEADER.fullmatch(unquote(line))]
    if headers and headers[0] < TITLE_ROWS and (not headers[0] or _is_set_off(lines, headers[0])):
        lines = lines[headers[0] + 1 :]
    for number, entry in lines:
        yield number, *_parse_line(entry, path, number)


def _is_set_off(lines: list[tuple[int, str]], place: int) -> bool:
    """Whether a blank line comes before this one, as between a title and its table."""
    return lines[place][0] > lines[place - 1][0] + 1


def _find_table(text: str, path: Path) -> tuple[dict[str, int], list[Row]] | None:
    """Return the columns and the rows under a header of several cells, if there is one."""
    for line in [line for line in text.split("\n") if line.strip()][:TITLE_ROWS]:
        cells = [cell for cell in map(unquote, re.split("[\t,;|]", line)) if cell]
        if len(cells) > 1 and "term" in find_columns(cells, _COLUMNS):
            # Titles above the header, and rows with only a term, would hide the delimiter.
            delimiter = next(mark for mark in "\t;|," if mark in line)
            at = text.index(line)
            skipped = "\n" * text.count("\n", 0, at)
            (_, header), *rows = parse_table(f"sep={delimiter}\n{text[at:]}", path)
            return find_columns(header, _COLUMNS), [(n + len(skipped) - 1, c) for n, c in rows]
    return None


def _parse_line(line: str, path: Path, number: int) -> tuple[str, str]:
    if bullet := _BULLET.match(line):
        line = line[bullet.end() :]
    cells = [cell for cell in map(str.strip, line.split("\t")) if cell]
    is_quoted = unquote(cells[0]) != cells[0]
    if len(cells) > 2 or (len(cells) == 1 and not is_quoted and _DIVIDER.search(line)):
        raise InputError(
            f"{excerpt(line)} may be several terms or columns. Put one term on a line, in quotes "
            "if it has a comma, or add a header such as term,pronunciation",
            path,
            number,
        )
    entry = _PHONES_AFTER.fullmatch(line)
    if entry and len(cells) == 1 and not line.isupper() and is_arpabet(entry[2].split()):
        return entry[1], entry[2]
    return unescape_cell(unquote(cells[0])), unquote("".join(cells[1:]))
