"""The display names in the transcripts of Zoom and Teams, which may be any text at all.

They are told by their place, which is the same in every turn, and not by their look.
"""

import re
from collections.abc import Sequence

_CLOCK = r"\d{1,2}:\d\d?(?::\d\d?)?(?:\.\d{1,3})?"
_HEADINGS = [
    re.compile(pattern, re.MULTILINE)
    for pattern in (
        rf"^\[([^\n]{{1,80}})\] {_CLOCK} *$",  # Zoom's saved captions
        rf"^ *(\S[^\n\t]{{0,79}}?)(?: {{2,8}}|\t){_CLOCK}[ \t]*$",  # Teams, Otter
        rf"^\d:\d\d?:\d\d?\.\d{{1,3}} --> {_CLOCK}\n([^\n]{{1,80}})$(?=\n\S)",  # Teams, until 2023
    )
]
_NOTICE = re.compile(r"^[^\n]{0,80} (?:started|stopped) transcription *$", re.MULTILINE)
_NAME = re.compile(r"([^\n:]{1,80}): (?=\S)")
_SENTENCE_END = re.compile(r"[a-z]{4}[.!?] ")
_MOST_WORDS = 8  # of a name


def strip_turn_headings(text: str, removed: list[str]) -> str:
    """Remove the line of a name and a time above each turn, adding the names to `removed`."""
    for heading in _HEADINGS:
        turns = list(heading.finditer(text))
        notice = _NOTICE.search(text)
        if len(turns) > 1 or (turns and notice):
            removed += (turn[1] for turn in turns)
            # Teams puts the meeting's title, date and length above its first notice.
            if notice and notice.end() <= turns[0].start():
                text = text[notice.end() :]
            return _NOTICE.sub("", heading.sub("", text))
    return text


def strip_display_names(cues: Sequence[str], removed: list[str]) -> list[str]:
    """Remove `name: ` from the cues, if nearly all of them open so."""
    found = [_match_name(cue) for cue in cues]
    named = [match[1] for match in found if match]
    is_habit = len(named) > 1 and 5 * len(named) >= 4 * sum(map(bool, cues))
    if not is_habit:
        return list(cues)
    removed += named
    return [cue[match.end() :] if match else cue for cue, match in zip(cues, found, strict=True)]


def _match_name(cue: str) -> re.Match[str] | None:
    match = _NAME.match(cue)
    if match and len(match[1].split()) <= _MOST_WORDS and not _SENTENCE_END.search(match[1]):
        return match
    return None
