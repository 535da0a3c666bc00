"""NIST's time-marked conversation (CTM) lines."""

from collections.abc import Iterable, Sequence
from typing import Any


def ctm_lines(recording: str, spans: Iterable[Sequence[Any]], channel: str = "1") -> str:
    """Write a line `recording channel start duration symbol [confidence]` for each span.

    A span is `(symbol, start, duration[, score[, confidence]])`, in seconds.
    """
    head = f"{_make_field(recording)} {_make_field(channel)}"
    if head.startswith(";;"):  # the line would be a comment
        head = "_" + head
    lines = []
    for symbol, start, duration, *rest in spans:
        # Rounding both ends, not the duration, keeps neighbours from overlapping.
        first = _round_to_milliseconds(start)
        last = _round_to_milliseconds(start + duration)
        sure = f" {rest[1]:.3f}" if len(rest) > 1 and rest[1] is not None else ""
        times = f"{first / 1000:.3f} {(last - first) / 1000:.3f}"
        lines.append(f"{head} {times} {_make_field(symbol)}{sure}\n")
    return "".join(lines)


def _round_to_milliseconds(seconds: float) -> int:
    # A time on a half millisecond must round the same way, by whatever sum it was reached.
    return round(1000 * seconds + 1e-6)


def _make_field(text: str) -> str:
    return "_".join(text.split()) or "_"
