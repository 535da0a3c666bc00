"""How English reads a written token aloud: numerals, signs and abbreviations.

Each function gives a pattern, as `spoken_forms.py` describes. The search chooses among its forms.
"""

import re
import unicodedata
from collections.abc import Iterable

from segscore.lexicons.lexicon import Lexicon, Pronunciation, fold
from segscore.text import numbers
from segscore.text.numbers import INTEGER, MONTHS, NUMBER, SCALES, either


def _table(text: str) -> dict[str, str]:
    """`short long, short long, ...`"""
    return dict(item.split(None, 1) for item in text.split(","))


_MONTHS = {month[:3]: month for month in MONTHS if month != "may"} | {"sept": "september"}
_DAYS = _table(
    "mon monday, tue tuesday, tues tuesday, wed wednesday, thu thursday, thur thursday,"
    "thurs thursday, fri friday, sat saturday, sun sunday"
)
_ABBREVIATIONS = _table(
    "mr mister, mrs missus, ms miz, dr doctor | drive, st saint | street, mt mount, jr junior,"
    "sr senior | sister, prof professor, rev reverend, capt captain, col colonel, gen general,"
    "lt lieutenant, sgt sergeant, maj major, cmdr commander, gov governor, sen senator,"
    "rep representative, pres president, hon honorable, esq esquire, mme madame, mlle mademoiselle,"
    "messrs messieurs, ave avenue, rd road, blvd boulevard, ln lane, hwy highway, apt apartment,"
    "co company | county, corp corporation, inc incorporated, ltd limited, bros brothers,"
    "dept department, govt government, univ university, assn association, approx approximately,"
    "etc et cetera, vs versus, viz namely, cf compare, e.g for example, i.e that is,"
    "tel telephone, misc miscellaneous, ok okay, ft fort | feet | foot"
) | {short: month for short, month in _MONTHS.items() if short != "mar"}
_BEFORE_NUMBER = _table(
    "no number, nos numbers, p page, pp pages, vol volume, ch chapter, chap chapter, fig figure,"
    "sec section, art article, eq equation, ext extension, c circa, ca circa, op opus, rm room"
)
# A word that ends in + may take an s.
_UNITS = _table(
    "mm millimeter+, cm centimeter+, m meter+ | million | mile+, km kilometer+, in inches | inch,"
    "ft feet | foot, yd yard+, yds yards, mi mile+, mg milligram+, g gram+, kg kilogram+ | kilo+,"
    "oz ounce+, lb pound+, lbs pounds, ml milliliter+, l liter+, gal gallon+, tsp teaspoon+,"
    "tbsp tablespoon+, ms millisecond+, s second+, sec second+, secs seconds, min minute+,"
    "mins minutes, h hour+, hr hour+, hrs hours, yr year+, yrs years, mph miles (per | an) hour,"
    "kph kilometers (per | an) hour, kmh kilometers (per | an) hour, hz hertz, khz kilo hertz,"
    "mhz megahertz, ghz gigahertz, kb kilobyte+, mb megabyte+, gb gigabyte+ | gig+, tb terabyte+,"
    "v volt+, w watt+, kw kilowatt+, kwh kilowatt hour+, db decibel+, k thousand, bn billion,"
    "b billion, mn million, x times | by, p pence, c cent+ | celsius | centigrade, f fahrenheit,"
    "sq square, pct percent, usd [u s] dollar+, eur euro+, gbp pound+"
)
_CURRENCIES = {
    "$": ("dollar+ | buck+", "cent+"),
    "£": ("pound+ | quid", "pence | p"),
    "€": ("euro+", "cent+"),
    "¥": ("yen | yuan", None),
    "₹": ("rupee+", None),
    "¢": ("cent+", None),
}
_SIGNS = _table(
    "% percent | per cent, & and, @ at, # number | hash | pound | hashtag, + plus, = equals | is,"
    "× times | by, ÷ divided by, − minus, ° degree+, § section"
)
_JOINERS = _table(". (point | dot | ), - [dash | to | through], / [slash | over], _ [underscore]")
_RATES = ("h", "hr", "min", "s", "sec")
_HEADINGS = frozenset(["act", "book", "chapter", "part", "scene", "section", "volume", "war"])
_FUNCTION_WORDS = frozenset(
    "the of and that with was you it is have this for they which not his she".split()  # noqa: SIM905
)
# A lexicon that has one of these words for 14 is not English, whatever it has borrowed.
_OTHER_FOURTEENS = (
    "vierzehn", "quatorze", "catorce", "catorze", "quattordici", "veertien", "fjorton", "fjorten",
    "czternaście", "čtrnáct", "četrnaest", "neljätoista", "tizennégy", "paisprezece", "dört",
    "empat", "bốn", "четырнадцать", "十四",
)  # fmt: skip
_SCALE = rf"(k|m|mn|b|bn|{'|'.join(SCALES)})"
_MONEY = "".join(_CURRENCIES)
_VULGAR = "[¼-¾⅐-⅞]"
_RUN = re.compile(rf"{NUMBER}(?![.\d])(?:(?:st|nd|rd|th)\b)?|\d+|[^\W\d_]+(?:'[^\W\d_]+)?|.")
_LONGEST = 80

