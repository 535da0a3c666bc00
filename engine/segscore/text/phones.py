"""One phone set in another's symbols: IPA of any convention, and ARPAbet.

Both sides are put into plain IPA, without length, stress or tone. A phone that the model lacks then
loses its diacritics, and failing that becomes the model's phone with the nearest features.
"""

import functools
import logging
import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence

from segscore.lexicons.lexicon import Lexicon, Pronunciation
from segscore.lexicons.written import Piece, join_pieces
from segscore.text.articulation import LETTERS, find_nearest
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
    "ə˞ ɚ, ε ɛ, ɩ ɪ, ɷ ʊ, ǝ ə, α ɑ, γ ɣ, φ ɸ, ә ə, ai aɪ, au aʊ, ei eɪ,"
    "ou oʊ, ɔi ɔɪ, ʨ tɕ, ʥ dʑ"
)
_DOUBLE = ("tʃ", "dʒ", "eɪ", "aɪ", "aʊ", "oʊ", "ɔɪ", "əʊ")  # one phone, however they are written
# What dictionaries write for the same sound, likeliest first. A + joins a series.
_STAND_INS = _parse_table(
    "ə ʌ ɐ, ʌ ɐ ə, ɐ ʌ ə, ɚ ɝ ə+ɹ, ɝ ɚ ɜ ə+ɹ, ɜ ɝ ɚ ə, ɑ a ɒ, ɒ ɑ ɔ, a ɑ, e eɪ, o oʊ əʊ, əʊ oʊ o,"
    "oʊ əʊ o, eɪ e, ɨ ɪ, ᵻ ɪ, ᵿ ʊ, ʉ u, u ʉ, ɹ r, r ɹ, ɾ r ɹ t, ɾ̃ n, ɫ l, l ɫ, c k, ɟ ɡ, ç h, ɦ h,"
    "ʍ w, ʔ t, j i, w u, l̩ ə+l, ɫ̩ l̩ ə+l, m̩ ə+m, n̩ ə+n, ŋ̩ ə+ŋ, ɹ̩ ɝ, r̩ ɝ"
)
# What else a sound may be like, to a model that has only heard English: whose p is aspirated, whose
# b is barely voiced, and which has no trill, tap or glottal stop.
_RIVALS = _parse_table(
    "p b, t d, k ɡ, q ɡ, c ɡ, ʈ d, tʃ dʒ, ts dz, kp p b, ɡb b, ŋm m, r d, ɾ d, ʔ h, x k, χ k"
)
_VOICELESS = re.compile("[\u0325\u030a]")
_SYLLABIC = "\u0329"
_TIES = "\u0361\u035c"
_SILENT = re.compile(
    f"[ˈˌːˑ:'’ʼ.‿|‖/\\[\\]()˥-˩↗↘ꜛꜜ⁰¹²³⁴-⁹{_TIES}\u032f\u200d\u0300-\u0302\u0304\u030c\\d]"
)
_MARKS = "ʰ-˿ⁿᴬ-ᵪᶛ-ᶿ\u0300-\u036f\u1ab0-\u1aff\u1dc0-\u1dff"
_SEGMENT = re.compile(rf"(?:{'|'.join(_DOUBLE)}|[^{_MARKS}])[{_MARKS}]*")
_TRAILING = rf"(?:(?![ˈˌ{_TIES}])[{_MARKS}:'’⁰¹²³⁴-⁹\d])*"
_WRITTEN_SOUND = re.compile(
    rf"(?:^[ⁿᵐᵑᶮˀʰ])?(?:{'|'.join(_DOUBLE)}|[^\W\d_{_MARKS}]){_TRAILING}(?:[{_TIES}].{_TRAILING})*"
)
_IPA_LETTER = re.compile(f"[ɐ-ʷæðŋθçøœħǀ-ǃːˈ˥-˩{_TIES}]")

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
        """Convert IPA, with or without spaces. If any of it is not IPA, give None."""
        if (plain := _simplify_ipa(sound)) in self._own:
            return (self._own[plain],)
        return self._convert_series(_SEGMENT.findall(plain)) if self._own else None

    def convert_arpabet(self, phone: str) -> Phones | None:
        """Convert a phone of ARPAbet. If it is not one, give None."""
        return self(sound) if (sound := _convert_arpabet(phone)) else None

    def list_rivals(self, sound: str) -> list[Phones]:
        """List what else one phone of the IPA may sound like, for the audio to choose among."""
        plain = _simplify_ipa(sound)
        if not self.arpabet or "ʰ" in plain:
            return []
        rivals = _RIVALS.get(re.sub(f"[{_MARKS}]", "", plain), [])
        rivals = rivals or ["h"] * bool(_VOICELESS.search(plain))
        return [phones for phones in map(self, rivals) if phones]

    def _convert_series(self, sounds: Iterable[str]) -> Phones | None:
        parts = list(map(self._convert_sound, sounds))
        return None if None in parts else tuple(phone for part in parts for phone in part or ())

    def _convert_sound(self, sound: str) -> Phones | None:
        for option in (sound, *_STAND_INS.get(sound, ())):
            if option in self._own:
                return (self._own[option],)
            if "+" in option:
                return self._convert_series(option.split("+"))
        bare = re.sub(f"[{_MARKS}]", "", sound)
        if _SYLLABIC in sound and bare + _SYLLABIC != sound:
            return self._convert_sound(bare + _SYLLABIC)
        if bare != sound:
            return self._convert_series([bare, *"ɹ" * ("˞" in sound)])
        if len(sound) > 1:
            return self._convert_series(sound)
        if not (nearest := find_nearest(sound, self._own)):
            return None
        self.foreign[sound] = (self._own[nearest],)
        return self.foreign[sound]


