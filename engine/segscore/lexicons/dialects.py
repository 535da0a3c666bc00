"""Which numbers of a lexicon are probabilities and which are phones, decided once for the file.

A phone may be a digit (X-SAMPA's 2 and 9) or any whole number (learnt units), but never a fraction.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

from segscore.errors import InputError
from segscore.formats.account import doubt
from segscore.formats.tables import NUMBER
from segscore.formats.text import StrPath, excerpt

Fields = list[str]  # of a line, after its word

DESCRIPTIONS = {
    "plain": "a word, then its phones",
    "lexiconp": "a word, a probability, then its phones",
    "mfa": "a word, a probability, three silence figures that are ignored, then its phones",
}
_NO_VALUE = ("NaN", "inf", "n/a", "N/A")
_LEAST_PROBABILITY = 1e-3  # for a probability that was rounded to 0
_WHOLE = re.compile(r"\d+[.,]?")


@dataclass(frozen=True)
class Dialect:
    """A way to read the numbers of a lexicon's lines."""

    name: str = "plain"
    numbers: frozenset[str] = frozenset()  # every field of the file that is a number
    fractions: frozenset[str] = frozenset()
    digit_phones: frozenset[str] = frozenset()  # whole numbers that stand where only a phone can
    letters: bool = True  # some phones are not numbers

    def take_weight(self, fields: Fields) -> float:
        """Remove the numbers before the phones, and give the log of the probability among them."""
        values = [float(field.replace(",", ".")) for field in fields[: self._count_figures(fields)]]
        if values and not 0 <= values[0] <= 1:
            hint = "; if it is a phone, give dialect=plain" * (not self.fractions)
            raise InputError(f"the probability {excerpt(fields[0])} is not between 0 and 1{hint}")
        if values[1:] and not (0 <= values[1] <= 1 and min(values) >= 0):
            figures = excerpt(" ".join(fields[1:4]))
            raise InputError(f"{figures} is not a probability of silence and its two corrections")
        del fields[: len(values)]
        stray = next(filter(self.fractions.__contains__, fields), None)
        if self.name != "plain" and not values and fields and (stray or fields[0] in _NO_VALUE):
            raise InputError(f"{excerpt(fields[0])} is not a probability")
        if stray:
            raise InputError(f"{excerpt(stray)} is a number, where a phone should be")
        return math.log(values[0] or _LEAST_PROBABILITY) if values else 0.0

    def count_leading_numbers(self, fields: Fields) -> int:
        """How many numbers the line starts with."""
        return next((at for at, f in enumerate(fields) if f not in self.numbers), len(fields))

    def _count_figures(self, fields: Fields) -> int:
        """Count the numbers before the phones. Any line may go without them."""
        if self.name == "plain" or not (count := self.count_leading_numbers(fields)):
            return 0
        if self.letters and fields[0] in self.digit_phones and fields[0] not in ("0", "1"):
            return 0
        return 4 if self.name == "mfa" and count >= 4 else 1

    def holds(self, rows: Sequence[Fields]) -> bool:
        """Whether every line can be read in this dialect."""
        try:
            for fields in map(list, rows):
                self.take_weight(fields)
                if not fields:
                    return False
        except InputError:
            return False
        return True


def find_dialect(rows: Sequence[Fields], wanted: str | None, path: StrPath) -> Dialect:
    """Choose the dialect of a lexicon, and warn if its numbers allow two.

    Args:
        rows: The fields of each line, after its word.
        wanted: The user's choice, which is taken if the numbers allow it.
        path: The file, for the warning.
    """
    fields = set(chain.from_iterable(rows))
    if not (numbers := frozenset(filter(NUMBER.fullmatch, fields))):
        return Dialect()
    fractions = frozenset(number for number in numbers if not _WHOLE.fullmatch(number))
    plain = Dialect("plain", numbers, fractions, letters=len(numbers) < len(fields))
    leads = list(map(plain.count_leading_numbers, rows))
    late = chain.from_iterable(
        row[lead:] or row[-1:] for row, lead in zip(rows, leads, strict=True)
    )
    plain = replace(plain, digit_phones=(numbers - fractions).intersection(late))
    if wanted and replace(plain, name=wanted).holds(rows):
        return replace(plain, name=wanted)
    name, *others = _list_readings(plain, rows, leads)
    if others:
        doubt(
            path,
            f"each line is read as {DESCRIPTIONS[name]} (dialect={name}), but it could be "
            f"{DESCRIPTIONS[others[0]]} (dialect={others[0]}). Give dialect= to settle it",
        )
    return replace(plain, name=name)


def _list_readings(plain: Dialect, rows: Sequence[Fields], leads: list[int]) -> list[str]:
    """List the dialects that the numbers allow, the likelier first."""
    long = [row for row, lead in zip(rows, leads, strict=True) if lead >= 4]
    if any(not plain.fractions.isdisjoint(row[1:4]) for row in long):
        return ["mfa"]
    firsts = {row[0] for row in rows if row}
    ones = firsts == {"1"} and all(len(row) > 1 for row in rows)
    if not plain.fractions.isdisjoint(firsts) or (firsts <= {"0", "1"} and not plain.digit_phones):
        # The three figures may be whole numbers too, as in 1.0 0 1 1.
        every = plain.letters or len(long) == len(rows)
        if not (long and every and replace(plain, name="mfa").holds(rows)):
            return ["lexiconp"]
        return ["lexiconp", "mfa"] if plain.digit_phones or max(leads) > 4 else ["mfa"]
    if ones or (firsts & plain.numbers == {"1"} and not plain.digit_phones and max(leads) == 1):
        return ["lexiconp", "plain"]
    # A whole number after every word, and nowhere else, is a count that was not normalised.
    counts = firsts <= plain.numbers and not plain.digit_phones and max(leads) == 1
    return ["lexiconp" if counts and len(rows) > 2 else "plain"]
