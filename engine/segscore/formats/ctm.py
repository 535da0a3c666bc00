"""NIST's time-marked conversation (CTM) lines."""

from collections.abc import Iterable, Sequence
from typing import Any


def ctm_lines(recording: str, spans: Iterable[Sequence[Any]], offset: float = 0.0) -> str:
    """`recording 1 start duration symbol [confidence]` for each span, with its line end.

    A span is `(symbol, start, duration[, score[, confidence]])`, in seconds. `offset` is the
    utterance's start, for times that count from the start of the recording.
    """
    lines = []
    for symbol, start, duration, *rest in spans:
        # Rounding both ends, not the duration, keeps neighbours from overlapping.
        first, last = _milliseconds(offset + start), _milliseconds(offset + start + duration)
        line = (
            f"{_field(recording)} 1 {first / 1000:.3f} {(last - first) / 1000:.3f} {_field(symbol)}"
        )
        confidence = rest[1] if len(rest) > 1 else None
        lines.append(f"{line}\n" if confidence is None else f"{line} {confidence:.3f}\n")
    return "".join(lines)


def _milliseconds(seconds: float) -> int:
    # A time on a half millisecond must round the same way, by whatever sum it was reached.
    return round(1000 * seconds + 1e-6)


def _field(text: str) -> str:
    return "_".join(text.split()) or "_"
