"""Back-off n-gram language models in the ARPA text format."""

import logging
import math
import re
from collections.abc import Iterator

import numpy as np
from tqdm import tqdm

from segscore.errors import InputError
from segscore.formats.progress import progress
from segscore.formats.text import StrPath, excerpt, read_blocks
from segscore.lm.ngrams import (
    LN_10,
    LOG10_ZERO,
    MAX_ORDER,
    NgramList,
    NgramModel,
    build_ngram_model,
    merge_markers,
)
from segscore.lm.scanning import LOG10_MOST, WordNumbers, scan_ngrams

_COUNT = re.compile(r"ngram\s+(\d{1,9})\s*=\s*(\d{1,18})", re.IGNORECASE)
_SECTION = re.compile(r"\\(\d{1,9})-grams\s*:", re.IGNORECASE)
# Only these separate fields: a no-break or ideographic space may be part of a word.
_FIELD = re.compile(r"[^ \t]+")
_DATA = re.compile(r"^[^\S\n]*+\\data\\[^\S\n]*+\n", re.IGNORECASE | re.MULTILINE)
# IRSTLM's own formats look like ARPA, but their numbers mean something else.
_IRSTLM = re.compile(r"^[^\S\n]*+(i|q|qi)ARPA\b[ \t\d]*+$", re.MULTILINE)

_log = logging.getLogger(__name__)


def read_arpa(path: StrPath, encoding: str | None = None) -> NgramModel:
    """Read a model of any order, gzipped or not. Text before the `\\data\\` line is skipped."""
    with progress("reading the language model", "n-grams") as bar:
        return _read_sections(_Sections(path, bar), path, encoding)


def _read_sections(sections: "_Sections", path: StrPath, encoding: str | None) -> NgramModel:
    declared: dict[int, int] = {}
    lines = sections.read_ngrams(_skip_preamble(path, encoding))
    for number, line in lines:
        if line.lower() == "\\end\\":
            sections.order = 0
            if extra := next(lines, None):
                _log.warning("%s:%d: the text after \\end\\ is ignored", path, extra[0])
            break
        if line[0] == "\\":
            sections.order = _parse_heading(line, declared, path, number)
        else:
            declared.update([_parse_count(line, path, number)])
            sections.bar.total = sum(declared.values())
    else:
        if not sections.order:
            raise InputError("the file ends before its first n-gram: it is truncated", path)
        _refuse_truncated(declared, sections.found, path)
    if not sections.found.get(1):
        raise InputError("the language model has no 1-grams", path)
    lm = sections.build_model()
    _warn_of_oddities(declared, sections.found, lm)
    return lm


def _skip_preamble(path: StrPath, encoding: str | None) -> Iterator[tuple[int, str]]:
    blocks = read_blocks(path, encoding)
    for number, text in blocks:
        data = _DATA.search(text)
        if other := _IRSTLM.search(text, 0, data.start() if data else len(text)):
            raise InputError(
                f"this is IRSTLM's {other[1]}ARPA format, whose numbers are not ARPA's: "
                "convert it with compile-lm --text=yes",
                path,
                number + text.count("\n", 0, other.start()),
            )
        if data:
            yield number + text.count("\n", 0, data.end()), text[data.end() :]
            yield from blocks
            return
    raise InputError(
        "not an ARPA language model: no line reads \\data\\ "
        "(to estimate a model from plain text, give the file as lm_text=)",
        path,
    )


def _parse_count(line: str, path: StrPath, number: int) -> tuple[int, int]:
    count = _COUNT.fullmatch(line)
    if not count:
        raise InputError(f"expected 'ngram ORDER=COUNT', found {excerpt(line)}", path, number)
    if not 1 <= int(count[1]) <= MAX_ORDER:
        raise InputError(f"order {count[1]} is not from 1 to {MAX_ORDER}", path, number)
    return int(count[1]), int(count[2])


def _parse_heading(heading: str, declared: dict[int, int], path: StrPath, number: int) -> int:
    section = _SECTION.fullmatch(heading)
    if not section:
        raise InputError(f"expected \\N-grams: or \\end\\, found {excerpt(heading)}", path, number)
    if (order := int(section[1])) not in declared:
        raise InputError(f"\\data\\ has no 'ngram {order}=' line for {heading}", path, number)
    return order


