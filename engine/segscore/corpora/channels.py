"""The names that listings give to channels: 0 and 1, 1 and 2, A and B, left and right."""

import re

_SIDES = {"l": 0, "left": 0, "r": 1, "right": 1} | {c: n for n, c in enumerate("abcdefgh")}
_NUMBERED = re.compile(r"(?:ch(?:an(?:nel)?)?[ _-]?)?([0-9]{1,3})(?:[.,]0)?", re.IGNORECASE)


def channel_number(label: str) -> int | None:
    """The number as written, if the label is one."""
    return int(match[1]) if (match := _NUMBERED.fullmatch(label)) else None


def channel_of(label: str, first: int) -> int | None:
    """The channel from 0, where numbers count from `first`; None if the label names none."""
    number = channel_number(label)
    return _SIDES.get(label.lower()) if number is None else number - first
