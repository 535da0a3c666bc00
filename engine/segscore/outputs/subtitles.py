"""The `subtitles` folder of `align` and `decode`: SRT and WebVTT files of each recording."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from segscore.corpora.subtitles import format_srt, format_vtt
from segscore.outputs.listings import create_text
from segscore.outputs.records import Records
from segscore.records.utterances import Cue, Utterance
from segscore.text.cues import Timed, hold_short_cues, make_transcript_cues, make_word_cues

SUBTITLES = "subtitles"
_WRITERS = {"srt": format_srt, "vtt": format_vtt}


def choose_formats(asked: str, aligned: Sequence[Utterance] = ()) -> list[str]:
    """Return the suffixes that `subtitles=` means. `auto` is both, if subtitles are aligned."""
    if asked == "auto":
        asked = "both" if any(utterance.cues for utterance in aligned) else "none"
    return [suffix for suffix in _WRITERS if asked in (suffix, "both")]


def write_subtitles(
    folder: Path, records: Records, names: Mapping[str, str], formats: Sequence[str], aligned: bool
) -> None:
    """Write a file in each format for each recording, under its name in `names`.

    If the words were `aligned`, the cues keep the transcript's own spelling and punctuation.
    """
    if not formats:
        return
    files = folder / SUBTITLES
    files.mkdir(exist_ok=True)
    for recording in records.read_recordings(phones=False):
        cues: list[Cue] = []
        for utterance, record in recording:
            spans = (
                (w["symbol"], utterance.start + w["start"], w["duration"]) for w in record["words"]
            )
            words = [Timed(text, start, start + duration) for text, start, duration in spans]
            cues += make_transcript_cues(utterance, words) if aligned else make_word_cues(words)
        cues = hold_short_cues(
            cues, max(each.start + record["duration"] for each, record in recording)
        )
        for suffix in formats:
            with create_text(files / f"{names[recording[0][0].recording]}.{suffix}") as file:
                file.write(_WRITERS[suffix](cues))
