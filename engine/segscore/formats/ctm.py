"""NIST's time-marked conversation (CTM) lines."""

from collections.abc import Iterable, Sequence
from typing import Any


def ctm_lines(recording: str, spans: Iterable[Sequence[Any]], channel: str = "1") -> str:
    """`recording channel start duration symbol [confidence]` for each span, with its line end.

    A span is `(symbol, start, duration[, score[, confidence]])`, in seconds.
    """
    lines, head = [], f"{_field(recording)} {_field(channel)}"
    for symbol, start, duration, *rest in spans:
        # Rounding both ends, not the duration, keeps neighbours from overlapping.
        first, last = _milliseconds(start), _milliseconds(start + duration)
        sure = f" {rest[1]:.3f}" if len(rest) > 1 and rest[1] is not None else ""
        times = f"{first / 1000:.3f} {(last - first) / 1000:.3f}"
        lines.append(f"{head} {times} {_field(symbol)}{sure}\n")
    return "".join(lines)


def _milliseconds(seconds: float) -> int:
    # A time on a half millisecond must round the same way, by whatever sum it was reached.
    return round(1000 * seconds + 1e-6)


def _field(text: str) -> str:
    return "_".join(text.split()) or "_"
