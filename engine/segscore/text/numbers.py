"""English numbers, times, dates and money, as patterns of their spoken forms."""

import re
from collections.abc import Callable

ONES = (
    "zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten", "eleven",
    "twelve", "thirteen", "fourteen", "fifteen", "sixteen", "seventeen", "eighteen", "nineteen",
)  # fmt: skip
TENS = ("twenty", "thirty", "forty", "fifty", "sixty", "seventy", "eighty", "ninety")
SCALES = ("thousand", "million", "billion", "trillion")
MONTHS = (
    "january", "february", "march", "april", "may", "june", "july", "august", "september",
    "october", "november", "december",
)  # fmt: skip
_ORDINALS = {
    "one": "first", "two": "second", "three": "third", "five": "fifth", "eight": "eighth",
    "nine": "ninth", "twelve": "twelfth",
}  # fmt: skip
_ROMAN = {"i": 1, "v": 5, "x": 10, "l": 50, "c": 100, "d": 500, "m": 1000}
_ZERO = "(zero | oh | nought)"
_LARGEST = 10**15 - 1

INTEGER = r"(?:\d{1,3}(?:,\d{2,3})*,\d{3}|\d+)"
NUMBER = rf"(?:{INTEGER}(?:\.\d+)?|\.\d+)"


def either(*options: str | None) -> str:
    return f"({' | '.join(dict.fromkeys(filter(None, options)))})"


