"""One phone set in another's symbols: IPA of any convention, and ARPAbet.

Both sides are put into plain IPA, without length, stress or tone. A phone that the model lacks then
loses its diacritics, and failing that becomes the nearest that the model has.
"""

import functools
import logging
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence

from segscore.lexicons.lexicon import Lexicon, Pronunciation
from segscore.text.spoken_forms import drop_repeated_phones

Phones = tuple[str, ...]


def _parse_table(text: str) -> dict[str, list[str]]:
    return {key: values for key, *values in map(str.split, text.split(","))}


# The 39 of CMUdict, and then those that TIMIT adds.
_ARPABET = _parse_table(
    "AA ɑ, AE æ, AH ʌ, AO ɔ, AW aʊ, AY aɪ, B b, CH tʃ, D d, DH ð, EH ɛ, ER ɝ, EY eɪ, F f, G ɡ,"
    "HH h, IH ɪ, IY i, JH dʒ, K k, L l, M m, N n, NG ŋ, OW oʊ, OY ɔɪ, P p, R ɹ, S s, SH ʃ, T t,"
    "TH θ, UH ʊ, UW u, V v, W w, Y j, Z z, ZH ʒ, AX ə, AXR ɚ, IX ɨ, UX ʉ, DX ɾ, NX ɾ̃, HV ɦ,"
    "EL l̩, EM m̩, EN n̩, ENG ŋ̩, WH ʍ, AX-H ə"
)
_SPELLINGS = _parse_table(
    "g ɡ, ʧ tʃ, ʤ dʒ, ʦ ts, ʣ dz, ej eɪ, aj aɪ, aw aʊ, ow oʊ, ɔj ɔɪ, oj ɔɪ, oɪ ɔɪ, əw əʊ, ɜ˞ ɝ,"
    "ə˞ ɚ, ε ɛ, ɩ ɪ, ɷ ʊ, ǝ ə, ai aɪ, au aʊ, ei eɪ, ou oʊ, ɔi ɔɪ"
)
_DOUBLE = ("tʃ", "dʒ", "eɪ", "aɪ", "aʊ", "oʊ", "ɔɪ", "əʊ")  # one phone, however they are written
# What may stand for a phone, nearest first. A + joins a series, and 0 is nothing.
_ENGLISH = _parse_table(
    "ə ʌ ɐ, ʌ ɐ ə, ɐ ʌ ə, ɚ ɝ ə+ɹ, ɝ ɚ ɜ, ɜ ɝ ɚ ə, ɑ a ɒ, ɒ ɑ ɔ, ɔ ɒ o ɑ, a ɑ æ, æ a ɛ, e eɪ ɛ,"
    "o oʊ ɔ, əʊ oʊ o, oʊ əʊ o, eɪ e, aɪ a+ɪ, aʊ a+ʊ, ɔɪ ɔ+ɪ, ɛ e, ɪ i, ʊ u, ɨ ɪ, ᵻ ɪ, ᵿ ʊ, ʉ u,"
    "u ʉ, ɹ r ɻ ɾ, r ɹ ɾ, ɻ ɹ, ɾ t d, ɾ̃ n, ɫ l, l ɫ, ʎ l, ɲ n, ɱ m, c k, ɟ ɡ, ç h, ɦ h, ʍ w,"
    "ʔ t 0, tʃ t+ʃ, dʒ d+ʒ, l̩ ə+l, ɫ̩ l̩, m̩ ə+m, n̩ ə+n, ŋ̩ ə+ŋ, ɹ̩ ɝ, r̩ ɝ"
)
_FOREIGN = _parse_table(
    "y u i, ʏ ʊ, ø ɝ e, œ ɝ ɛ, ɶ a, ɯ u, ɤ ʌ, ɘ ə, ɵ ʊ, ɞ ɜ, x h k, χ x, ħ h, ɣ ɡ, ʁ ɹ, ʀ ɹ, β v b,"
    "ɸ f, ʋ v w, ɥ w, ɰ w, ʝ j, ɕ ʃ, ʑ ʒ, ʂ ʃ, ʐ ʒ, ʈ t, ɖ d, ɳ n, ɭ l, ɽ ɾ, ɺ ɾ, ɴ ŋ, q k, ɢ ɡ,"
    "ɬ l, ɮ l, ɓ b, ɗ d, ɠ ɡ, ʕ ʔ"
)
_SYLLABIC = "\u0329"
_SILENT = re.compile(
    "[ˈˌːˑ:'ʼ.‿|‖/\\[\\]()˥-˩↗↘\u0361\u035c\u032f\u200d\u0300-\u0302\u0304\u030c\\d]"
)
_MARKS = "ʰ-ʸˀˠ-ˤ˞ⁿ\u0300-\u036f"
_SEGMENT = re.compile(rf"(?:{'|'.join(_DOUBLE)}|.)[{_MARKS}]*")
_IPA_LETTER = re.compile("[ɐ-ʯæðŋθçøœːˈ]")


