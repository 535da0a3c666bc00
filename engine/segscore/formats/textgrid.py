"""Praat TextGrids: reads the long and the short text form, writes the long one.

praatio 6.2 refuses times such as 5e-05 or 0,5, names no line, and reads a file that was cut short
without a word. Its writer is slower.
"""

import functools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from segscore.errors import InputError
from segscore.formats.account import doubt
from segscore.formats.text import StrPath, excerpt, read_text

_HEADER = re.compile(r'\s*(File type *= *)?"ooTextFile[^"]*"\s*(Object class *= *)?"TextGrid"')
# To Praat both forms are one sequence of strings, numbers and flags; the rest is commentary.
_TOKEN = re.compile(
    r'"(?P<string>(?:[^"]|"")*+)"'
    r"|(?P<number>(?<![^\s=])[+-]?(?:\d++[.,]?\d*+|\.\d++)(?:[eE][+-]?\d++)?(?!\S))"
    r'|(?P<flag><exists>|<absent>)|(?P<unclosed>")|![^\n]*+|\[ *+\d*+ *+\]',
    re.ASCII,
)
_TICKS = 1_000_000  # times are written in whole microseconds, so that neighbours meet exactly
_INTERVAL = (
    "        intervals [%d]:\n"
    "            xmin = %s \n"
    "            xmax = %s \n"
    "            text = %s \n"
)


class Interval(NamedTuple):
    text: str
    start: float
    end: float


class Tier(NamedTuple):
    name: str
    intervals: tuple[Interval, ...]
    speaker: str = ""  # ELAN's participant
    parent: str = ""  # in ELAN, the tier that it depends on


def read_textgrid(path: StrPath, encoding: str | None = None) -> list[Tier]:
    """Read the interval tiers, with their labelled intervals only. Point tiers are ignored."""
    text = read_text(path, encoding)
    if not _HEADER.match(text):
        raise InputError("this is not a TextGrid in Praat's long or short text form", path, 1)
    tokens = _Scanner(text, path)
    for kind in ("string", "string", "number", "number"):
        tokens.take(kind)
    tiers = []
    for _ in range(tokens.take_count() if tokens.take("flag") == "<exists>" else 0):
        kind = tokens.take("string")
        if kind not in ("IntervalTier", "TextTier"):
            raise tokens.make_error(f"expected a tier, found {excerpt(kind)}")
        name = tokens.take("string")
        tokens.take_time()  # the tier's own start and end
        tokens.take_time()
        intervals = []
        for _ in range(tokens.take_count()):
            start = tokens.take_time()
            end = tokens.take_time() if kind == "IntervalTier" else start
            if label := " ".join(tokens.take("string").split()):
                intervals.append(Interval(label, start, end))
        if kind == "IntervalTier":
            tiers.append(Tier(name, tuple(intervals)))
        elif intervals:
            doubt(path, f"the labelled tier {excerpt(name)} is ignored, since it has points")
    tokens.finish()
    return tiers


def write_textgrid(
    path: StrPath, duration: float, tiers: Mapping[str, Iterable[Sequence[Any]]]
) -> None:
    """Write an interval tier of `(symbol, start, duration, ...)` spans for each name, in UTF-8.

    Praat needs intervals that tile the tier and drops one without length. So gaps become empty
    intervals, a span of no length gets a microsecond, and an overlap goes to the earlier span.
    """
    labelled = {name: _tile_spans(spans) for name, spans in tiers.items()} or {"": []}
    total = max(1, round(duration * _TICKS), *(t[-1][2] for t in labelled.values() if t))
    extent = ["xmin = 0", f"xmax = {_format_seconds(total)}"]
    head = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", *extent]
    parts = [_join_lines([*head, "tiers? <exists>", f"size = {len(labelled)}", "item []:"])]
    for number, (name, intervals) in enumerate(labelled.items(), 1):
        reached = intervals[-1][2] if intervals else 0
        if reached < total:
            intervals.append(("", reached, total))
        body = ['class = "IntervalTier"', f"name = {_quote(name)}", *extent]
        body.append(f"intervals: size = {len(intervals)}")
        parts.append(_join_lines([f"    item [{number}]:", *(f"        {line}" for line in body)]))
        start = "0"
        for index, (symbol, _, ticks) in enumerate(intervals, 1):
            end = _format_seconds(ticks)
            parts.append(_INTERVAL % (index, start, end, _quote(symbol)))
            start = end
    Path(path).write_bytes("".join(parts).encode())


def _join_lines(lines: Iterable[str]) -> str:
    """Praat ends a value with a space, and some other readers have come to rely on it."""
    return "".join(line + (" \n" if " = " in line else "\n") for line in lines)


def _tile_spans(spans: Iterable[Sequence[Any]]) -> list[tuple[str, int, int]]:
    intervals = []
    reached = 0
    for symbol, start, duration, *_ in sorted(spans, key=lambda span: (span[1], span[2])):
        first = max(round(start * _TICKS), reached)
        if first > reached + 1:
            intervals.append(("", reached, first))
            reached = first
        last = max(round((start + duration) * _TICKS), reached + 1)
        intervals.append((symbol, reached, last))
        reached = last
    return intervals


def _format_seconds(ticks: int) -> str:
    return f"{ticks / _TICKS:.6f}".rstrip("0").rstrip(".")


@functools.lru_cache(4096)  # phones and common words come again and again
def _quote(text: str) -> str:
    return '"' + " ".join(text.replace("\0", " ").split()).replace('"', '""') + '"'


class _Scanner:
    """Takes a TextGrid's strings, numbers and flags in turn."""

    def __init__(self, text: str, path: StrPath) -> None:
        self._text = text
        self._path = path
        self._position = 0
        self._matches = (match for match in _TOKEN.finditer(text) if match.lastgroup)

    def take(self, kind: str) -> str:
        match = next(self._matches, None)
        if match is None:
            raise self.make_error("the TextGrid is cut short")
        self._position = match.start()
        if match.lastgroup != kind:
            raise self.make_error(f"expected a {kind}, found {excerpt(match[0])}")
        return match[kind].replace('""', '"')

    def take_time(self) -> float:
        if not math.isfinite(value := float(self.take("number").replace(",", "."))):
            raise self.make_error("the number is too large")
        return value

    def take_count(self) -> int:
        if (value := self.take_time()) < 0 or not value.is_integer():
            raise self.make_error(f"expected a count, found {value:g}")
        return int(value)

    def finish(self) -> None:
        if match := next(self._matches, None):
            self._position = match.start()
            raise self.make_error("the TextGrid holds more than its `size` lines say")

    def make_error(self, cause: str) -> InputError:
        return InputError(cause, self._path, self._text.count("\n", 0, self._position) + 1)
