"""Subtitles (SRT, WebVTT) and Whisper's segments: read as a transcript with hints of time.

Subtitles are written here too.
"""

import html
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from segscore.errors import InputError, examples
from segscore.formats.account import doubt, note
from segscore.formats.text import StrPath, excerpt, read_text
from segscore.formats.whisper import read_whisper
from segscore.records.utterances import Cue, Seconds, Utterance
from segscore.settings.runtime import Reading
from segscore.text.markup import is_event, strip_markup, strip_tags
from segscore.text.meetings import strip_display_names

_TIME = r"(-?)(?:(\d{1,4}) ?: ?)?(\d{1,3}) ?: ?(\d{1,2})(?:[,.:] ?(\d{1,9}))?"
_TIMING = re.compile(rf"{_TIME}\s*+(?:[-–—]{{1,3}} ?>|→|--&gt;)\s*+{_TIME}(?:\s.*)?", re.ASCII)
_BROKEN_TIMING = re.compile(r"\d:\d.{0,20}->|->.{0,20}\d:\d|^\d+:\d\d:\d\d[,.]\d{3}\b")
_NOT_CUE = re.compile(r"(?:WEBVTT|NOTE|STYLE|REGION)(?:\s|$)")
_TAG = re.compile(r"</?(?:[A-Za-z]|\d+:\d)[^<>\n]{0,200}>")
_DESCRIPTION = re.compile(r"\[[^\[\]]{0,200}\]|\(([^()]{0,200})\)")
_WORD_STAMP = re.compile(r"<\d+:\d\d[\d:.]*>")
_MOST_ROLLED = 3  # lines that a cue may repeat
_SEPARATOR = "\x1e"  # between cues, while they are cleaned as one text


def attach_subtitles(whole: Utterance, path: Path, reading: Reading) -> list[Utterance]:
    """Give a recording its subtitles. They are seldom timed well enough to cut it at them."""
    cues = read_subtitles(path, reading.encoding)
    return [replace(whole, text="\n".join(cue.text for cue in cues), cues=tuple(cues))]


def attach_whisper(whole: Utterance, path: Path, reading: Reading) -> list[Utterance]:
    """Give a recording Whisper's segments, whose times are no better than those of subtitles."""
    segments = read_whisper(path, reading.encoding).segments
    cues = []
    for segment, text in zip(segments, extract_segment_speech(segments), strict=True):
        start = max(float(segment["start"]), 0.0)
        if text:
            cues.append(Cue(start, max(float(segment["end"]), start), text))
    text = "\n".join(cue.text for cue in cues)
    return [replace(whole, text=text, cues=tuple(cues), original=str(path))]


def extract_segment_speech(segments: Sequence[Mapping[str, Any]]) -> list[str]:
    """Give what is said in each of Whisper's segments, which may be nothing."""
    return _strip_labels([_extract_speech(segment["text"]) for segment in segments])


def read_subtitles(path: StrPath, encoding: str | None = None) -> list[Cue]:
    """Read the cues that hold speech, in order of time, without markup or descriptions."""
    text = read_text(path, encoding)
    webvtt = text.lstrip().startswith("WEBVTT")
    timed = list(_parse_cues([line.strip() for line in text.split("\n")], webvtt, path))
    if not timed and text.strip() and not webvtt:
        raise InputError("no subtitles here: expected 00:00:01,000 --> 00:00:02,500", path)
    ordered = sorted(timed, key=lambda cue: cue.start)
    if timed != ordered:
        doubt(path, "the cues are not in order of time, so they were sorted")
    names: list[str] = []
    texts = strip_display_names([strip_tags(cue.text) for cue in ordered], names)
    if names:
        note(
            path,
            f"each cue opens with a name, which is not speech: {examples(dict.fromkeys(names))}",
        )
    texts = list(map(_extract_speech, texts if names else (cue.text for cue in ordered)))
    unrolled = list(_unroll_captions(texts))
    if unrolled != texts and (_WORD_STAMP.search(text) or _are_rolling(texts, unrolled)):
        texts = unrolled
        note(path, "rolling captions, whose repeated lines count once")
    spoken = zip(ordered, _strip_labels(texts), strict=True)
    return [cue._replace(text=said) for cue, said in spoken if said]


def _strip_labels(texts: list[str]) -> list[str]:
    """Labels are told by how they recur, so all the cues are looked at together."""
    spoken = strip_markup(f"\n{_SEPARATOR}\n".join(texts)).split(_SEPARATOR)
    if len(spoken) != len(texts):  # a bracket was left open over the end of a cue
        spoken = list(map(strip_markup, texts))
    return [_tidy(said) if any(map(str.isalnum, said)) else "" for said in spoken]


