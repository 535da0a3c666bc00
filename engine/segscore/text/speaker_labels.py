"""The names that a transcript puts before each turn, which only their look tells from speech."""

import itertools
import re
from collections import Counter
from collections.abc import Callable

_ROLE = (
    r"(?i:(?:speaker|spk|spkr|s|p|voice|participant|person|interviewer|interviewee|caller|guest)"
    r"[ _#-]{0,2}\d{1,3}|(?:speaker|spk)[ _-][a-z]|speaker|interviewer|interviewee|narrator"
    r"|moderator|unknown speaker)"
)
NAME = r"[^\W\d_][\w.'’-]{0,24}+(?: (?:[^\W_]|#\d)[\w.'’-]{0,24}+){0,2}"
_LABEL = re.compile(
    rf"(?:(?P<line>^)|(?<=[.!?…\"”] )|(?<= )(?={_ROLE}:)|(?<=>> )|(?<=[a-z,] )(?=[A-Z]{{1,24}}: ))"
    rf"[-–—>*_ \t]{{0,6}}[\[(<]?(?P<name>{NAME})[\])>]?[*_]{{0,2}}(?: ?\([^()\n]{{0,30}}\))?"
    r"(?P<gap> {0,3})(?::(?![\d/:])[*_]{0,2}+(?=\s|[^\W\d_]|[\"“'\[(<])|：)(?=\s*+(?P<next>\S))",
    re.M,
)
_BARE_LABEL = re.compile(
    rf"^ {{0,3}}(?:{_ROLE}(?=\t| [-–—] |[ \t]*+\n)|SPEAKER_\d+\b|[\[(<]{_ROLE}[\])>]"
    r"|\[[A-Z][a-z]{1,24}\](?= +\w)|[\[<][A-Z]{2,24}[\]>](?= +[A-Z][a-z ]))",
    re.M,
)
# Other ways to open a turn. Speech may look like any of them, so each must be the text's habit.
_SET_APART = [
    re.compile(rf"^ {{0,3}}(?:{shape})(?=[ \t]*+\S)", re.M)
    for shape in (rf"[\[(<{{](?P<name>{NAME})[\])>}}]", rf"(?P<name>{NAME})(?:>|\t)")
]
_RUN_IN = [
    re.compile(rf"^ {{0,40}}(?:{shape})", re.M)
    for shape in (
        rf"(?P<name>{NAME}) [-–—](?= \S)",
        r"(?P<name>[QA]|(?:(?:MRS?|MS|DR)\. )?[A-Z]{2,24}(?: [A-Z]{2,24})?)\.(?= +[^a-z\s])",
        rf"(?P<name>{NAME})(?<![.'’-])(?: \([^()\n]{{1,30}}\))? *$(?=\s*+\S)",
    )
]
# Words that lead up to a colon in speech.
_LEAD_INS = frozenset(
    """act again also and answer article attention behold book but caution chapter conclusion danger
    dear example fact finally first firstly he hence here i important item it lastly lesson listen
    look moral namely next no note notice now oh one part please problem question reminder remember
    result rule said says scene second secondly section see she so step summary that then they third
    thirdly this three thus tip two update wait warning we well yes you""".split()  # noqa: SIM905
)
_TITLES = frozenset(["mr", "mrs", "ms", "miss", "dr", "prof", "the"])


def strip_labels(text: str, keeps: Callable[[str], object], removed: list[str]) -> str:
    """Remove the labels, adding each to `removed`. A bracketed name that `keeps` accepts stays."""

    def drop_bare_label(found: re.Match[str]) -> str:
        if keeps(found[0].strip()):
            return found[0]
        removed.append(found[0].strip())
        return ""

    candidates = [found for found in _LABEL.finditer(text) if _may_be_name(found["name"])]
    opening = Counter(found["name"] for found in candidates if _opens_turn(found))
    repeated = Counter(found["name"] for found in candidates)
    prose = bool(re.search(r"[.!?]", text))
    mixed = not text.isupper()
    parts: list[str] = []
    done = 0
    for found in candidates:
        name = found["name"]
        first = _opens_turn(found)
        several = " " in name and name.split()[0].rstrip(".").lower() not in _TITLES
        if re.fullmatch(_ROLE, name) or (name in opening and repeated[name] > 1):
            is_label = True
        elif name.isupper():
            is_label = (mixed and (found["line"] is not None or bool(parts))) or (
                first and not several
            )
        elif is_capitalised(name):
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
    text = "".join([*parts, text[done:]])
    for shape in _SET_APART + _RUN_IN if "\n" in text and not parts else ():
        turns = [each for each in shape.finditer(text) if _is_name(each, keeps)]
        if len(turns) > 1 and (shape in _SET_APART or _is_dialogue(turns)):
            removed += (each["name"] for each in turns)
            edges = zip(
                [0, *(t.end() for t in turns)], [*(t.start() for t in turns), None], strict=True
            )
            text = "".join(text[start:end] for start, end in edges)
    return _BARE_LABEL.sub(drop_bare_label, text)


def looks_like_name(name: str) -> bool:
    return _may_be_name(name) and (is_capitalised(name) or bool(re.fullmatch(_ROLE, name)))


def _is_name(found: re.Match[str], keeps: Callable[[str], object]) -> bool:
    bracketed = found[0].strip()[0] in "[(<{"
    return looks_like_name(found["name"]) and not (bracketed and keeps(found[0].strip()))


def _is_dialogue(turns: list[re.Match[str]]) -> bool:
    """Whether a few names take turns, from near the text's start, each with something to say."""
    text = turns[0].string
    names = {each["name"] for each in turns}
    said = (text[a.end() : b.start()] for a, b in itertools.pairwise(turns))
    recur = names == {"Q", "A"} or (len(names) > 1 and 3 * len(names) <= 2 * len(turns))
    return recur and 4 * turns[0].start() < len(text) and all(map(str.strip, said))


def is_capitalised(name: str) -> bool:
    return not any(word[0].islower() for word in name.split()) and name.lower() != name


def _may_be_name(name: str) -> bool:
    words = name.lower().split()
    if re.fullmatch(_ROLE, name):
        return True
    ends_sentence = any(word.endswith(".") and len(word) > 5 for word in words[:-1])
    if ends_sentence or _LEAD_INS.intersection((words[0], words[-1])):
        return False
    return is_capitalised(name) or (len(words) == 1 and (name.islower() or len(name) <= 4))


def _opens_turn(found: re.Match[str]) -> bool:
    """Whether it starts a line, other than one that carries on a sentence of wrapped prose."""
    if found["line"] is None:
        return False
    before = found.string[max(found.start() - 100, 0) : found.start()]
    last = before[:-1].rpartition("\n")[2].rstrip()
    return len(last) < 50 or not (last[-1].isalpha() or last[-1] in ",;")
