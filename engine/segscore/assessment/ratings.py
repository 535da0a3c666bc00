"""A table of the scores that people gave to phones, and how an assessment agrees with it."""

import math
import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from rapidfuzz.distance import Levenshtein

from segscore.errors import InputError, examples
from segscore.formats.tables import (
    TITLE_ROWS,
    Row,
    find_columns,
    parse_number,
    read_table,
    unescape_cell,
)
from segscore.formats.text import excerpt
from segscore.records.assessments import Assessment

_COLUMNS = {
    "id": "id utterance utteranceid utt uttid",
    "word": "place wordindex word",
    "phone": "phone phoneme",
    "score": "score rating",
}
_UNRATED = ("", "-", "na", "n/a", "nan")
_MOST_SHIFT = 3  # words


class RatedPhone(NamedTuple):
    phone: str
    score: float  # 0 to 1, or NaN if its cell is empty


class Match(NamedTuple):
    """Where a rated phone is among ours."""

    word: int
    phone: int | None  # None if our pronunciation lacks it
    score: float


RatedWords = dict[int, list[RatedPhone]]  # by the word's place in its utterance, from 0
Ratings = dict[str, RatedWords]  # by the utterance's id


def read_rated_rows(path: Path, encoding: str | None) -> list[tuple[str, int, RatedPhone]]:
    """Read each row's id, its word's place and its phone.

    Scores that are all from 0 to 1 stay as they are. Otherwise the table's lowest becomes 0, and
    its highest 1.
    """
    columns, rows = _find_header(read_table(path, encoding), path)
    parsed = [_parse_row(cells, columns, path, line) for line, cells in rows]
    given = {score for *_, score in parsed if not math.isnan(score)}
    if len(given) < 2:
        raise InputError("the table needs at least two different scores", path)
    lowest, highest = (0, 1) if min(given) >= 0 and max(given) <= 1 else (min(given), max(given))

    return [
        (name, place, RatedPhone(phone, (score - lowest) / (highest - lowest)))
        for name, place, phone, score in parsed
    ]


def read_ratings(path: Path, ids: Collection[str], encoding: str | None = None) -> Ratings:
    """Read the rows of the utterances in `ids`."""
    rows = read_rated_rows(path, encoding)
    find_id = _index_ids(ids)
    ratings: Ratings = {}
    for name, place, rated in rows:
        if own := find_id.get(name):
            ratings.setdefault(own, {}).setdefault(place, []).append(rated)
    if not ratings:
        cause = f"none of its ids, such as {rows[0][0]}, is the corpus's: {examples(ids, 3)}"
        raise InputError(cause, path)
    if _counts_from_one(ratings):
        raise InputError("no word has the place 0: count each utterance's words from 0", path)
    return ratings


def match_ratings(rated: RatedWords, words: Sequence[Sequence[str]]) -> Iterator[Match]:
    """Find each rated phone among the phones of an utterance's `words`.

    People may have had another of a word's pronunciations in mind. They also count "well-known"
    as one word where alignment has two, so a word is looked for a little further on if need be.
    """
    ours = [list(map(_simplify, word)) for word in words]
    shift = 0
    for place, phones in sorted(rated.items()):
        theirs = [_simplify(each.phone) for each in phones]
        candidates = ours[place + shift :][: _MOST_SHIFT + 1]
        if not candidates:
            return
        alike = [Levenshtein.normalized_similarity(theirs, each) for each in candidates]
        if alike[0] < 0.5 and len(theirs) > 1 and max(alike) >= 0.75:
            shift += alike.index(max(alike))
        found: list[int | None] = [None] * len(phones)
        for edit in Levenshtein.opcodes(theirs, ours[place + shift]):
            if edit.tag in ("equal", "replace"):
                found[edit.src_start : edit.src_end] = range(edit.dest_start, edit.dest_end)
        for phone, (_, score) in zip(found, phones, strict=True):
            if not math.isnan(score):
                yield Match(place + shift, phone, score)


def pair_with_ratings(assessment: Assessment, rated: RatedWords) -> list[tuple[float, float]]:
    """Return our score and people's for each rated phone. One that we lack has its word's."""
    pairs = []
    phones = [[each.phone for each in word.phones] for word in assessment.words]
    for place, phone, theirs in match_ratings(rated, phones):
        word = assessment.words[place]
        if word.score is not None:
            pairs.append((word.score if phone is None else word.phones[phone].score, theirs))
    return pairs


def count_rated(ratings: Ratings) -> int:
    phones = (each for words in ratings.values() for word in words.values() for each in word)
    return sum(not math.isnan(each.score) for each in phones)


def correlate(ours: np.ndarray, theirs: np.ndarray) -> float | None:
    """Return Pearson's r, or None if either side does not vary."""
    if len(ours) < 2 or not (np.ptp(ours) and np.ptp(theirs)):
        return None
    return round(float(np.corrcoef(ours, theirs)[0, 1]), 4)


def _find_header(rows: list[Row], path: Path) -> tuple[dict[str, int], list[Row]]:
    for number, (_, cells) in enumerate(rows[:TITLE_ROWS]):
        if len(columns := find_columns(cells, _COLUMNS)) == len(_COLUMNS):
            return columns, [row for row in rows[number + 1 :] if row[1] != cells]
    cause = "a table of scores needs a header with the columns id, word, phone and score"
    raise InputError(cause, path, rows[0][0] if rows else None)


def _parse_row(
    cells: list[str], columns: dict[str, int], path: Path, line: int
) -> tuple[str, int, str, float]:
    padded = cells + [""] * max(columns.values())  # spreadsheets may drop a row's empty end
    name, place, phone, score = (padded[columns[key]] for key in _COLUMNS)
    if not (name and phone):
        raise InputError(f"the row has no {'phone' if name else 'id'}", path, line)
    if not (whole := re.fullmatch(r"([0-9]{1,9})(?:[.,]0+)?", place)):
        cause = f"{excerpt(place)} is not a word's place in its utterance, counted from 0"
        raise InputError(f"{cause}. Give that as word, or in a column called place", path, line)
    value = math.nan if score.lower() in _UNRATED else parse_number(score, path, line)
    return unescape_cell(name), int(whole[1]), unescape_cell(phone), value


def _index_ids(ids: Collection[str]) -> dict[str, str]:
    """Map each way of writing an id to the id. A spreadsheet drops the zeros that begin one."""
    numbers = {name.lstrip("0") or "0": name for name in ids if name.isdecimal()}
    if len(numbers) < sum(map(str.isdecimal, ids)):
        numbers = {}
    return numbers | {name: name for name in ids}


def _counts_from_one(ratings: Ratings) -> bool:
    """Tell whether every utterance has a run of words from 1, as if they were all rated."""
    return all(
        len(words) > 1 and set(words) == set(range(1, len(words) + 1)) for words in ratings.values()
    )


def _simplify(phone: str) -> str:
    """Leave out stress and tone, which a table and a lexicon often mark differently."""
    return unicodedata.normalize("NFC", phone).rstrip("0123456789").strip("ˈˌ").casefold()
