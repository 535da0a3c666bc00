"""Transcripts that are phones: each phone is then a word, said as itself."""

import dataclasses
import functools
import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from segscore.lexicons.lexicon import Lexicon, Pronunciation
from segscore.records.utterances import Utterance
from segscore.text.markup import strip_markup
from segscore.text.phones import PhoneMap, Phones, is_arpabet, is_ipa
from segscore.text.transcripts import is_tag

# Pauses, the edges of words and syllables, and TIMIT's closures.
_NO_PHONE = re.compile(r"sil|sp|spn|pau|epi|h#|[bdgptk]cl|[|‖#_.,;!?/\[\]{}-]+|[ˈˌ]", re.I)
_ONLY_IPA = re.compile("[ɐ-ʯːˈ]")
_MOST = 0.9  # of a transcript's symbols must be phones


class PhoneTranscripts(NamedTuple):
    utterances: list[Utterance]  # all of them, with those of phones rewritten as bare symbols
    numbers: set[int]  # the indices of those of phones
    entries: dict[str, tuple[Pronunciation, ...]]


def phone_transcripts(
    utterances: Sequence[Utterance], lexicon: Lexicon, phones: Collection[str], forced: bool
) -> PhoneTranscripts:
    """Find the transcripts that are written as phones, and make an entry for each symbol.

    Args:
        utterances: The corpus.
        lexicon: Its words. `B` and `AH` are words too, so some symbol of a transcript must be no
            word, or else the whole corpus must look like phones.
        phones: The model's phones. IPA and ARPAbet are converted to them. If there are none, any
            symbol is a phone.
        forced: Whether to take every transcript for phones.
    """
    mapping = PhoneMap(phones)
    arpabet = is_arpabet(phones)
    names = {phone.rstrip("012").casefold(): phone for phone in sorted(phones, reverse=True)}

    @functools.cache
    def map_symbol(symbol: str, ipa: bool) -> Phones | None:
        if not phones or (symbol in phones and not (ipa and arpabet)):
            return (symbol,)
        if ipa and (arpabet or is_ipa(phones)):
            return mapping(symbol)
        found = names.get(symbol.rstrip("012").casefold())
        return (found,) if found else mapping.symbol(symbol)

    def is_phones(symbols: list[str], ipa: bool) -> bool:
        words = sum(
            len(each) > 4 or (len(each) > 1 and bool(lexicon.find(each))) for each in symbols
        )
        if ipa and 5 * words >= len(symbols):  # unspaced IPA, unless the language is spelt so
            marked = sum(
                bool(_ONLY_IPA.search(each)) and not lexicon.find(each) for each in symbols
            )
            if 3 * marked < len(symbols):
                return False
        return sum(map_symbol(each, ipa) is not None for each in symbols) >= _MOST * len(symbols)

    found: dict[int, tuple[list[str], bool]] = {}
    written = 0
    for number, utterance in enumerate(utterances):
        text = utterance.text or ""
        written += bool(text)
        prose = not forced and text.isascii() and sum(len(s) > 4 for s in text[:400].split()) > 12
        if prose or not (symbols := _split_symbols(text, phones)):
            continue
        apart = forced or max(map(len, symbols)) <= 2  # æ and ð are also letters of some languages
        ipa = is_ipa(symbols) if apart else bool(_ONLY_IPA.search(text))
        if forced or is_phones(symbols, ipa):
            found[number] = symbols, ipa

    def weigh_evidence(symbols: list[str], ipa: bool) -> int:
        """2 if it can only be phones, and 1 if it is more like them than like words."""
        if arpabet and not ipa and not any(s[0] in "AEIOUaeiou" for s in symbols):
            return 0  # letters spelt out
        strange = sum(not lexicon.find(symbol) for symbol in symbols)
        if len(symbols) > 1 and strange and (ipa or arpabet or 2 * strange >= len(symbols)):
            return 2
        return int(arpabet and len(symbols) > 2 and min(map(len, symbols)) == 1)

    if not forced:
        weights = {number: weigh_evidence(*each) for number, each in found.items()}
        if len(found) < 0.8 * written or not any(weights.values()):
            found = {
                n: each for n, each in found.items() if weights[n] > 1 and (each[1] or each[0][2:])
            }
    rewritten = list(utterances)
    entries: dict[str, tuple[Pronunciation, ...]] = {}
    for number, (symbols, ipa) in found.items():
        kept = [symbol for symbol in symbols if map_symbol(symbol, ipa) != ()]
        rewritten[number] = dataclasses.replace(utterances[number], text=" ".join(kept))
        entries |= {s: (Pronunciation(own),) for s in kept if (own := map_symbol(s, ipa))}
    return PhoneTranscripts(rewritten, set(found), entries)


def _split_symbols(text: str, phones: Collection[str]) -> list[str]:
    """Split text into symbols, without pauses or the slashes and brackets around IPA."""
    if len(words := text.split()) > 1 and words[0][0] + words[-1][-1] == "[]":
        text = text if is_tag(words[0]) and words[0].isascii() else re.sub(r"[\[\]]", " ", text)
    symbols = (
        symbol if symbol in phones else symbol.strip("/.,;!?{}")
        for symbol in strip_markup(text).split()
        if symbol in phones or not (_NO_PHONE.fullmatch(symbol) or is_tag(symbol))
    )
    return [symbol for symbol in symbols if symbol]