NUMERAL = re.compile(rf"[\d{''.join(_SIGNS)}$¢-¥₠-⃀²³¹℃℉№]|{_VULGAR}")

# Words that a lexicon may have, and that may yet stand for something else.
SHORT_FORMS = frozenset(
    {*_ABBREVIATIONS, *_MONTHS, *_DAYS, *_BEFORE_NUMBER, *_UNITS, *SCALES, "'s"}
    | {"i", "ii", "iii", "iv", "vi", "vii", "viii", "ix", "xi", "xii"}
)


def is_english(lexicon: Lexicon) -> bool:
    """Whether it names the digits in English, and is no other language's with loan words."""
    if sum(lexicon.find(word) is None for word in numbers.ONES[1:10]) > 1:
        return False
    foreign = len(lexicon.entries) - sum(map(str.isascii, lexicon.entries))
    return 10 * foreign < len(lexicon.entries) and not any(map(lexicon.find, _OTHER_FOURTEENS))


def reads_as_english(words: Iterable[str]) -> bool:
    """For a model without a lexicon: whether one word in twenty can only be English."""
    folded = [fold(word) for word in words]
    telling = _FUNCTION_WORDS.union(MONTHS[:3], MONTHS[4:7]) - {"is", "was", "for", "of"}
    found = sum(w in telling or bool(re.fullmatch(r"\d+(st|nd|rd|th)", w)) for w in folded)
    return found > 0 and 20 * found >= len(folded)


def possessive(lexicon: Lexicon, word: str) -> tuple[Pronunciation, ...]:
    """An unknown `dog's` is `dog` and `'s`, which CMUdict says as the letter S."""
    said = [" ".join(each.phones).replace("1", "") for each in lexicon.entries.get(word, ())]
    if word.lower() != "'s" or said != ["EH S"]:
        return ()
    endings = Lexicon({word: tuple(map(Pronunciation, [("S",), ("Z",), ("IH0", "Z")]))})
    return endings.restrict_to(lexicon.phones)[0].entries.get(word, ())


def as_neighbour(word: str) -> str:
    """All that matters about the word beside a token, so that few places differ."""
    if word[:1] in _CURRENCIES:
        return word[0] + "0"
    if word[:1].isdigit() or word[-1:].isdigit():
        return "0"
    return "may" if _is_month(word) else "part" if word.lower() in _HEADINGS else ""


def letters(word: str) -> str:
    """Letter by letter. A dictionary may list a letter's name as `a.`, apart from the word `a`."""
    return " ".join(f"{letter}." for letter in fold(word) if letter.isalpha())


