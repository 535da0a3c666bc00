"""The names that listings give to channels: 0 and 1, 1 and 2, A and B, left and right."""

import re

_SIDES = {"l": 0, "left": 0, "r": 1, "right": 1} | {c: n for n, c in enumerate("abcdefgh")}
_NUMBERED = re.compile(r"(?:ch(?:an(?:nel)?)?[ _-]?)?([0-9]{1,3})(?:[.,]0)?", re.IGNORECASE)


def parse_channel_number(label: str) -> int | None:
    """Parse a label such as `2` or `ch2` into its number as written. Any other gives None."""
    return int(match[1]) if (match := _NUMBERED.fullmatch(label)) else None


def parse_channel(label: str, first: int) -> int | None:
    """Parse a label into a channel from 0, or None. The label's own numbers start at `first`."""
    number = parse_channel_number(label)
    return _SIDES.get(label.lower()) if number is None else number - first
