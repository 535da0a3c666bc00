"""CHAT, the transcripts of CHILDES and TalkBank, reduced to the words as they were said.

Readers made for linguists drop repeated and corrected words, which take time like any other.
"""

import re
from typing import NamedTuple

_MAIN_LINE = re.compile(r"^\*([^\s:]{1,20}):[ \t](.*(?:\n[ \t].*)*)", re.MULTILINE)
_HEADER = re.compile(r"^@(?:UTF8|Begin|Participants:)", re.MULTILINE)
_BULLET = re.compile(
    r"\x15(?:%\w+:\"[^\"]*\"_)?(\d{1,10})_(\d{1,10})-?\x15|\s(\d{1,10})_(\d{1,10})$"
)
# Codes in square brackets, and pauses such as (.) and (1.5).
_CODE = re.compile(r"\[[^\[\]]*\]|\([\d:.]+\)|\x15[^\x15]*\x15")
# Events, another speaker's words, words that were left out, and terminators.
_NOT_SAID = re.compile(r"&[=*{}]|0|\+")
_UNCLEAR = ("xxx", "yyy", "www", "xx", "yy")
# The kind of a filler or fragment, sounds that were left out, a form's marker, and prosody.
_IN_WORD = re.compile(r"^&[-+~]?|\([^()]*\)|[@$].*|[:^ˈˌ↑↓↗↘⇗⇘→⌈⌉⌊⌋≈≋≠∙∆∇°▔▁☺♋⁇∬Ϋ∮§⁎◉‡„‹›↫]")


class Turn(NamedTuple):
    speaker: str
    text: str
    span: tuple[float, float] | None  # in seconds, if the turn is linked to the recording


def is_chat(text: str) -> bool:
    """Whether it has CHAT's headers and turns, or else only turns that a tab sets off."""
    return bool(_MAIN_LINE.search(text)) and bool(
        _HEADER.search(text) or re.match(r"\*\w+:\t", text)
    )


def parse_chat(text: str) -> list[Turn]:
    """Parse the turns that have words. Unclear speech becomes the tag `[unintelligible]`."""
    turns = []
    for speaker, said in _MAIN_LINE.findall(text):
        said = said.strip()
        times = [int(time) / 1000 for bullet in _BULLET.findall(said) for time in bullet if time]
        tokens = re.sub("[<>]", " ", _CODE.sub(" ", _BULLET.sub(" ", said))).split()
        words = " ".join(_clean_word(token) for token in tokens if not _NOT_SAID.match(token))
        words = re.sub(r" (?=[.,!?;](?: |$))", "", " ".join(words.split()))
        if any(map(str.isalnum, words)):
            turns.append(Turn(speaker, words, (times[0], times[-1]) if times else None))
    return turns


def _clean_word(token: str) -> str:
    word = _IN_WORD.sub("", token)
    return "[unintelligible]" if word in _UNCLEAR else re.sub("[+_]", " ", word)
