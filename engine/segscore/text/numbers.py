"""English numbers, times, dates and money, as patterns of their spoken forms."""

import re
from collections.abc import Callable

_ONES = """
    zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen
    sixteen seventeen eighteen nineteen
"""
ONES = tuple(_ONES.split())
TENS = ("twenty", "thirty", "forty", "fifty", "sixty", "seventy", "eighty", "ninety")
SCALES = ("thousand", "million", "billion", "trillion")
_MONTHS = "january february march april may june july august september october november december"
MONTHS = tuple(_MONTHS.split())
_ORDINALS = {
    "one": "first",
    "two": "second",
    "three": "third",
    "five": "fifth",
    "eight": "eighth",
    "nine": "ninth",
    "twelve": "twelfth",
}
_ROMAN = {"i": 1, "v": 5, "x": 10, "l": 50, "c": 100, "d": 500, "m": 1000}
_ZERO = "(zero | oh | nought)"
_LARGEST = 10**15 - 1

INTEGER = r"(?:\d{1,3}(?:,\d{2,3})*,\d{3}|\d+)"
NUMBER = rf"(?:{INTEGER}(?:\.\d+)?|\.\d+)"


def either(*options: str | None) -> str:
    """Make a pattern that is any one of the `options`. Empty ones are left out."""
    return f"({' | '.join(dict.fromkeys(filter(None, options)))})"


