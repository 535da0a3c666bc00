"""CTM lines and TextGrids of one recording, in the recording's own time."""

from pathlib import Path

from segscore.formats.ctm import ctm_lines
from segscore.formats.textgrid import write_textgrid
from segscore.formats.utterances import Utterance
from segscore.runtime.records import Record

Recording = list[tuple[Utterance, Record]]  # its utterances that did not fail, in order of time
_Span = tuple[str, float, float, float, float | None]


def ctm_text(recording: Recording, tier: str) -> str:
    """Sorted by time, as NIST's tools require, even where segments overlap."""
    spans = [span for utterance, record in recording for span in _spans(utterance, record, tier)]
    return ctm_lines(recording[0][0].recording, sorted(spans, key=lambda span: span[1]))


def write_recording_textgrid(path: Path, recording: Recording) -> None:
    """A tier of words and one of phones; a pair for each speaker, if there are several."""
    named = len({utterance.speaker for utterance, _ in recording}) > 1
    tiers: dict[str, list[_Span]] = {}
    for utterance, record in recording:
        prefix = f"{utterance.speaker} - " if named else ""
        words, suffix, copies = _spans(utterance, record, "words"), "", 1
        # A tier cannot hold two things at once, and segments may overlap.
        while words and _end(tiers.get(f"{prefix}words{suffix}")) > words[0][1] + 1e-3:
            copies += 1
            suffix = f" {copies}"
        tiers.setdefault(f"{prefix}words{suffix}", []).extend(words)
        tiers.setdefault(f"{prefix}phones{suffix}", []).extend(_spans(utterance, record, "phones"))
    write_textgrid(path, max(u.start + record["duration"] for u, record in recording), tiers)


def _spans(utterance: Utterance, record: Record, tier: str) -> list[_Span]:
    return [
        (s["symbol"], utterance.start + s["start"], s["duration"], s["score"], s.get("confidence"))
        for s in record[tier]
    ]


def _end(spans: list[_Span] | None) -> float:
    return spans[-1][1] + spans[-1][2] if spans else 0.0
