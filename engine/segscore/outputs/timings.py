"""CTM lines and TextGrids of one recording, in the recording's own time."""

from pathlib import Path

from segscore.audio.reading import measure_recording
from segscore.corpora.digests import stop_if_unreadable
from segscore.errors import InputError
from segscore.formats.account import suppress_notes
from segscore.formats.ctm import ctm_lines
from segscore.formats.textgrid import write_textgrid
from segscore.records.serialising import Record
from segscore.records.utterances import Utterance
from segscore.settings.runtime import Reading

Recording = list[tuple[Utterance, Record]]  # its utterances that did not fail, in order of time
_Span = tuple[str, float, float, float, float | None]


def format_ctm(recording: Recording, tier: str) -> str:
    """Sorted by channel and time, as NIST's tools require, even where segments overlap."""
    sides: dict[tuple[str, str], list[_Span]] = {}
    for utterance, record in recording:
        sides.setdefault(utterance.ctm_name, []).extend(_list_spans(utterance, record, tier))
    return "".join(
        ctm_lines(file, sorted(spans, key=lambda span: span[1]), channel)
        for (file, channel), spans in sorted(sides.items())
    )


def write_recording_textgrid(path: Path, recording: Recording) -> None:
    write_textgrid(path, _measure_length(recording), arrange_tiers(recording))


def arrange_tiers(recording: Recording) -> dict[str, list[_Span]]:
    """Make a tier of words and one of phones; a pair for each speaker, if there are several."""
    named = len({utterance.speaker for utterance, _ in recording}) > 1
    tiers: dict[str, list[_Span]] = {}
    for utterance, record in recording:
        prefix = f"{utterance.speaker} - " if named else ""
        words, suffix, copies = _list_spans(utterance, record, "words"), "", 1
        # A tier cannot hold two things at once, and segments may overlap.
        while words and _find_end(tiers.get(f"{prefix}words{suffix}")) > words[0][1] + 1e-3:
            copies += 1
            suffix = f" {copies}"
        tiers.setdefault(f"{prefix}words{suffix}", []).extend(words)
        tiers.setdefault(f"{prefix}phones{suffix}", []).extend(
            _list_spans(utterance, record, "phones")
        )
    return tiers


def _measure_length(recording: Recording) -> float:
    """That of the whole recording, so that the TextGrid opens beside its audio."""
    reached = max(utterance.start + record["duration"] for utterance, record in recording)
    first = recording[0][0]
    if first.has_features or (first.kind == "pipe" and first.stated_length):
        ends = (utterance.end or 0 for utterance, _ in recording)
        return max(reached, first.stated_length or 0, *ends) if first.is_segment else reached
    if any(utterance.end is None for utterance, _ in recording):
        return reached
    try:  # the utterance has been read, so any command of its is allowed
        with stop_if_unreadable(), suppress_notes():
            return max(reached, measure_recording(first, Reading(allow_pipes=True)))
    except InputError:
        return reached


def _list_spans(utterance: Utterance, record: Record, tier: str) -> list[_Span]:
    return [
        (s["symbol"], utterance.start + s["start"], s["duration"], s["score"], s.get("confidence"))
        for s in record[tier]
    ]


def _find_end(spans: list[_Span] | None) -> float:
    return spans[-1][1] + spans[-1][2] if spans else 0.0