def _parse_cues(lines: list[str], webvtt: bool, path: StrPath) -> Iterator[Cue]:
    """Parse each timing line and the text up to the next, with or without blank lines."""
    times: tuple[Seconds, Seconds] | None = None
    held: list[int] = []  # the lines since the last timing line
    last_number = None
    aside = False  # in one of WebVTT's blocks that are not cues
    for at, line in enumerate(lines):
        opens_block = at == 0 or not lines[at - 1]
        if not (timing := _TIMING.fullmatch(line)):
            if line and opens_block:
                aside = webvtt and bool(_NOT_CUE.match(line))
            if line and not aside:
                if _BROKEN_TIMING.search(line):
                    cause = f"{excerpt(line)} should be two times: 00:00:01,000 --> 00:00:02,500"
                    raise InputError(cause, path, at + 1)
                held.append(at)
            continue
        if held and _is_identifier(lines, held[-1], at, last_number, times is None):
            name = lines[held.pop()]
            last_number = int(name) if re.fullmatch("[0-9]{1,9}", name) else None
        if times:
            yield Cue(*times, "\n".join(lines[each] for each in held))
        elif held:
            doubt(path, "the text before the first cue is left out")
        start, end = _parse_seconds(*timing.groups()[:5]), _parse_seconds(*timing.groups()[5:])
        if end < start:
            doubt(f"{path}:{at + 1}", "the cue ends before it starts")
        times = start, max(start, end)
        held = []
        aside = False
    if times:
        # A file that was cut short may end in the next cue's number.
        if len(held) > 1 and last_number is not None and lines[held[-1]] == str(last_number + 1):
            held = held if lines[held[-1] - 1] else held[:-1]
        yield Cue(*times, "\n".join(lines[each] for each in held))
    elif held and webvtt and any(not lines[each - 1] for each in held):
        raise InputError("this text is in no cue: it needs a line of times", path, held[0] + 1)


def _is_identifier(lines: list[str], at: int, timing: int, last: int | None, first: bool) -> bool:
    """Whether the last line before a timing line names that cue, or ends the one before it."""
    adjacent = at + 1 == timing
    apart = at == 0 or not lines[at - 1]
    if re.fullmatch("[0-9]{1,9}", lines[at]):
        follows = last is not None and (adjacent or int(lines[at]) == last + 1)
        return first or follows or (adjacent and apart)
    return adjacent and apart


def _parse_seconds(
    sign: str, hours: str | None, minutes: str, seconds: str, part: str | None
) -> Seconds:
    whole = 3600 * int(hours or 0) + 60 * int(minutes) + int(seconds)
    return 0.0 if sign else round(whole + float(f"0.{part or 0}"), 3)


def _extract_speech(text: str) -> str:
    """Drop a cue's markup and descriptions. Round brackets within a sentence are speech."""

    def drop_description(found: re.Match[str]) -> str:
        if (inside := found[1]) is None or inside.isupper() or is_event(inside):
            return " "
        before = found.string[: found.start()].rpartition("\n")[2].strip("-–— ")
        after = found.string[found.end() :].lstrip(" ")[:1]
        return found[0] if before or after.islower() or after in tuple(",.;") else " "

    text = re.sub(r"\\[Nn]", "\n", text).replace("\\h", " ").replace(_SEPARATOR, " ")
    text = _TAG.sub("", strip_tags(text))
    return _tidy(_DESCRIPTION.sub(drop_description, re.sub(r"(?m)^#+ | #+$", "", text)))


def _tidy(text: str) -> str:
    return "\n".join(filter(None, (" ".join(line.split()) for line in text.split("\n"))))


def _unroll_captions(texts: Iterable[str]) -> Iterator[str]:
    """Automatic captions roll: each cue opens with the lines that the one before it ended with."""
    before: list[str] = []
    for text in texts:
        lines = text.splitlines()
        counts = range(min(len(lines), len(before), _MOST_ROLLED), 0, -1)
        repeated = next((count for count in counts if lines[:count] == before[-count:]), 0)
        yield "\n".join(lines[repeated:])
        before = lines or before


def _are_rolling(texts: list[str], unrolled: list[str]) -> bool:
    """Whether most cues repeat a line, and several then add one. A refrain does neither."""
    shortened = [new for old, new in zip(texts, unrolled, strict=True) if old != new]
    return 2 * len(shortened) > sum(map(bool, texts)) and sum(map(bool, shortened)) > 1


def format_srt(cues: Iterable[Cue]) -> str:
    """Format cues as SRT. It has no escapes, so what looks like a tag gets a similar bracket."""
    blocks = []
    for number, (start, end, text) in enumerate(cues, 1):
        text = re.sub(r"\{(?=\\)", "｛", re.sub(r"<(?=\S)", "‹", text)).replace("-->", "→")
        blocks.append(
            f"{number}\n{_format_time(start, ',')} --> {_format_time(end, ',')}\n{_tidy(text)}\n\n"
        )
    return "".join(blocks)


def format_vtt(cues: Iterable[Cue]) -> str:
    blocks = ["WEBVTT\n"]
    for start, end, text in cues:
        times = f"{_format_time(start, '.')} --> {_format_time(end, '.')}"
        blocks.append(f"{times}\n{html.escape(_tidy(text), quote=False)}\n")
    return "\n".join(blocks)


def _format_time(time: Seconds, point: str) -> str:
    seconds, milliseconds = divmod(round(1000 * time), 1000)
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}{point}{milliseconds:03}"
