"""Back-off n-gram language models in the ARPA text format."""

import contextlib
import logging
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import compress, repeat
from operator import itemgetter

from segscore.errors import InputError
from segscore.formats.collector import collector_paused
from segscore.formats.text import StrPath, excerpt, read_line_blocks

START, END, UNKNOWN = "<s>", "</s>", "<unk>"
MAX_ORDER = 32

Ngram = tuple[str, ...]

_LN_10 = math.log(10)
_LOG10_ZERO = -99.0  # how the toolkits write a probability of zero
_LOG10_MOST = 1000.0
_COUNT = re.compile(r"ngram\s+(\d{1,9})\s*=\s*(\d{1,18})", re.IGNORECASE)
_SECTION = re.compile(r"\\(\d{1,9})-grams\s*:", re.IGNORECASE)
# Only these separate fields: a no-break or ideographic space may be part of a word.
_FIELD = re.compile(r"[^ \t]+")
_ODD_SPACE = re.compile(r"[^\S \t]")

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


@collector_paused()
def read_arpa(path: StrPath, encoding: str | None = None) -> NgramModel:
    """Read a model of any order, gzipped or not. Text before the `\\data\\` line is skipped."""
    runs = _runs(path, encoding)
    if not any(lines[0].lower() == "\\data\\" for _, lines in runs):
        raise InputError(
            "not an ARPA language model: no line reads \\data\\ "
            "(convert a binary Sphinx or KenLM model to ARPA text first)",
            path,
        )
    tables = _Tables(path)
    declared: dict[int, int] = {}
    found: dict[int, int] = {}
    order = 0
    for numbers, lines in runs:
        if lines[0].lower() == "\\end\\":
            if extra := next(runs, None):
                _log.warning("%s:%d: the text after \\end\\ is ignored", path, extra[0][0])
            break
        if lines[0][0] == "\\":
            order = _section_order(lines[0], declared, path, numbers[0])
        elif order:
            tables.add(order, numbers, lines)
            found[order] = found.get(order, 0) + len(lines)
        else:
            declared.update(map(_declared_count, lines, repeat(path), numbers))
    else:
        if not order:
            raise InputError("the file ends before its first n-gram: it is truncated", path)
        _refuse_truncated(declared, found, path)
    if not found.get(1):
        raise InputError("the language model has no 1-grams", path)
    _warn_of_oddities(declared, found, tables.probabilities, path)
    words = tuple(dict.fromkeys(tables.vocabulary.values()))
    return NgramModel(max(found), words, tables.probabilities, tables.backoffs, path)


def _runs(path: StrPath, encoding: str | None) -> Iterator[tuple[list[int], list[str]]]:
    """Lines with their numbers: each heading alone, and what lies between in blocks."""
    for numbers, lines in read_line_blocks(path, encoding):
        initials = "".join(map(itemgetter(0), lines))
        for run in re.finditer(r"\\|[^\\]+", initials):
            yield numbers[run.start() : run.end()], lines[run.start() : run.end()]


def _declared_count(line: str, path: StrPath, number: int) -> tuple[int, int]:
    count = _COUNT.fullmatch(line)
    if not count:
        raise InputError(f"expected 'ngram ORDER=COUNT', found {excerpt(line)}", path, number)
    if not 1 <= int(count[1]) <= MAX_ORDER:
        raise InputError(f"order {count[1]} is not from 1 to {MAX_ORDER}", path, number)
    return int(count[1]), int(count[2])


def _section_order(heading: str, declared: dict[int, int], path: StrPath, number: int) -> int:
    section = _SECTION.fullmatch(heading)
    if not section:
        raise InputError(f"expected \\N-grams: or \\end\\, found {excerpt(heading)}", path, number)
    if (order := int(section[1])) not in declared:
        raise InputError(f"\\data\\ has no 'ngram {order}=' line for {heading}", path, number)
    return order


class _Tables:
    """Filled a column at a time, so that no Python statement runs for each n-gram."""

    def __init__(self, path: StrPath) -> None:
        self.path, self.vocabulary = path, _Vocabulary()
        self.probabilities: dict[Ngram, float] = {}
        self.backoffs: dict[Ngram, float] = {}

    def add(self, order: int, numbers: list[int], lines: list[str]) -> None:
        odd_spaces = not (text := "".join(lines)).isascii() and _ODD_SPACE.search(text)
        rows = list(map(_FIELD.findall if odd_spaces else str.split, lines))
        sizes = list(map(len, rows))
        if min(sizes) <= order or max(sizes) > order + 2:
            at = next(i for i, size in enumerate(sizes) if not order < size <= order + 2)
            raise InputError(
                f"a {order}-gram is a log probability, {order} word(s) and an optional "
                f"back-off weight, but this line has {sizes[at]} field(s): {excerpt(lines[at])}",
                self.path,
                numbers[at],
            )
        shared = self.vocabulary.__getitem__
        columns = (map(shared, map(itemgetter(place + 1), rows)) for place in range(order))
        ngrams = list(zip(*columns, strict=True))
        values = self.logs(list(map(itemgetter(0), rows)), "log probability", numbers)
        self.probabilities.update(zip(ngrams, values, strict=True))
        if order + 2 in sizes:
            longer = list(map((order + 2).__eq__, sizes))
            fields = list(map(itemgetter(-1), compress(rows, longer)))
            values = self.logs(fields, "back-off weight", compress(numbers, longer))
            weights = zip(compress(ngrams, longer), values, strict=True)
            self.backoffs.update(compress(weights, values))

    def logs(self, fields: list[str], what: str, numbers: Iterable[int]) -> list[float]:
        with contextlib.suppress(ValueError):
            values = list(map(float, fields))
            if min(values) > _LOG10_ZERO and max(values) < _LOG10_MOST and sum(values) < math.inf:
                return list(map(_LN_10.__mul__, values))
        return list(map(_natural_log, fields, repeat(what), repeat(self.path), numbers))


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
    if not value < _LOG10_MOST:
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
    if max(probabilities.values()) > 0:
        positive = sum(value > 0 for value in probabilities.values())
        _log.warning("%s: %d log probabilities are above zero; used as written", path, positive)
