"""What a transcript holds besides speech: markup, time stamps, speaker labels and descriptions.

Every repeat in these patterns is bounded or possessive, since a line may be a whole book.
"""

import html
import re
from collections.abc import Callable

from segscore.text.meetings import strip_turn_headings
from segscore.text.speaker_labels import NAME, is_capitalised, looks_like_name, strip_labels

_SUSPECT = re.compile(r"[:<\[({&*#：\t\n\x1b]")

_INLINE = "a b c i u em strong span font mark small big sub sup ruby lang v"
_BLOCKS = "br p div hr li ul ol h1 h2 h3 h4 h5 h6 html head body blockquote speak tr td table"
_HIDDEN = re.compile(
    r"<!--[^<>]{0,2000}-->|<(rt|rp|style|script|title)\b[^<>]{0,200}>[^<>]*+", re.I
)
_ELEMENT = re.compile(r"<([/?!]?)([A-Za-z][\w:-]*+)([.\s][^<>]{0,500}?)?(/?)>")
_OVERRIDE = re.compile(r"\{(?:\\|[A-Za-z]:|/?[biu](?=\}))[^{}\n]{0,200}\}")  # SubStation Alpha's
_COLOUR = re.compile(r"\x1b\[[\d;]{0,20}m")  # a terminal's
_ENTITY = re.compile(r"&(?:[A-Za-z]{2,8}|#\d{1,7}|#[xX][0-9A-Fa-f]{1,6});")
_PLAIN = str.maketrans("\xa0", " ", "\u200e\u200f\u200b\xad")  # of what an entity may stand for
_LINK = re.compile(r"\[([^\[\]\n]{1,200})\]\((?:https?:|www\.|[#/])[^()\s]*+\)")
_HEADING = re.compile(r"^#{1,6} (?!\d)", re.M)
_LRC_TAG = re.compile(r"^\[(?:ar|ti|al|au|by|re|ve|length|offset):[^\[\]\n]{0,200}\]", re.M)
_FOOTNOTE = re.compile(r"(?<=[^\W\d_][.,;!?])(?:\[\^?\d{1,3}\])++")
_HYPHENATED = re.compile(r"(?<=[^\W\d_]-) *+\n *+(?=[a-zß-ÿ])")  # the end of a printed line
_CHAT_TURN = re.compile(r"^\*\w+:\s", re.M)
_CHAT_NOTE = re.compile(r"^(?:@\w|%\w+:).*", re.M)

_CLOCK = r"\d{1,3}:(?:\d\d?:\d\d?|\d\d)(?:[.,:]\d{1,3})?"
_TIME = rf"(?:{_CLOCK}|\d{{1,6}}\.\d{{1,6}} ?s?)"
_TO = r" {0,3}(?:-{1,2}>|[-–—,]|to) {0,3}"
_STAMP = re.compile(
    "|".join(
        [
            r"^WEBVTT\b.{0,80}$",
            rf"(?:^\d{{1,6}}\s{{1,3}}|(?<=[.!?] )\d{{1,6}} )?[\[(]?(?<![\d:]){_CLOCK} {{0,3}}-->"
            rf" {{0,3}}{_CLOCK}[\])]?(?: +(?:align|line|position|size|vertical|region):\S+)*+",
            rf"[\[(<{{] ?(?:{_TIME}{_TO}{_TIME}|{_CLOCK}|\d{{1,6}}(?:\.\d{{1,6}})? ?s) ?[\])>}}]",
            rf"(?:\[|<\|?)\d{{1,6}}\.\d{{1,6}}(?:\]|\|?>)|#{_CLOCK}(?:-\d)?#",
            r"(?<![\w:.])(?:0\d:\d\d:\d\d(?:[.,:]\d{1,3})?|\d{1,2}:\d\d:\d\d[.,]\d{2,3})\b",
            r"^\d{1,6}\.\d{1,9}[ \t]\d{1,6}\.\d{1,9}\t",  # Audacity's labels
            r"^start\tend\ttext$|^\d{1,9}\t\d{1,9}\t",  # Whisper's table
            r"\(\d\.\d\)",  # a pause, in conversation analysis
        ]
    ),
    re.M,
)
_LEADING_STAMP = re.compile(
    rf"^({_CLOCK})(?:{_TO}{_CLOCK})?(?=\s|$)(?! ?[AaPp]\.?[Mm]\b)[ \t]*+(?=(.?))", re.M
)
_LEADING_SECONDS = re.compile(rf"^(\d{{1,6}}\.\d{{1,6}})(?:{_TO}| )(\d{{1,6}}\.\d{{1,6}}):? ", re.M)
# A line of only a name and a time, in either order.
_WHO = rf"\[?(?P<name>{NAME})\]?"
_WHEN = rf"(?P<clock>[\[(]?{_CLOCK}[\])]?)"
_NAME_AND_STAMP = re.compile(rf"^{_WHO}(?P<gap>[ \t]{{1,8}}){_WHEN} *$", re.M)
_STAMP_AND_NAME = re.compile(rf"^{_WHEN}[ \t]{{1,8}}{_WHO}(?<!\.) *$(?=\n[^\W\da-z])", re.M)