def split_sounds(word: str) -> list[str]:
    """Split unspaced IPA into its phones as they are written, less stress and syllable marks."""
    return _WRITTEN_SOUND.findall(word)


def is_one_sound(symbol: str) -> bool:
    """Whether it is one phone of the IPA, with any diacritics."""
    plain = _simplify_ipa(symbol)
    single = plain in _DOUBLE or len(split_sounds(symbol)) == 1
    return single and LETTERS.issuperset(re.sub(f"[{_MARKS}]", "", plain))


def is_arpabet(phones: Collection[str]) -> bool:
    """Whether nearly all are ARPAbet's, with some vowel that no other set writes so."""
    known = [phone for phone in phones if _convert_arpabet(phone)]
    vowel = any(phone[0].upper() in "AEIOU" and phone[:2].lower() != "en" for phone in known)
    return vowel and len(known) >= 0.8 * len(phones)


def is_ipa(phones: Iterable[str]) -> bool:
    return any(map(_IPA_LETTER.search, phones))


def convert_phones(lexicon: Lexicon, phones: Collection[str]) -> Lexicon:
    """Convert a lexicon to a model's `phones`, between ARPAbet and IPA or two kinds of IPA.

    Each pronunciation remembers how it was written. Any other lexicon is given back as it is, and
    so is a symbol that is of neither set.
    """
    mapping = PhoneMap(phones)
    own = lexicon.phones
    # A few short words may need no letter that only IPA has.
    bare = mapping.arpabet and not is_arpabet(own) and all(map(is_one_sound, own))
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
        sound = re.sub("e(?![ɪːj])", "ɛ", phone) if british and ipa else phone
        is_sound = ipa and not phone.isupper()
        found = mapping(sound) if is_sound else mapping.convert_arpabet(sound)
        return (phone,) if found is None or phone.lower() in ("spn", "sil") else found

    @functools.cache
    def make_piece(written: Phones, flap: str) -> Piece:
        return Piece(written, convert_phone(re.sub("ɾ(?!\u0303)", flap, "".join(written))))

    @functools.cache
    def split_phone(phone: str, alone: bool) -> list[str]:
        """Some lexicons put no spaces between phones."""
        sounds = split_sounds(phone) if ipa and phone.lower() not in ("spn", "sil") else []
        unspaced = len(sounds) > 2 - alone and phone not in phones and not phone.isupper()
        return sounds if unspaced else [phone]

    def convert_variant(word: str, given: Pronunciation) -> Pronunciation:
        written = [s for p in given.phones for s in split_phone(p, len(given.phones) == 1)]
        flap = "ɾ"
        if mapping.arpabet and "ɾ" in "".join(written):  # it is the letter that it spells
            flap = next((letter for letter in "tdr" if letter in word.lower()), "t")
        groups = _join_pairs(written) if apart else zip(written)
        converted = join_pieces((make_piece(group, flap) for group in groups), given.weight)
        return converted if converted.phones else given

    entries = {
        w: drop_repeated_phones(convert_variant(w, way) for way in ways)
        for w, ways in lexicon.entries.items()
    }
    if mapping.foreign:
        pairs = (f"{sound} as {' '.join(own)}" for sound, own in sorted(mapping.foreign.items()))
        _log.warning("the model lacks some of the lexicon's sounds, and says %s", ", ".join(pairs))
    return Lexicon(entries)


def _join_pairs(phones: Sequence[str]) -> Iterator[Phones]:
    """Yield the phones one by one, but two together where they make one of `_DOUBLE`."""
    at = 0
    while at < len(phones):
        pair = _SILENT.sub("", "".join(phones[at : at + 2]))
        count = 2 if pair in _DOUBLE else 1
        yield tuple(phones[at : at + count])
        at += count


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
    return re.sub("[ɜə]˞|[gʧʤʦʣʨʥεɩɷǝαγφә]|oɪ", lambda found: _SPELLINGS[found[0]][0], plain)
