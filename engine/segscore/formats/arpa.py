"""Back-off n-gram language models in the ARPA text format."""

import logging
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

from segscore.errors import InputError
from segscore.formats.text import StrPath, excerpt, read_lines

START, END, UNKNOWN = "<s>", "</s>", "<unk>"
MAX_ORDER = 32

Ngram = tuple[str, ...]
_Lines = Iterator[tuple[int, str]]

_LN_10 = math.log(10)
_LOG10_ZERO = -99.0  # how the toolkits write a probability of zero
_COUNT = re.compile(r"ngram\s+(\d{1,9})\s*=\s*(\d{1,18})", re.IGNORECASE)
_SECTION = re.compile(r"\\(\d{1,9})-grams\s*:", re.IGNORECASE)
# Only these separate fields: a no-break or ideographic space may be part of a word.
_FIELD = re.compile(r"[^ \t]+")

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class NgramModel:
    """Natural logs. A history that `backoffs` lacks has a back-off weight of 0."""

    order: int
    vocabulary: tuple[str, ...]
    probabilities: dict[Ngram, float]
    backoffs: dict[Ngram, float]
    path: StrPath | None = None

    def log_probability(self, ngram: Ngram) -> float:
        """log P(last word | the words before it), backing off as far as needed."""
        ngram, total = ngram[-self.order :], 0.0
        while ngram and ngram not in self.probabilities:
            total += self.backoffs.get(ngram[:-1], 0.0)
            ngram = ngram[1:]
        return total + self.probabilities.get(ngram, -math.inf)


class _Vocabulary(dict[str, str]):
    """Gives all mentions of a word one string object, and the three markers one spelling."""

    def __missing__(self, word: str) -> str:
        self[word] = word.lower() if word.lower() in (START, END, UNKNOWN) else word
        return self[word]


def read_arpa(path: StrPath, encoding: str | None = None) -> NgramModel:
    """Read a model of any order, gzipped or not. Text before the `\\data\\` line is skipped."""
    lines = iter(read_lines(path, encoding))
    declared, number, heading = _read_counts(lines, path)
    vocabulary = _Vocabulary()
    probabilities: dict[Ngram, float] = {}
    backoffs: dict[Ngram, float] = {}
    found: dict[int, int] = {}
    while heading and heading.lower() != "\\end\\":
        section = _SECTION.fullmatch(heading)
        if not section:
            raise InputError(
                f"expected \\N-grams: or \\end\\, found {excerpt(heading)}", path, number
            )
        order = int(section[1])
        if order not in declared:
            raise InputError(f"\\data\\ has no 'ngram {order}=' line for {heading}", path, number)
        count, number, heading = _read_section(
            lines, order, vocabulary, probabilities, backoffs, path
        )
        found[order] = found.get(order, 0) + count

    if not heading:
        _refuse_truncated(declared, found, path)
    elif extra := next(lines, None):
        _log.warning("%s:%d: the text after \\end\\ is ignored", path, extra[0])
    if not found.get(1):
        raise InputError("the language model has no 1-grams", path)
    _warn_of_oddities(declared, found, probabilities, path)
    order = max(n for n, count in found.items() if count)
    words = tuple(dict.fromkeys(vocabulary.values()))
    return NgramModel(order, words, probabilities, backoffs, path)


def _read_counts(lines: _Lines, path: StrPath) -> tuple[dict[int, int], int, str]:
    """The declared count of each order, and the line that follows them."""
    if not any(line.lower() == "\\data\\" for _, line in lines):
        raise InputError(
            "not an ARPA language model: no line reads \\data\\ "
            "(convert a binary Sphinx or KenLM model to ARPA text first)",
            path,
        )
    declared: dict[int, int] = {}
    for number, line in lines:
        if line.startswith("\\"):
            return declared, number, line
        count = _COUNT.fullmatch(line)
        if not count:
            raise InputError(f"expected 'ngram ORDER=COUNT', found {excerpt(line)}", path, number)
        if not 1 <= int(count[1]) <= MAX_ORDER:
            raise InputError(f"order {count[1]} is not from 1 to {MAX_ORDER}", path, number)
        declared[int(count[1])] = int(count[2])
    raise InputError("the file ends before its first n-gram: it is truncated", path)


def _read_section(
    lines: _Lines,
    order: int,
    vocabulary: _Vocabulary,
    probabilities: dict[Ngram, float],
    backoffs: dict[Ngram, float],
    path: StrPath,
) -> tuple[int, int, str]:
    """Fill the tables. Returns the entries read and the next heading ("" at the file's end)."""
    count, shared = 0, vocabulary.__getitem__
    for number, line in lines:
        if line[0] == "\\":
            return count, number, line
        fields = line.split() if line.isascii() else _FIELD.findall(line)
        if not order < len(fields) <= order + 2:
            raise InputError(
                f"a {order}-gram is a log probability, {order} word(s) and an optional "
                f"back-off weight, but this line has {len(fields)} field(s): {excerpt(line)}",
                path,
                number,
            )
        ngram = tuple(map(shared, fields[1 : order + 1]))
        probabilities[ngram] = _natural_log(fields[0], "log probability", path, number)
        if len(fields) == order + 2:
            weight = _natural_log(fields[-1], "back-off weight", path, number)
            if weight:
                backoffs[ngram] = weight
        count += 1
    return count, 0, ""


def _natural_log(field: str, what: str, path: StrPath, number: int) -> float:
    try:
        value = float(field)
    except ValueError:
        try:  # a toolkit that printed in the user's locale, or a typeset minus
            value = float(field.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
        except ValueError:
            value = math.nan
    if value <= _LOG10_ZERO:
        return -math.inf
    if not value < 1000:
        raise InputError(f"{excerpt(field)} is not a {what}", path, number)
    return value * _LN_10


def _refuse_truncated(declared: dict[int, int], found: dict[int, int], path: StrPath) -> None:
    for order, count in declared.items():
        if found.get(order, 0) < count:
            raise InputError(
                f"the file is truncated: it ends without \\end\\ after {found.get(order, 0)} "
                f"of its {count} {order}-grams",
                path,
            )


def _warn_of_oddities(
    declared: dict[int, int],
    found: dict[int, int],
    probabilities: dict[Ngram, float],
    path: StrPath,
) -> None:
    for order, count in declared.items():
        if (read := found.get(order, 0)) != count:
            _log.warning("%s: declares %d %d-grams but holds %d", path, count, order, read)
    if repeats := sum(found.values()) - len(probabilities):
        _log.warning("%s: %d n-gram(s) are listed again; the last value is used", path, repeats)
    if positive := sum(value > 0 for value in probabilities.values()):
        _log.warning("%s: %d log probabilities are above zero; used as written", path, positive)