def long_form(word: str, before: str = "", after: str = "") -> str | None:
    """What a word of letters may stand for, between neighbours as `as_neighbour` gives them."""
    short, follows, precedes = fold(word).rstrip("."), before.endswith("0"), after == "0"
    options = [
        _UNITS.get(short) if follows else None,
        f"(per | an | a) ({_UNITS[short]})" if follows and short in _RATES else None,  # 5km/h
        _BEFORE_NUMBER.get(short) if precedes else None,
        _MONTHS.get(short) if follows or precedes else None,
        _DAYS.get(short) if precedes or _is_month(after) else None,
        _ABBREVIATIONS.get(short),
    ]
    if short in SCALES and before[:1] in _CURRENCIES:
        options.append(f"{short} ({_CURRENCIES[before[0]][0]})")
    numeral = before in _HEADINGS or re.fullmatch("[ivx]{2,}", short) or len(short) > 3
    if numeral and (n := numbers.roman(short)):
        options += [numbers.cardinal(n), f"[the] {numbers.ordinal(n)}"]
    return _expand_plurals(either(*options)) if any(options) else None


def numeral(token: str, before: str = "", after: str = "") -> str | None:
    """A token with digits or signs. None if it has one that English has no word for."""
    text = re.sub(rf"(?<=\d)(?={_VULGAR})", "_", token.replace("–", "-").replace("№", "#"))
    text = fold(text).replace("⁄", "/")
    text = re.sub(r"\d", lambda found: str(unicodedata.digit(found[0])), text)
    if len(text) > _LONGEST or not (pattern := _whole(text) or _piecewise(text)):
        return None
    day = re.fullmatch(r"([0-3]?\d)(?:st|nd|rd|th)?", text)
    if day and 0 < int(day[1]) <= 31:
        nth = numbers.ordinal(int(day[1]))
        if _is_month(before):
            pattern = either(f"[the] {nth}", pattern)
        if _is_month(after):
            pattern = either(f"[the] {nth} [of]", pattern)
    if re.fullmatch(r"\d+/\d+", text) and before.isdigit():
        pattern = f"(and | ) {pattern}"
    if re.fullmatch(r"\d{3}", text) and before.isdigit():  # 10 000
        pattern = either(pattern, f"thousand [and] {pattern}" if int(text) else "thousand")
    return _expand_plurals(pattern)


def _is_month(word: str) -> bool:
    return (short := fold(word).rstrip(".")) in MONTHS or short in _MONTHS


def _expand_plurals(pattern: str) -> str:
    return re.sub(r"(\w+)\+", r"(\1s | \1)", pattern)


def _whole(text: str) -> str | None:
    """The forms that are read as one thing, and not piece by piece."""
    if re.fullmatch(NUMBER, text):
        return numbers.number(text)
    if found := re.fullmatch(r"([-−+])(.*\d.*)", text):
        sign = "(plus | )" if found[1] == "+" else "(minus | negative | )"
        return (rest := _whole(found[2]) or _piecewise(found[2])) and f"{sign} {rest}"
    if (found := re.fullmatch(rf"({INTEGER})(?:st|nd|rd|th)", text)) and len(text) < 17:
        return f"[the] {numbers.ordinal(int(found[1].replace(',', '')))}"
    if found := re.fullmatch(r"(\d)'(\d|1[01])", text):
        feet, inches = (numbers.cardinal(int(each)) for each in found.groups())
        return f"{feet} (foot | feet | ) {inches} [inches]"
    if found := re.fullmatch(r"(\d{1,4})'?s", text):
        return either(numbers.decade(found[1]), _piecewise(text))
    if found := re.fullmatch(rf"(?:us|[ac])?([{_MONEY}])({NUMBER}){_SCALE}?", text):
        return _money(*found.groups())
    if found := re.fullmatch(rf"({NUMBER}){_SCALE}?([{_MONEY}])", text):
        return _money(found[3], found[1], found[2])
    if found := re.fullmatch(r"(\d\d?)(?:([:.h])([0-5]\d))?(?:([ap])\.?m\.?)?", text):
        return _time(text, *found.groups())
    if found := re.fullmatch(r"(\d\d?):([0-5]\d):([0-5]\d)", text):
        h, m, s = map(int, found.groups())
        seconds = f"[and] {numbers.cardinal(s)} [second+]"
        duration = f"{numbers.cardinal(h)} hour+ {numbers.cardinal(m)} minute+ {seconds}"
        return either(f"{numbers.clock(h % 24, m)} [{seconds}]", duration, _piecewise(text))
    if found := re.fullmatch(r"(\d\d?)([/.-])(\d\d?)\2(\d{4}|\d\d)", text):
        a, b, year = int(found[1]), int(found[3]), found[4]
        return either(numbers.date(a, b, year), numbers.date(b, a, year), _piecewise(text))
    if found := re.fullmatch(r"(\d{4})([/.-])(\d\d?)\2(\d\d?)", text):
        return either(numbers.date(int(found[3]), int(found[4]), found[1]), _piecewise(text))
    if found := re.fullmatch(r"(?:(\d{1,6})[_-])?(\d{1,3})/(\d{1,3})", text):
        a, b = int(found[2]), int(found[3])
        part = numbers.fraction(a, b) if 0 < a < b else None
        if found[1]:
            return part and f"{numbers.integer(found[1])} and {part}"
        out_of = f"{numbers.cardinal(a)} [out] of {numbers.cardinal(b)}"
        dates = numbers.date(a, b, None), numbers.date(b, a, None)
        return either(part, _piecewise(text), out_of, *dates)
    if found := re.fullmatch(r"([^-]*\d[^-]*)-([^-]*\d[^-]*)", text):
        first, last = (_whole(each) or _piecewise(each) for each in found.groups())
        if first and last:
            unit = _CURRENCIES.get(text[0], ("",))[0]
            return f"{first} (to | | through | dash | and) {last} [{unit}]"
    return None