def cardinal(n: int, leading: bool = True) -> str:
    """It ends in a plain word, which `ordinal` and `plural` change."""
    if n < 20:
        return ONES[n]
    if n < 100:
        return TENS[n // 10 - 2] + (f" {ONES[n % 10]}" if n % 10 else "")
    power = (len(str(n)) - 1) // 3
    count, rest = divmod(n, 1000**power if power else 100)
    head = "(one | a | )" if count == 1 and leading else cardinal(count, leading)
    tail = f" {'[and] ' * (rest < 100)}{cardinal(rest, False)}" if rest else ""
    return f"{head} {SCALES[power - 1] if power else 'hundred'}{tail}"


def ordinal(n: int) -> str:
    return _inflect(
        cardinal(n), lambda word: _ORDINALS.get(word) or re.sub("y$", "ie", word) + "th"
    )


def plural(pattern: str) -> str:
    return _inflect(pattern, lambda word: re.sub("x$", "xe", re.sub("y$", "ie", word)) + "s")


def decade(text: str) -> str:
    """1960s, 60s, 1900s and 2000s, given without the s."""
    n = int(text)
    if len(text) == 4 and n % 1000 >= 10:
        late = cardinal(n % 100) if n % 100 else "hundred"
        return plural(f"{cardinal(n // 100)} {late}")
    return plural(cardinal(n))


def _inflect(pattern: str, change: Callable[[str], str]) -> str:
    head, space, last = pattern.rpartition(" ")
    return head + space + change(last)


def digits(text: str) -> str:
    return " ".join(_ZERO if digit == "0" else ONES[int(digit)] for digit in text)


def _pair(text: str) -> str:
    """Two digits within a longer number."""
    if text[0] == "0":
        return either(digits(text), "hundred" if text == "00" else None, _say_double(text))
    return either(cardinal(int(text)), digits(text), _say_double(text))


def _say_double(text: str) -> str | None:
    return f"double {digits(text[0])}" if text[0] == text[1] else None


def _in_pairs(text: str) -> str:
    """As years, rooms and telephone numbers are read: any odd digit is the first."""
    odd = len(text) % 2
    pairs = (_pair(text[i : i + 2]) for i in range(odd, len(text), 2))
    return " ".join([digits(text[:odd]), *pairs])


def integer(text: str) -> str:
    bare = text.replace(",", "")
    n, grouped = int(bare), bare != text
    if n > _LARGEST:
        return digits(bare)
    if len(bare) == 1:
        return digits(bare)
    whole = cardinal(n)
    hundreds = None
    if 1100 <= n < 10_000 and n // 100 % 10:
        rest = f" [and] {cardinal(n % 100)}" if n % 100 else ""
        hundreds = f"{cardinal(n // 100)} hundred{rest}"
    if grouped:
        return either(whole, hundreds)
    from_left = f"{_in_pairs(bare[:-1])} {digits(bare[-1])}" if len(bare) % 2 else None
    if bare[0] == "0":
        return either(_in_pairs(bare), from_left, whole if len(bare) <= 3 else None)
    if len(bare) == 4 and 1100 <= n < 2100 and n % 100 and not 2000 <= n < 2010:
        return either(_in_pairs(bare), whole, hundreds)
    hundreds_first = hundreds if n % 100 == 0 and n < 2000 else None
    return either(hundreds_first, whole, _in_pairs(bare), hundreds, from_left)


def number(text: str) -> str:
    """What `NUMBER` matches. 10.30 may be a time or a price, so its point may go unsaid."""
    whole, point, part = text.partition(".")
    if not point:
        return integer(whole)
    before = integer(whole) if whole.strip("0") else f"[{_ZERO}]"
    after = _pair(part) if len(part) == 2 else None
    return either(
        f"{before} point {either(digits(part), after)}",
        f"{before} {after}" if after and whole else None,
        before if whole.strip("0") and not part.strip("0") else None,
        f"{before} and a half" if whole.strip("0") and part.rstrip("0") == "5" else None,
    )


def fraction(top: int, bottom: int) -> str:
    names = {2: "half" if top == 1 else "halves", 4: "quarter" + "s" * (top != 1)}
    usual = ordinal(bottom) + "s" * (top != 1)
    count = "(one | a | an | )" if top == 1 else cardinal(top)
    return f"{count} {either(names.get(bottom), usual if bottom > 2 else None)}"


def clock(hours: int, minutes: int) -> str:
    def hour(h: int) -> str:
        special = {0: "midnight", 12: "(noon | midday)"}.get(h % 24)
        return either(cardinal(h % 12 or 12), cardinal(h) if h > 12 else None, special)

    written = either(f"{f'[{_ZERO}] ' * (hours < 10)}{cardinal(hours)}", hour(hours))
    if not minutes:
        return f"{written} [o'clock | hundred [hours] | {_ZERO} {_ZERO}]"
    options = [f"{written} {digits(f'0{minutes}') if minutes < 10 else cardinal(minutes)}"]
    part = min(minutes, 60 - minutes)
    amount = either(
        {15: "[a] quarter", 30: "half"}.get(part), f"{cardinal(part)} [minute{'s' * (part > 1)}]"
    )
    if minutes <= 30:
        options.append(f"{amount} (past | after) {hour(hours)}")
    else:
        options.append(f"{amount} (to | till | of | before) {hour(hours + 1)}")
    return either(*options)


def date(month: int, day: int, year: str | None) -> str | None:
    if not (1 <= month <= 12 and 1 <= day <= 31):
        return None
    name, nth = MONTHS[month - 1], either(ordinal(day), cardinal(day))
    said = f"({name} [the] {nth} | [the] {nth} [of] {name})"
    if year and len(year) == 2:
        return f"{said} {either(_pair(year), integer('19' + year), integer('20' + year))}"
    return f"{said} {integer(year)}" if year else said


def money(amount: str, unit: str, cent: str | None) -> str:
    """`unit` and `cent` are patterns. The unit may go unsaid, or come after "million"."""
    whole, _, part = amount.partition(".")
    cents = int(part) if len(part) == 2 and cent else None
    if cents is None:
        return f"{either(number(amount), 'a' if amount == '1' else None)} ({unit} | )"
    small = f"{cardinal(cents)} ({cent} | )"
    if not whole.strip("0"):
        return either(small, f"{number(amount)} [{unit}]")
    large = f"{either(integer(whole), 'a' if whole == '1' else None)} ({unit} | )"
    return either(f"{large} (and | ) {small}" if cents else large, f"{number(amount)} [{unit}]")


def roman(text: str) -> int | None:
    if not re.fullmatch("(?=.)m{0,3}(c[md]|d?c{0,3})(x[cl]|l?x{0,3})(i[xv]|v?i{0,3})", text):
        return None
    values = [_ROMAN[letter] for letter in text]
    return sum(-a if a < b else a for a, b in zip(values, [*values[1:], 0], strict=True))