_log = logging.getLogger(__name__)


class PhoneMap:
    """Converts sounds into a model's `phones`, if those are ARPAbet or IPA."""

    def __init__(self, phones: Collection[str]) -> None:
        self.arpabet = is_arpabet(phones)
        self.foreign: dict[str, Phones] = {}  # the sounds that were only approximated
        self._own: dict[str, str] = {}
        ranked = sorted(phones, key=lambda phone: (not phone.endswith("1"), len(phone), phone))
        for phone in ranked if self.arpabet or is_ipa(phones) else ():
            self._own.setdefault(
                _convert_arpabet(phone) if self.arpabet else _simplify_ipa(phone), phone
            )
        # A model may have a sound only with a diacritic, as in MFA's English, which has no bare u.
        for sound, phone in list(self._own.items()):
            if _SYLLABIC not in sound:
                self._own.setdefault(re.sub(f"[{_MARKS}]", "", sound), phone)

    def __call__(self, sound: str) -> Phones | None:
        """Convert IPA, with or without spaces. If any of it has no counterpart, give None."""
        if (plain := _simplify_ipa(sound)) in self._own:
            return (self._own[plain],)
        parts = [self._find_nearest(segment) for segment in _SEGMENT.findall(plain)]
        if not self._own or None in parts:
            return None
        return tuple(phone for part in parts for phone in part or ())

    def symbol(self, phone: str) -> Phones | None:
        """Convert a phone of ARPAbet."""
        return self(sound) if (sound := _convert_arpabet(phone)) else None

    def _find_nearest(self, sound: str, tried: frozenset[str] = frozenset()) -> Phones | None:
        if sound in self._own or sound == "0":
            return (self._own[sound],) if sound != "0" else ()
        bare = re.sub(f"[{_MARKS}]", "", sound)
        options = _ENGLISH.get(sound) or _FOREIGN.get(sound) or []
        if not options and bare != sound:
            syllabic = [bare + _SYLLABIC] if _SYLLABIC in sound else []
            options = [*syllabic, bare + "+ɹ" * ("˞" in sound)]
        # Any that the model has comes before a stand-in for a stand-in.
        for option in sorted(options, key=lambda option: option not in self._own):
            if option not in tried and option != sound:
                parts = [self._find_nearest(part, tried | {sound}) for part in option.split("+")]
                if None not in parts:
                    found = tuple(phone for part in parts for phone in part or ())
                    if sound in _FOREIGN:
                        self.foreign[sound] = found
                    return found
        return None


def is_arpabet(phones: Collection[str]) -> bool:
    """Whether nearly all are ARPAbet's, with some vowel that no other set writes so."""
    known = [phone for phone in phones if _convert_arpabet(phone)]
    vowel = any(phone[0].upper() in "AEIOU" and phone[:2].lower() != "en" for phone in known)
    return vowel and len(known) >= 0.8 * len(phones)


