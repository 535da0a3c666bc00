"""What a transcript holds besides speech: markup, time stamps, speaker labels and descriptions.

Every repeat in these patterns is bounded or possessive, since a line may be a whole book.
"""

import html
import re
from collections import Counter
from collections.abc import Callable

_SUSPECT = re.compile(r"[:<\[({&*#：\t\x1b]")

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
_CHAT_TURN, _CHAT_NOTE = re.compile(r"^\*\w+:\s", re.M), re.compile(r"^(?:@\w|%\w+:).*", re.M)

_CLOCK = r"\d{1,3}:\d\d(?::\d\d)?(?:[.,:]\d{1,3})?"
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
        ]
    ),
    re.M,
)
_LEADING_STAMP = re.compile(
    rf"^({_CLOCK})(?:{_TO}{_CLOCK})?(?=\s|$)(?! ?[AaPp]\.?[Mm]\b)[ \t]*+(?=(.?))", re.M
)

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

_ROLE = (
    r"(?i:(?:speaker|spk|spkr|s|p|voice|participant|person|interviewer|interviewee|caller|guest)"
    r"[ _#-]{0,2}\d{1,3}|(?:speaker|spk)[ _-][a-z]|speaker|interviewer|interviewee|narrator"
    r"|moderator|unknown speaker)"
)
_NAME = r"[^\W\d_][\w.'’-]{0,24}+(?: (?:[^\W_]|#\d)[\w.'’-]{0,24}+){0,2}"
_LABEL = re.compile(
    rf"(?:(?P<line>^)|(?<=[.!?…\"”] )|(?<= )(?={_ROLE}:)|(?<=>> ))"
    rf"[-–—>*_ \t]{{0,6}}[\[(<]?(?P<name>{_NAME})[\])>]?[*_]{{0,2}}(?: ?\([^()\n]{{0,30}}\))?"
    r"(?P<gap> {0,3})(?::(?![\d/:])[*_]{0,2}+(?=\s|[^\W\d_]|[\"“'\[(<])|：)(?=\s*+(?P<next>\S))",
    re.M,
)
_BARE_LABEL = re.compile(
    rf"^ {{0,3}}(?:{_ROLE}(?=\t| [-–—] |[ \t]*+\n)|SPEAKER_\d+\b|[\[(<]{_ROLE}[\])>]"
    r"|\[[A-Z][a-z]{1,24}\](?= +\w)|[\[<][A-Z]{2,24}[\]>](?= +[A-Z][a-z ]))",
    re.M,
)
_NAME_AND_STAMP = re.compile(rf"^({_NAME})([ \t]{{1,8}})({_CLOCK}) *$", re.M)
# Words that lead up to a colon in speech.
_LEAD_INS = frozenset(
    """act again also and answer article attention behold book but caution chapter conclusion danger
    dear example fact finally first firstly he hence here i important item it lastly lesson listen
    look moral namely next no note notice now oh one part please problem question reminder remember
    result rule said says scene second secondly section see she so step summary that then they third
    thirdly this three thus tip two update wait warning we well yes you""".split()  # noqa: SIM905
)
_TITLES = frozenset(["mr", "mrs", "ms", "miss", "dr", "prof", "the"])

Keeps = Callable[[str], object]


def spoken_text(text: str, keeps: Keeps | None = None, removed: list[str] | None = None) -> str:
    """`text` without what nobody said. A noise of one word, such as `[cough]`, stays.

    So does any tag that `keeps` accepts. Labels and descriptions are added to `removed`, since
    they are told from speech only by their look.
    """
    if not _SUSPECT.search(text):
        return text
    removed = [] if removed is None else removed
    keeps = keeps or (lambda _: False)
    text = _without_stamps(without_markup(text, keeps), removed)
    text = _without_labels(text, keeps, removed)

    def description(found: re.Match[str]) -> str:
        whole, words = found[0], found[0][1:-1].split()
        if keeps(whole) or (whole[0] in "[<{" and len(whole.split()) == 1):
            return whole
        if whole[0] != "[" and not is_event(found[0][1:-1]):
            return whole
        removed.append(whole[0] + " ".join(words) + whole[-1])
        return " " + "\n" * whole.count("\n")

    return _BRACKETED.sub(description, text)


def is_event(text: str) -> bool:
    """Whether it names a sound, as `laughs` and `long pause` do."""
    return len(text.split()) <= 3 and bool(_EVENT.search(text))