# What transcribers write in round brackets or between stars, where speech may be too.
_EVENT = re.compile(
    r"\b(?:laugh|chuckl|giggl|applau|cough|sigh(?!t)|sniff|sneez|gasp|groan|grunt|inaudible|music"
    r"|unintelligible|indistinct|unclear|cross.?talk|overlap|noise|silence|pause|cheer(?!ful)|beep"
    r"|throat|inhal|exhal|breath|sob(?!er)|whisper|static|phonetic|smack|spn\b|unk\b)",
    re.I,
)
_BRACKETED = re.compile(
    r"\[[^\[\]]{1,200}\]|\([^()]{1,80}\)|<[^<>\n]{1,80}>|\{[^{}\n]{1,80}\}"
    r"|(?<![\w*])\*[^*\s][^*\n]{0,40}\*(?!\*)"
)

Keeps = Callable[[str], object]


def strip_markup(text: str, keeps: Keeps | None = None, removed: list[str] | None = None) -> str:
    """Remove what nobody said. A noise of one word, such as `[cough]`, stays.

    Args:
        text: A transcript.
        keeps: Says whether a tag is a word that must stay.
        removed: If given, it gets the labels and descriptions, which only their look told from
            speech.
    """
    if not _SUSPECT.search(text):
        return text
    removed = [] if removed is None else removed
    keeps = keeps or (lambda _: False)
    text = _strip_stamps(strip_turn_headings(strip_tags(text, keeps), removed), removed)
    text = strip_labels(text, lambda tag: keeps(tag) or is_event(tag), removed)

    def drop_description(found: re.Match[str]) -> str:
        whole = found[0]
        words = found[0][1:-1].split()
        if keeps(whole) or (whole[0] in "[<{" and len(whole.split()) == 1):
            return whole
        if whole[0] != "[" and not is_event(found[0][1:-1]):
            return whole
        removed.append(whole[0] + " ".join(words) + whole[-1])
        return " " + "\n" * whole.count("\n")

    return _BRACKETED.sub(drop_description, text)


def is_event(text: str) -> bool:
    """Whether it names a sound, as `laughs` and `long pause` do."""
    return len(text.split()) <= 3 and bool(_EVENT.search(text))


def strip_tags(text: str, keeps: Keeps = lambda _: False) -> str:
    """Remove HTML, XML, WebVTT, SubStation Alpha, CHAT, and Markdown's links and headings."""
    closed = set(re.findall(r"</([\w:-]{1,40})>", text)) - {"s"}

    def drop_element(found: re.Match[str]) -> str:
        whole = found[0]
        (opener, name, more, closer) = found.groups("")
        inline = name.lower() in _INLINE.split() and (
            not more.startswith(" ") or name in ("v", "lang")
        )
        known = inline or name in closed or (name.lower() in _BLOCKS.split() and not more)
        if name == "s" or keeps(whole) or not (known or opener or closer or "=" in more):
            return whole
        return "" if name.lower() in _INLINE.split() else "\n" if name in ("p", "br") else " "

    text = _OVERRIDE.sub("", _ELEMENT.sub(drop_element, _HIDDEN.sub("", _COLOUR.sub("", text))))
    text = _ENTITY.sub(lambda found: html.unescape(found[0]).translate(_PLAIN), text)
    if _CHAT_TURN.search(text):
        text = _CHAT_NOTE.sub("", text)
    text = _HEADING.sub("", _LINK.sub(r"\1", _LRC_TAG.sub("", text)))
    return _HYPHENATED.sub("", _FOOTNOTE.sub("", text))


def _strip_stamps(text: str, removed: list[str]) -> str:
    """Remove time stamps. A bare 10:30 is one if it opens several lines, or stands apart."""
    headings = [found for found in _NAME_AND_STAMP.finditer(text) if is_capitalised(found["name"])]

    def strip_heading(found: re.Match[str]) -> str:
        name, gap, clock = found.groups()
        plain = len(headings) > 1 or gap != " " or re.match(r"0+:|\W", clock)
        if not (is_capitalised(name) and plain and text[found.end() : found.end() + 1]):
            return found[0]
        removed.append(name)
        return ""

    text = _NAME_AND_STAMP.sub(strip_heading, text) if headings else text
    names = [found["name"] for found in _STAMP_AND_NAME.finditer(text)]
    if len(names) > 1 and all(map(looks_like_name, names)):
        removed += names
        text = _STAMP_AND_NAME.sub("", text)
    spans = [(float(start), float(end)) for start, end in _LEADING_SECONDS.findall(text)]
    if len(spans) > 1 and all(start <= end for start, end in spans):
        text = _LEADING_SECONDS.sub("", text)
    text = _STAMP.sub(" ", text)
    several = len(_LEADING_STAMP.findall(text)) > 1

    def strip_leading(found: re.Match[str]) -> str:
        clock, after = found.groups()
        apart = after.isupper() or (after in "-–—|[" and found.end() < len(text))
        return "" if several or apart or len(clock) > 5 or re.match("0+:", clock) else found[0]

    return _LEADING_STAMP.sub(strip_leading, text)
