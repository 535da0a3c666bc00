"""The `subtitles` folder of `align` and `decode`: SRT and WebVTT files of each recording."""

from collections.abc import Sequence

from segscore.commands.steps.listings import create
from segscore.commands.steps.searching import Records
from segscore.corpora.subtitles import srt_text, vtt_text
from segscore.formats.names import safe_names
from segscore.records.utterances import Cue, Utterance
from segscore.runtime.folders import Folder
from segscore.runtime.options.config import Config
from segscore.text.cues import Timed, readable, transcript_cues, word_cues

_FOLDER = "subtitles"
_WRITERS = {"srt": srt_text, "vtt": vtt_text}


def subtitle_outputs(config: Config, utterances: Sequence[Utterance]) -> list[str]:
    return [_FOLDER] if _formats(config, utterances) else []


def write_subtitles(records: Records, utterances: Sequence[Utterance], folder: Folder) -> None:
    if not (formats := _formats(folder.config, utterances)):
        return
    (files := folder.staged / _FOLDER).mkdir(exist_ok=True)
    names = safe_names(utterance.recording for utterance in utterances)
    for recording in records.recordings(phones=False):
        cues: list[Cue] = []
        for utterance, record in recording:
            spans = (
                (w["symbol"], utterance.start + w["start"], w["duration"]) for w in record["words"]
            )
            words = [Timed(text, start, start + duration) for text, start, duration in spans]
            aligned = folder.config.name == "align"
            cues += transcript_cues(utterance, words) if aligned else word_cues(words)
        cues = readable(cues, max(each.start + record["duration"] for each, record in recording))
        for suffix in formats:
            with create(files / f"{names[recording[0][0].recording]}.{suffix}") as file:
                file.write(_WRITERS[suffix](cues))


def _formats(config: Config, utterances: Sequence[Utterance]) -> list[str]:
    if (asked := config["subtitles"]) == "auto":
        asked = "both" if config.name == "align" and any(u.cues for u in utterances) else "none"
    return [suffix for suffix in _WRITERS if asked in (suffix, "both")]