def without_markup(text: str, keeps: Keeps = lambda _: False) -> str:
    """Without HTML, XML, WebVTT, SubStation Alpha, CHAT and Markdown's links and headings."""
    closed = set(re.findall(r"</([\w:-]{1,40})>", text)) - {"s"}

    def element(found: re.Match[str]) -> str:
        whole, (opener, name, more, closer) = found[0], found.groups("")
        inline = name.lower() in _INLINE.split() and (
            not more.startswith(" ") or name in ("v", "lang")
        )
        known = inline or name in closed or (name.lower() in _BLOCKS.split() and not more)
        if name == "s" or keeps(whole) or not (known or opener or closer or "=" in more):
            return whole
        return "" if name.lower() in _INLINE.split() else "\n" if name in ("p", "br") else " "

    text = _OVERRIDE.sub("", _ELEMENT.sub(element, _HIDDEN.sub("", _COLOUR.sub("", text))))
    text = _ENTITY.sub(lambda found: html.unescape(found[0]).translate(_PLAIN), text)
    if _CHAT_TURN.search(text):
        text = _CHAT_NOTE.sub("", text)
    return _HEADING.sub("", _LINK.sub(r"\1", text))


def _without_stamps(text: str, removed: list[str]) -> str:
    """A bare 10:30 is a stamp if it opens several lines, or a line that it is no part of."""
    headings = [found for found in _NAME_AND_STAMP.finditer(text) if _is_capitalised(found[1])]

    def heading(found: re.Match[str]) -> str:
        name, gap, clock = found.groups()
        plain = len(headings) > 1 or gap != " " or re.match("0+:", clock)
        if not (_is_capitalised(name) and plain and text[found.end() : found.end() + 1]):
            return found[0]
        removed.append(name)
        return ""

    text = _STAMP.sub(" ", _NAME_AND_STAMP.sub(heading, text) if headings else text)
    several = len(_LEADING_STAMP.findall(text)) > 1

    def leading(found: re.Match[str]) -> str:
        clock, after = found.groups()
        apart = after.isupper() or (after in "-–—|[" and found.end() < len(text))
        return "" if several or apart or len(clock) > 5 or re.match("0+:", clock) else found[0]

    return _LEADING_STAMP.sub(leading, text)


def _without_labels(text: str, keeps: Keeps, removed: list[str]) -> str:
    def bare(found: re.Match[str]) -> str:
        if keeps(found[0].strip()) or is_event(found[0]):
            return found[0]
        removed.append(found[0].strip())
        return ""

    candidates = [found for found in _LABEL.finditer(text) if _may_be_name(found["name"])]
    opening = Counter(found["name"] for found in candidates if _opens_turn(found))
    repeated = Counter(found["name"] for found in candidates)
    prose, mixed = bool(re.search(r"[.!?]", text)), not text.isupper()
    parts, done = [], 0
    for found in candidates:
        name, first = found["name"], _opens_turn(found)
        several = " " in name and name.split()[0].rstrip(".").lower() not in _TITLES
        if re.fullmatch(_ROLE, name) or (name in opening and repeated[name] > 1):
            is_label = True
        elif name.isupper():
            is_label = (mixed and (found["line"] is not None or bool(parts))) or (
                first and not several
            )
        elif _is_capitalised(name):
            sentence = not found["next"].islower()
            is_label = (first and (len(opening) > 1 or sentence or not prose)) or (
                bool(parts) and sentence
            )
        else:
            is_label = found["line"] is not None and len(candidates) > 1 and bool(opening)
        if is_label:
            removed.append(f"{name}:")
            parts.append(text[done : found.start()])
            done = found.end()
    return _BARE_LABEL.sub(bare, "".join([*parts, text[done:]]))


def _is_capitalised(name: str) -> bool:
    return not any(word[0].islower() for word in name.split()) and name.lower() != name


def _may_be_name(name: str) -> bool:
    words = name.lower().split()
    if re.fullmatch(_ROLE, name):
        return True
    ends_sentence = any(word.endswith(".") and len(word) > 5 for word in words[:-1])
    if ends_sentence or _LEAD_INS.intersection((words[0], words[-1])):
        return False
    return _is_capitalised(name) or (len(words) == 1 and (name.islower() or len(name) <= 4))


def _opens_turn(found: re.Match[str]) -> bool:
    """Whether it starts a line, other than one that carries on a sentence of wrapped prose."""
    if found["line"] is None:
        return False
    before = found.string[max(found.start() - 100, 0) : found.start()]
    last = before[:-1].rpartition("\n")[2].rstrip()
    return len(last) < 50 or not (last[-1].isalpha() or last[-1] in ",;")
