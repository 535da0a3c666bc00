"""How English reads a written token aloud: numerals, signs and abbreviations.

Each function gives a pattern, as `spoken_forms.py` describes. The search chooses among its forms.
"""

import re
import unicodedata
from collections.abc import Iterable

from segscore.lexicons.lexicon import Lexicon, Pronunciation, fold
from segscore.text import numbers
from segscore.text.numbers import INTEGER, MONTHS, NUMBER, SCALES, either


def _parse_table(text: str) -> dict[str, str]:
    """Parse `short long, short long, ...`."""
    return dict(item.split(None, 1) for item in text.split(","))


_MONTHS = {month[:3]: month for month in MONTHS if month != "may"} | {"sept": "september"}
_DAYS = _parse_table(
    "mon monday, tue tuesday, tues tuesday, wed wednesday, thu thursday, thur thursday,"
    "thurs thursday, fri friday, sat saturday, sun sunday"
)
_ABBREVIATIONS = _parse_table(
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
_BEFORE_NUMBER = _parse_table(
    "no number, nos numbers, p page, pp pages, vol volume, ch chapter, chap chapter, fig figure,"
    "sec section, art article, eq equation, ext extension, c circa, ca circa, op opus, rm room"
)
# A word that ends in + may take an s.
_UNITS = _parse_table(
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
_SIGNS = _parse_table(
    "% percent | per cent, & and, @ at, # number | hash | pound | hashtag, + plus, = equals | is,"
    "× times | by, ÷ divided by, − minus, ° degree+, § section"
)
_JOINERS = _parse_table(
    ". (point | dot | ), - [dash | to | through], / [slash | over | forward slash], _ [underscore]"
)
_RATES = ("h", "hr", "min", "s", "sec")
_HEADINGS = frozenset(["act", "book", "chapter", "part", "scene", "section", "volume", "war"])
_FUNCTION_WORDS = frozenset(
    "the of and that with was you it is have this for they which not his she".split()  # noqa: SIM905
)
# A lexicon that has one of these words for 14 is not English, whatever it has borrowed.
_OTHER_FOURTEENS = """
    vierzehn quatorze catorce catorze quattordici veertien fjorton fjorten czternaście čtrnáct
    četrnaest neljätoista tizennégy paisprezece dört empat bốn четырнадцать 十四
"""
_SCALE = rf"(k|m|mn|b|bn|{'|'.join(SCALES)})"
_MONEY = "".join(_CURRENCIES)
_VULGAR = "[¼-¾⅐-⅞]"
_RUN = re.compile(rf"{NUMBER}(?![.\d])(?:(?:st|nd|rd|th)\b)?|\d+|[^\W\d_]+(?:'[^\W\d_]+)?|.")
_LONGEST = 80

# Without www or http, only a common last name shows that a stop is not the end of a sentence.
_DOMAINS = "com|org|net|edu|gov|info|io|ai|co|uk|de|fr|eu|ca|au|cn|jp|tv"
_HOST = r"[A-Za-z0-9-]{1,63}+\."
ADDRESS = (
    rf"(?:(?:https?://|(?i:www)\.)(?:{_HOST}){{1,8}}[A-Za-z]{{2,20}}+|(?:{_HOST}){{1,8}}(?:{_DOMAINS}))"
    r"(?:/[!-~]{0,500}[A-Za-z0-9])?"
)
NUMERAL = re.compile(rf"[\d{''.join(_SIGNS)}$¢-¥₠-⃀²³¹℃℉№]|{_VULGAR}|^{ADDRESS}$")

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
    is_other = any(map(lexicon.find, _OTHER_FOURTEENS.split()))
    return 10 * foreign < len(lexicon.entries) and not is_other


def reads_as_english(words: Iterable[str]) -> bool:
    """For a model without a lexicon: whether one word in twenty can only be English."""
    folded = [fold(word) for word in words]
    telling = _FUNCTION_WORDS.union(MONTHS[:3], MONTHS[4:7]) - {"is", "was", "for", "of"}
    found = sum(w in telling or bool(re.fullmatch(r"\d+(st|nd|rd|th)", w)) for w in folded)
    return found > 0 and 20 * found >= len(folded)


def say_possessive(lexicon: Lexicon, word: str) -> tuple[Pronunciation, ...]:
    """Say the `'s` of an unknown `dog's` as an ending, where CMUdict has the letter S."""
    said = [" ".join(each.phones).replace("1", "") for each in lexicon.entries.get(word, ())]
    if word.lower() != "'s" or said != ["EH S"]:
        return ()
    endings = Lexicon({word: tuple(map(Pronunciation, [("S",), ("Z",), ("IH0", "Z")]))})
    return endings.restrict_to(lexicon.phones)[0].entries.get(word, ())


def classify_neighbour(word: str) -> str:
    """Reduce a token's neighbour to what matters about it, so that few places differ."""
    if word[:1] in _CURRENCIES:
        return word[0] + "0"
    if word[:1].isdigit() or word[-1:].isdigit():
        return "0"
    return "may" if _is_month(word) else "part" if word.lower() in _HEADINGS else ""


def is_abbreviation(word: str, following: str) -> bool:
    """Whether a written word ends in an abbreviation's stop, given the word that follows it."""
    found = re.search(r"(?<![\w'’])((?:[^\W\d_]{1,8}\.){1,6})$", word[-24:])
    if not found:
        return False
    short = found[1][:-1]
    if following[:1].isdigit() and short.lower() in _BEFORE_NUMBER:
        return True
    is_initials = re.fullmatch(r"(?:\w\.)+\w|[A-HJ-Z]", short)
    return bool(is_initials) or short.lower() in _ABBREVIATIONS.keys() - {"ok"}


def say_letters(word: str) -> str:
    """Say a word letter by letter. A lexicon may list the letter as `a.`, apart from `a`."""
    return " ".join(f"{letter}." for letter in fold(word) if letter.isalpha())


def say_abbreviation(word: str, before: str = "", after: str = "") -> str | None:
    """Say what a word may be short for. `classify_neighbour` gives the neighbours."""
    short = fold(word).rstrip(".")
    follows = before.endswith("0")
    precedes = after == "0"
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
    if numeral and (n := numbers.parse_roman(short)):
        options += [numbers.say_cardinal(n), f"[the] {numbers.say_ordinal(n)}"]
    return _expand_plurals(either(*options)) if any(options) else None


def say_numeral(token: str, before: str = "", after: str = "") -> str | None:
    """Say a token with digits or signs. If English has no word for one of them, give None."""
    text = re.sub(rf"(?<=\d)(?={_VULGAR})", "_", token.replace("–", "-").replace("№", "#"))
    text = fold(text).replace("⁄", "/")
    text = re.sub(r"\d", lambda found: str(unicodedata.digit(found[0])), text)
    if len(text) > _LONGEST or not (pattern := _say_whole(text) or _say_piecewise(text)):
        return None
    day = re.fullmatch(r"([0-3]?\d)(?:st|nd|rd|th)?", text)
    if day and 0 < int(day[1]) <= 31:
        nth = numbers.say_ordinal(int(day[1]))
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


def _say_whole(text: str) -> str | None:
    """Say the forms that are read as one thing, such as dates, and not piece by piece."""
    if found := re.fullmatch(r"(https?)://(.+)", text):
        rest = _say_piecewise(found[2])
        return rest and f"[{say_letters(found[1])} [colon] {_JOINERS['/']} {_JOINERS['/']}] {rest}"
    if re.fullmatch(NUMBER, text):
        return numbers.say_number(text)
    if found := re.fullmatch(r"([-−+])(.*\d.*)", text):
        sign = "(plus | )" if found[1] == "+" else "(minus | negative | )"
        rest = _say_whole(found[2]) or _say_piecewise(found[2])
        return rest and f"{sign} {rest}"
    if (found := re.fullmatch(rf"({INTEGER})(?:st|nd|rd|th)", text)) and len(text) < 17:
        return f"[the] {numbers.say_ordinal(int(found[1].replace(',', '')))}"
    if found := re.fullmatch(r"(\d)'(\d|1[01])", text):
        feet, inches = (numbers.say_cardinal(int(each)) for each in found.groups())
        return f"{feet} (foot | feet | ) {inches} [inches]"
    if found := re.fullmatch(r"(\d{1,4})'?s", text):
        return either(numbers.say_decade(found[1]), _say_piecewise(text))
    if found := re.fullmatch(rf"(?:us|[ac])?([{_MONEY}])({NUMBER}){_SCALE}?", text):
        return _say_money(*found.groups())
    if found := re.fullmatch(rf"({NUMBER}){_SCALE}?([{_MONEY}])", text):
        return _say_money(found[3], found[1], found[2])
    if found := re.fullmatch(r"(\d\d?)(?:([:.h])([0-5]\d))?(?:([ap])\.?m\.?)?", text):
        return _say_time(text, *found.groups())
    if found := re.fullmatch(r"(\d\d?):([0-5]\d):([0-5]\d)", text):
        h, m, s = map(int, found.groups())
        seconds = f"[and] {numbers.say_cardinal(s)} [second+]"
        duration = f"{numbers.say_cardinal(h)} hour+ {numbers.say_cardinal(m)} minute+ {seconds}"
        return either(f"{numbers.say_time(h % 24, m)} [{seconds}]", duration, _say_piecewise(text))
    if found := re.fullmatch(r"(\d\d?)([/.-])(\d\d?)\2(\d{4}|\d\d)", text):
        a = int(found[1])
        b = int(found[3])
        year = found[4]
        return either(
            numbers.say_date(a, b, year), numbers.say_date(b, a, year), _say_piecewise(text)
        )
    if found := re.fullmatch(r"(\d{4})([/.-])(\d\d?)\2(\d\d?)", text):
        return either(
            numbers.say_date(int(found[3]), int(found[4]), found[1]), _say_piecewise(text)
        )
    if found := re.fullmatch(r"(?:(\d{1,6})[_-])?(\d{1,3})/(\d{1,3})", text):
        a, b = int(found[2]), int(found[3])
        part = numbers.say_fraction(a, b) if 0 < a < b else None
        if found[1]:
            return part and f"{numbers.say_integer(found[1])} and {part}"
        out_of = f"{numbers.say_cardinal(a)} [out] of {numbers.say_cardinal(b)}"
        dates = numbers.say_date(a, b, None), numbers.say_date(b, a, None)
        return either(part, _say_piecewise(text), out_of, *dates)
    if found := re.fullmatch(r"([^-]*\d[^-]*)-([^-]*\d[^-]*)", text):
        first, last = (_say_whole(each) or _say_piecewise(each) for each in found.groups())
        if first and last:
            unit = _CURRENCIES.get(text[0], ("",))[0]
            return f"{first} (to | | through | dash | and) {last} [{unit}]"
    return None


def _say_money(sign: str, amount: str, scale: str | None) -> str:
    unit, cent = _CURRENCIES[sign]
    if not scale:
        return numbers.say_money(amount, unit, cent)
    name = next((each for each in SCALES if each[0] == scale[0] and each != "thousand"), None)
    name = scale if scale in SCALES else name or "thousand | k. | grand"
    return f"{numbers.say_number(amount)} ({name}) ({unit} | )"


def _say_time(
    text: str, hours: str, mark: str | None, minutes: str | None, half: str | None
) -> str:
    h, m = int(hours), int(minutes or 0)
    if h > 24:
        return _say_piecewise(text) or ""
    said = numbers.say_time(h, m)
    if half:
        when = "in the morning" if half == "a" else "in the (afternoon | evening) | at night"
        return f"{said} ({half}. m. | | {when})"
    duration = (
        f"{numbers.say_cardinal(h)} (minute+ | hour+) [and] {numbers.say_cardinal(m)} [second+]"
    )
    return either(said, _say_piecewise(text), duration if mark == ":" else None)


def _say_piecewise(text: str) -> str | None:
    """Say runs of digits, runs of letters and signs in turn: B52, 5kg, R&D, a@b.org."""
    pieces = _RUN.findall(text)
    said = []
    for i, piece in enumerate(pieces):
        after_number = i > 0 and pieces[i - 1][-1].isdigit()
        if piece[-1].isdigit():
            if piece[0] == "." and i:
                said.append(_JOINERS["."])
            said.append(numbers.say_number(piece.lstrip(".") if i else piece))
        elif piece[0].isdigit():
            said.append((len(piece) < 17 and _say_whole(piece)) or "")
        elif piece in "cf" and i and pieces[i - 1] == "°":
            said.append(
                f"({'celsius | centigrade' if piece == 'c' else 'fahrenheit'} | | {piece}.)"
            )
        elif piece[0].isalpha():
            name = say_letters(piece) if len(piece) <= 3 else None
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