class _Sections:
    """The n-grams read so far. A compiled loop takes the plain lines, and `_add` the others."""

    def __init__(self, path: StrPath, bar: tqdm) -> None:
        self.path = path
        self.bar = bar
        self.numbers = WordNumbers()
        self.order = 0  # of the section being read
        self.found: dict[int, int] = {}
        self.lists: dict[int, NgramList] = {}

    def read_ngrams(self, blocks: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
        """Take in the n-grams, and give each other line that is not blank, with its number."""
        bounds = np.empty((MAX_ORDER + 2, 2), np.int64)
        for number, text in blocks:
            raw = text.encode()
            at = 0
            data = np.frombuffer(raw, np.uint8)
            while at < len(raw):
                if self.order:
                    table = self.numbers.reserve(len(raw))
                    rows = self._reserve_rows(len(raw) // 4 + 1)
                    at, self.found[self.order], passed = scan_ngrams(
                        data, at, *table, bounds, *rows, self.found[self.order]
                    )
                    number += passed
                if end := raw.find(b"\n", at) + 1:
                    line = raw[at:end].decode().strip()
                    if line and self.order and line[0] != "\\":
                        self._add(line, number)
                    elif line:
                        yield number, line
                    at = end
                    number += 1
            self.bar.update(sum(self.found.values()) - self.bar.n)

    def build_model(self) -> NgramModel:
        vocabulary, indices = merge_markers(self.numbers.list_words())
        lists = []
        for order in range(1, max(n for n, count in self.found.items() if count) + 1):
            rows = self.lists.pop(order, None) or _allocate_rows(order, 0)
            lists.append(NgramList(*(column[: self.found.get(order, 0)] for column in rows)))
            if len(vocabulary) < len(indices):
                lists[-1].words[:] = indices[lists[-1].words]
        return build_ngram_model(vocabulary, lists, self.path)

    def _reserve_rows(self, more: int) -> NgramList:
        """Make room for `more` n-grams. The header's counts are not trusted with memory."""
        rows = self.lists.get(self.order)
        used = self.found.setdefault(self.order, 0)
        if rows is None or used + more > len(rows.words):
            self.lists[self.order] = _allocate_rows(self.order, 2 * (used + more))
            for new, old in zip(self.lists[self.order], rows or (), strict=False):
                new[:used] = old[:used]
        return self.lists[self.order]

    def _add(self, line: str, number: int) -> None:
        order = self.order
        fields = line.split() if line.isascii() else _FIELD.findall(line)
        if not order < len(fields) <= order + 2:
            raise InputError(
                f"a {order}-gram is a log probability, {order} word(s) and an optional "
                f"back-off weight, but this line has {len(fields)} field(s): {excerpt(line)}",
                self.path,
                number,
            )
        rows = self._reserve_rows(1)
        row = self.found[order]
        rows.words[row] = self.numbers.number_words(" ".join(fields[1 : order + 1]))
        rows.log_probs[row] = _parse_log(fields[0], "log probability", self.path, number)
        backoff = fields[-1] if len(fields) == order + 2 else "0"
        rows.backoffs[row] = _parse_log(backoff, "back-off weight", self.path, number)
        self.found[order] += 1


def _allocate_rows(order: int, size: int) -> NgramList:
    return NgramList(
        np.empty((size, order), np.int32), np.empty(size, np.float32), np.empty(size, np.float32)
    )


def _parse_log(field: str, what: str, path: StrPath, number: int) -> float:
    try:
        value = float(field)
    except ValueError:
        try:  # a toolkit that printed in the user's locale, or a typeset minus
            value = float(field.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
        except ValueError:
            value = math.nan
    if value <= LOG10_ZERO:
        return -math.inf
    if not value < LOG10_MOST:
        raise InputError(f"{excerpt(field)} is not a {what}", path, number)
    return value * LN_10


def _refuse_truncated(declared: dict[int, int], found: dict[int, int], path: StrPath) -> None:
    for order, count in declared.items():
        if found.get(order, 0) < count:
            raise InputError(
                f"the file is truncated: it ends without \\end\\ after {found.get(order, 0)} "
                f"of its {count} {order}-grams",
                path,
            )


def _warn_of_oddities(declared: dict[int, int], found: dict[int, int], lm: NgramModel) -> None:
    for order, count in declared.items():
        if (read := found.get(order, 0)) != count:
            _log.warning("%s: declares %d %d-grams but holds %d", lm.path, count, order, read)
    if repeats := sum(found.values()) - sum(lm.counts):
        _log.warning("%s: %d n-gram(s) are listed again; the last value is used", lm.path, repeats)
    if positive := np.count_nonzero(lm.log_probs > 0):
        _log.warning("%s: %d log probabilities are above zero; used as written", lm.path, positive)
