"""The one exception that means "the input is wrong", as opposed to "segscore is wrong"."""

import difflib
import itertools
import os
from collections.abc import Collection, Iterable


class InputError(ValueError):
    """A file, argument or setting that cannot be used. Reads as `file:line: cause`."""

    def __init__(
        self, cause: str, path: str | os.PathLike[str] | None = None, line: int | None = None
    ) -> None:
        super().__init__(cause, path, line)
        self.cause, self.path, self.line = cause, path, line

    def __str__(self) -> str:
        place = ":".join(str(part) for part in (self.path, self.line) if part is not None)
        return f"{place}: {self.cause}" if place else self.cause


class UnreadableError(InputError):
    """The system did not deliver an input's bytes, so another attempt may succeed.

    A file may be missing, forbidden or on a failing disk, or a command may have failed. Bytes that
    were delivered and make no sense are a plain `InputError`.
    """


def suggestion(typed: str, known: Iterable[str]) -> str:
    """` Did you mean 'x'?`, to end a message with, or nothing if no known name is close."""
    close = difflib.get_close_matches(typed, list(known), n=1)
    return f" Did you mean '{close[0]}'?" if close else ""


def require_choice(key: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        hint = suggestion(str(value), choices)
        raise InputError(f"{key}={value} is not one of {', '.join(choices)}.{hint}")


def examples(items: Iterable[str], most: int = 8) -> str:
    """The first few, for a message."""
    first = list(itertools.islice(items, most + 1))
    return ", ".join(first[:most]) + (", ..." if len(first) > most else "")


def format_count(count: int, noun: str) -> str:
    """Return "1 word" or "2 words", for a message."""
    return f"{count} {noun}{'s' * (count != 1)}"