def is_ipa(phones: Iterable[str]) -> bool:
    return any(map(_IPA_LETTER.search, phones))


def convert_phones(lexicon: Lexicon, phones: Collection[str]) -> Lexicon:
    """Convert a lexicon to a model's `phones`, between ARPAbet and IPA or two kinds of IPA.

    Any other lexicon is given back as it is, and so is a phone that has no counterpart.
    """
    mapping = PhoneMap(phones)
    own = lexicon.phones
    # A few short words may need no letter that only IPA has.
    bare = mapping.arpabet and not is_arpabet(own) and all(map(_is_one_sound, own))
    ipa = is_ipa(own) or (bare and not all(_convert_arpabet(phone) for phone in own))
    from_ipa = ipa and (mapping.arpabet or is_ipa(phones))
    from_arpabet = is_ipa(phones) and is_arpabet(own)
    if not (from_ipa or from_arpabet):
        return lexicon
    # Beside eɪ, a bare e is the vowel of "dress", as British dictionaries write it.
    joined = "".join(own)
    british = mapping.arpabet and "ɛ" not in joined and "eɪ" in joined
    # Where every letter stands apart, t ʃ is one phone. Otherwise it is two, as in "nutshell".
    apart = ipa and not any(_simplify_ipa(phone) in _DOUBLE for phone in own)

    @functools.cache
    def convert_phone(phone: str) -> Phones:
        if phone in phones and not mapping.arpabet:
            return (phone,)
        sound = re.sub("e(?![ɪːj])", "ɛ", phone) if british else phone
        found = mapping(sound) if ipa and not phone.isupper() else mapping.symbol(phone)
        return (phone,) if found is None or phone.lower() in ("spn", "sil") else found

    def convert_variant(word: str, given: Pronunciation) -> Pronunciation:
        parts = list(_join_pairs(given.phones) if apart else given.phones)
        if mapping.arpabet and "ɾ" in "".join(given.phones):  # a flap is the letter that it spells
            letter = next((letter for letter in "tdr" if letter in word.lower()), "t")
            parts = [re.sub("ɾ(?!\u0303)", letter, part) for part in parts]
        return Pronunciation(sum(map(convert_phone, parts), ()) or given.phones, given.weight)

    entries = {
        w: drop_repeated_phones(convert_variant(w, way) for way in ways)
        for w, ways in lexicon.entries.items()
    }
    if mapping.foreign:
        pairs = (f"{sound} as {' '.join(own)}" for sound, own in sorted(mapping.foreign.items()))
        _log.warning("the model lacks some of the lexicon's sounds, and says %s", ", ".join(pairs))
    return Lexicon(entries)


def _join_pairs(phones: Sequence[str]) -> Iterator[str]:
    at = 0
    while at < len(phones):
        pair = "".join(phones[at : at + 2])
        joined = at + 1 < len(phones) and _SILENT.sub("", pair) in _DOUBLE
        yield pair if joined else phones[at]
        at += 1 + joined


def _is_one_sound(phone: str) -> bool:
    return phone.islower() and len(_SEGMENT.findall(_simplify_ipa(phone))) == 1


@functools.lru_cache(4096)
def _convert_arpabet(phone: str) -> str:
    """Give a phone's IPA, or nothing if it is not ARPAbet. AH0 and ER0 are schwas."""
    name = phone.upper()
    return {"AH0": "ə", "ER0": "ɚ"}.get(name) or "".join(_ARPABET.get(name.rstrip("012"), ()))


def _simplify_ipa(sound: str) -> str:
    parts = unicodedata.normalize("NFD", sound).replace("c\u0327", "ç").replace("\u030d", _SYLLABIC)
    plain = _SILENT.sub("", parts).replace(" ", "")
    if plain in _SPELLINGS:
        return _SPELLINGS[plain][0]
    return re.sub("[ɜə]˞|[gʧʤʦʣεɩɷǝ]|oɪ", lambda found: _SPELLINGS[found[0]][0], plain)