def say_cardinal(n: int, leading: bool = True) -> str:
    """Say a number. It ends in a plain word, which `say_ordinal` and `make_plural` change."""
    if n < 20:
        return ONES[n]
    if n < 100:
        return TENS[n // 10 - 2] + (f" {ONES[n % 10]}" if n % 10 else "")
    power = (len(str(n)) - 1) // 3
    count, rest = divmod(n, 1000**power if power else 100)
    head = "(one | a | )" if count == 1 and leading else say_cardinal(count, leading)
    tail = f" {'[and] ' * (rest < 100)}{say_cardinal(rest, False)}" if rest else ""
    return f"{head} {SCALES[power - 1] if power else 'hundred'}{tail}"


def say_ordinal(n: int) -> str:
    return _inflect(
        say_cardinal(n), lambda word: _ORDINALS.get(word) or re.sub("y$", "ie", word) + "th"
    )


def make_plural(pattern: str) -> str:
    return _inflect(pattern, lambda word: re.sub("x$", "xe", re.sub("y$", "ie", word)) + "s")


def say_decade(text: str) -> str:
    """Say 1960s, 60s, 1900s or 2000s, given without the s."""
    n = int(text)
    if len(text) == 4 and n % 1000 >= 10:
        late = say_cardinal(n % 100) if n % 100 else "hundred"
        return make_plural(f"{say_cardinal(n // 100)} {late}")
    return make_plural(say_cardinal(n))


def _inflect(pattern: str, change: Callable[[str], str]) -> str:
    head, space, last = pattern.rpartition(" ")
    return head + space + change(last)


def say_digits(text: str) -> str:
    return " ".join(_ZERO if digit == "0" else ONES[int(digit)] for digit in text)


def _say_pair(text: str) -> str:
    """Say two digits within a longer number."""
    if text[0] == "0":
        return either(say_digits(text), "hundred" if text == "00" else None, _say_double(text))
    return either(say_cardinal(int(text)), say_digits(text), _say_double(text))


def _say_double(text: str) -> str | None:
    return f"double {say_digits(text[0])}" if text[0] == text[1] else None


def _say_in_pairs(text: str) -> str:
    """Say digits in pairs, as years and telephone numbers are read. An odd one comes first."""
    odd = len(text) % 2
    pairs = (_say_pair(text[i : i + 2]) for i in range(odd, len(text), 2))
    return " ".join([say_digits(text[:odd]), *pairs])


def say_integer(text: str) -> str:
    bare = text.replace(",", "")
    n = int(bare)
    grouped = bare != text
    if n > _LARGEST:
        return say_digits(bare)
    if len(bare) == 1:
        return say_digits(bare)
    whole = say_cardinal(n)
    hundreds = None
    if 1100 <= n < 10_000 and n // 100 % 10:
        rest = f" [and] {say_cardinal(n % 100)}" if n % 100 else ""
        hundreds = f"{say_cardinal(n // 100)} hundred{rest}"
    if grouped:
        return either(whole, hundreds)
    from_left = f"{_say_in_pairs(bare[:-1])} {say_digits(bare[-1])}" if len(bare) % 2 else None
    if bare[0] == "0":
        return either(_say_in_pairs(bare), from_left, whole if len(bare) <= 3 else None)
    if len(bare) == 4 and 1100 <= n < 2100 and n % 100 and not 2000 <= n < 2010:
        return either(_say_in_pairs(bare), whole, hundreds)
    hundreds_first = hundreds if n % 100 == 0 and n < 2000 else None
    return either(hundreds_first, whole, _say_in_pairs(bare), hundreds, from_left)


def say_number(text: str) -> str:
    """Say what `NUMBER` matches. 10.30 may be a time or a price, so its point may go unsaid."""
    whole, point, part = text.partition(".")
    if not point:
        return say_integer(whole)
    before = say_integer(whole) if whole.strip("0") else f"[{_ZERO}]"
    after = _say_pair(part) if len(part) == 2 else None
    return either(
        f"{before} point {either(say_digits(part), after)}",
        f"{before} {after}" if after and whole else None,
        before if whole.strip("0") and not part.strip("0") else None,
        f"{before} and a half" if whole.strip("0") and part.rstrip("0") == "5" else None,
    )


def say_fraction(top: int, bottom: int) -> str:
    names = {2: "half" if top == 1 else "halves", 4: "quarter" + "s" * (top != 1)}
    usual = say_ordinal(bottom) + "s" * (top != 1)
    count = "(one | a | an | )" if top == 1 else say_cardinal(top)
    return f"{count} {either(names.get(bottom), usual if bottom > 2 else None)}"


def say_time(hours: int, minutes: int) -> str:
    def say_hour(h: int) -> str:
        special = {0: "midnight", 12: "(noon | midday)"}.get(h % 24)
        return either(say_cardinal(h % 12 or 12), say_cardinal(h) if h > 12 else None, special)

    written = either(f"{f'[{_ZERO}] ' * (hours < 10)}{say_cardinal(hours)}", say_hour(hours))
    if not minutes:
        return f"{written} [o'clock | hundred [hours] | {_ZERO} {_ZERO}]"
    options = [f"{written} {say_digits(f'0{minutes}') if minutes < 10 else say_cardinal(minutes)}"]
    part = min(minutes, 60 - minutes)
    amount = either(
        {15: "[a] quarter", 30: "half"}.get(part),
        f"{say_cardinal(part)} [minute{'s' * (part > 1)}]",
    )
    if minutes <= 30:
        options.append(f"{amount} (past | after) {say_hour(hours)}")
    else:
        options.append(f"{amount} (to | till | of | before) {say_hour(hours + 1)}")
    return either(*options)


def say_date(month: int, day: int, year: str | None) -> str | None:
    if not (1 <= month <= 12 and 1 <= day <= 31):
        return None
    name = MONTHS[month - 1]
    nth = either(say_ordinal(day), say_cardinal(day))
    said = f"({name} [the] {nth} | [the] {nth} [of] {name})"
    if year and len(year) == 2:
        return (
            f"{said} {either(_say_pair(year), say_integer('19' + year), say_integer('20' + year))}"
        )
    return f"{said} {say_integer(year)}" if year else said


def say_money(amount: str, unit: str, cent: str | None) -> str:
    """Say an amount of money. `unit` and `cent` are patterns, and either may go unsaid."""
    whole, _, part = amount.partition(".")
    cents = int(part) if len(part) == 2 and cent else None
    if cents is None:
        return f"{either(say_number(amount), 'a' if amount == '1' else None)} ({unit} | )"
    small = f"{say_cardinal(cents)} ({cent} | )"
    if not whole.strip("0"):
        return either(small, f"{say_number(amount)} [{unit}]")
    large = f"{either(say_integer(whole), 'a' if whole == '1' else None)} ({unit} | )"
    return either(f"{large} (and | ) {small}" if cents else large, f"{say_number(amount)} [{unit}]")


def parse_roman(text: str) -> int | None:
    if not re.fullmatch("(?=.)m{0,3}(c[md]|d?c{0,3})(x[cl]|l?x{0,3})(i[xv]|v?i{0,3})", text):
        return None
    values = [_ROMAN[letter] for letter in text]
    return sum(-a if a < b else a for a, b in zip(values, [*values[1:], 0], strict=True))