def _money(sign: str, amount: str, scale: str | None) -> str:
    unit, cent = _CURRENCIES[sign]
    if not scale:
        return numbers.money(amount, unit, cent)
    name = next((each for each in SCALES if each[0] == scale[0] and each != "thousand"), None)
    name = scale if scale in SCALES else name or "thousand | k. | grand"
    return f"{numbers.number(amount)} ({name}) ({unit} | )"


def _time(text: str, hours: str, mark: str | None, minutes: str | None, half: str | None) -> str:
    h, m = int(hours), int(minutes or 0)
    if h > 24:
        return _piecewise(text) or ""
    said = numbers.clock(h, m)
    if half:
        when = "in the morning" if half == "a" else "in the (afternoon | evening) | at night"
        return f"{said} ({half}. m. | | {when})"
    duration = f"{numbers.cardinal(h)} (minute+ | hour+) [and] {numbers.cardinal(m)} [second+]"
    return either(said, _piecewise(text), duration if mark == ":" else None)


def _piecewise(text: str) -> str | None:
    """Runs of digits, runs of letters and signs, each read in turn: B52, 5kg, R&D, a@b.org."""
    pieces, said = _RUN.findall(text), []
    for i, piece in enumerate(pieces):
        after_number = i > 0 and pieces[i - 1][-1].isdigit()
        if piece[-1].isdigit():
            if piece[0] == "." and i:
                said.append(_JOINERS["."])
            said.append(numbers.number(piece.lstrip(".") if i else piece))
        elif piece[0].isdigit():
            said.append((len(piece) < 17 and _whole(piece)) or "")
        elif piece in "cf" and i and pieces[i - 1] == "°":
            said.append(
                f"({'celsius | centigrade' if piece == 'c' else 'fahrenheit'} | | {piece}.)"
            )
        elif piece[0].isalpha():
            name = letters(piece) if len(piece) <= 3 else None
            word = piece if len(piece) > 1 and (not name or re.search("[aeiouy]", piece)) else None
            said.append(either(_UNITS.get(piece) if after_number else None, word, name))
        elif piece in _CURRENCIES:
            said.append(f"({_CURRENCIES[piece][0]})")
        elif piece in _SIGNS:
            said.append(f"({_SIGNS[piece]})")
        elif piece in _JOINERS or piece in ":,'":
            said.append(_JOINERS.get(piece, "[to]" if piece == ":" else ""))
        else:
            return None
    return " ".join(said)
