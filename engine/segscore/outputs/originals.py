"""An alignment written back into the form that its transcript came in: Whisper's or ELAN's."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from segscore.corpora.subtitles import extract_segment_speech
from segscore.formats.account import suppress_notes
from segscore.formats.digests import Digests, digest_files
from segscore.formats.elan import copy_eaf
from segscore.formats.textgrid import Interval, Tier
from segscore.formats.whisper import read_whisper
from segscore.outputs.listings import create_text
from segscore.outputs.records import Records
from segscore.outputs.timings import Recording, arrange_tiers
from segscore.records.utterances import Utterance
from segscore.settings.runtime import Reading
from segscore.text.cues import Timed, time_written_words

_ELAN = "elan"
_WHISPERX = "whisperx"


def list_original_folders(utterances: Sequence[Utterance]) -> list[str]:
    """Return the folders that `write_originals` will write."""
    return sorted({_choose_folder(u.original) for u in utterances if u.original})


def digest_originals(utterances: Sequence[Utterance]) -> Digests:
    """The copies hold more of these files than their text, so all of each decides the results."""
    if paths := dict.fromkeys(u.original for u in utterances if u.original):
        yield "transcripts", digest_files(map(Path, paths))


def write_originals(
    folder: Path, records: Records, names: Mapping[str, str], folders: list[str], reading: Reading
) -> None:
    """Write a file into one of `folders` for each such recording, under its name in `names`."""
    for name in folders:
        (folder / name).mkdir(exist_ok=True)
    for recording in records.read_recordings(phones=_ELAN in folders) if folders else ():
        first = recording[0][0]
        if not first.original:
            continue
        name = names[first.recording]
        if _choose_folder(first.original) == _ELAN:
            target = folder / _ELAN / f"{name}.eaf"
            copy_eaf(first.original, target, _make_tiers(recording), Path(first.source))
        else:
            with suppress_notes(), create_text(folder / _WHISPERX / f"{name}.json") as file:
                document = _retime_segments(first.original, recording, reading)
                file.write(json.dumps(document, ensure_ascii=False) + "\n")


def _choose_folder(original: str) -> str:
    return _ELAN if original.lower().endswith(".eaf") else _WHISPERX


def _make_tiers(recording: Recording) -> list[Tier]:
    """A word that was not spoken has no time, and so no annotation."""
    tiers = []
    for name, spans in arrange_tiers(recording).items():
        spoken = (
            Interval(text, start, start + length) for text, start, length, *_ in spans if length
        )
        speaker = name.rpartition(" - ")[0] or recording[0][0].speaker
        tiers.append(Tier(name, tuple(spoken), speaker or ""))
    return tiers


def _retime_segments(path: str, recording: Recording, reading: Reading) -> dict[str, Any]:
    """Give WhisperX's result. As there, a word that could not be placed has no times."""
    segments, language = read_whisper(path, reading.encoding)
    spans = recording[0][1]["words"]
    aligned = [Timed(s["symbol"], s["start"], s["start"] + s["duration"]) for s in spans]
    for at, following in enumerate(aligned[1:]):  # rounding may put an end after the next start
        aligned[at] = aligned[at]._replace(end=min(aligned[at].end, following.start))
    timed = time_written_words(extract_segment_speech(segments), aligned)
    for segment, written in zip(segments, timed, strict=True):
        speakers = _list_speakers(segment, len(written))
        words = []
        for (text, start, end), speaker in zip(written, speakers, strict=True):
            word: dict[str, Any] = {"word": text}
            if end > start:
                word |= {"start": round(start, 3), "end": round(end, 3)}
            words.append(word | {"speaker": speaker} if speaker else word)
        if placed := [word for word in words if "start" in word]:
            segment |= {"start": placed[0]["start"], "end": placed[-1]["end"]}
        segment["words"] = words
        segment.pop("chars", None)  # WhisperX's times of letters, which no longer hold
    document = {"segments": segments, "word_segments": [w for s in segments for w in s["words"]]}
    return document | {"language": language} if language else document


def _list_speakers(segment: dict[str, Any], count: int) -> list[Any]:
    """Each word keeps its own speaker, if the segment still has the words that it lists."""
    listed = segment.get("words")
    if isinstance(listed, list) and len(listed) == count:
        own = (word if isinstance(word, dict) else {} for word in listed)
        return [word.get("speaker", segment.get("speaker")) for word in own]
    return [segment.get("speaker")] * count
