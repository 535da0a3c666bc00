"""Labels under a spectrogram, laid out in as many rows as keep them apart."""

import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from segscore.records.results import Span

# The narrowest timeline and each tier's character, in pixels, as style.css sets them.
_WIDTH = 860
_CHARACTER = {"words": 7.4, "phones": 6.2}
_GAP = 5
_MOST_CHARACTERS = 24
_MOST_ROWS = 4
_MOST_SPANS = 400


class Label(NamedTuple):
    """Places are percentages of the timeline."""

    span: Span
    marked: bool
    left: float
    width: float
    row: int
    text: str  # empty where no row has room
    anchor: str  # the text is centred on its span, unless it would leave the timeline


def lay_out_tier(
    tier: str, spans: Iterable[tuple[Span, bool]], start: float, end: float
) -> list[Label]:
    """Those of the spans that lie between these times, each with whether it is to stand out."""
    labels: list[Label] = []
    taken = [-1.0] * _MOST_ROWS  # where each row is free from
    scale = _WIDTH / (end - start)
    for span, marked in spans:
        if not (span.start < end and span.start + span.duration > start):
            continue
        left = (max(span.start, start) - start) * scale
        right = (min(span.start + span.duration, end) - start) * scale
        text = str(span.symbol)
        text = text if len(text) <= _MOST_CHARACTERS else text[: _MOST_CHARACTERS - 1] + "…"
        size = _CHARACTER[tier] * sum(map(_count_columns, text)) + _GAP
        first = (left + right - size) / 2
        anchor = "center"
        if first < 0:
            first = left
            anchor = "start"
        elif first + size > _WIDTH:
            first = right - size
            anchor = "end"
        free = [row for row, edge in enumerate(taken) if edge <= min(first, left) + 0.01]
        row = free[0] if free else taken.index(min(taken))
        taken[row] = max(taken[row], right, first + size if free else 0)
        places = 100 * left / _WIDTH, 100 * (right - left) / _WIDTH
        labels.append(Label(span, marked, *places, row, text if free else "", anchor))
        if len(labels) == _MOST_SPANS:
            break
    return labels


def _count_columns(character: str) -> int:
    return 2 if unicodedata.east_asian_width(character) in "WF" else 1
