"""Transcripts that are written in phones: telling them from words, and making words of them."""

import dataclasses
import functools
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence

from segscore.lexicons.lexicon import Lexicon, Pronunciation
from segscore.lexicons.written import Piece, join_pieces
from segscore.records.utterances import Utterance
from segscore.text.markup import strip_markup
from segscore.text.phones import PhoneMap, Phones, is_arpabet, is_ipa, is_one_sound, split_sounds
from segscore.text.spoken_forms import END, START, FormArc, SpokenForms, Variants
from segscore.text.transcripts import is_tag, tokenise

# Pauses and the edges of words. Then what is neither that nor a phone: the edges of syllables,
# stress, and TIMIT's closures.
_BREAK = re.compile(r"sil|sp|spn|pau|epi|h#|[|‖#_,;!?/\[\]{}]+", re.I)
_NO_PHONE = re.compile(r"[bdgptk]cl|[.ˈˌ-]+", re.I)
_PUNCTUATION = "/.,;!?{}"
_ONLY_IPA = re.compile("[ɐ-ʯːˈ]")
_VOWEL = re.compile("[AEIOU]", re.I)  # of ARPAbet
_MOST = 0.9  # of a corpus's symbols must be phones
_MOST_SINGLE = 0.7  # of the symbols of IPA are one phone each, if it has spaces between phones
_LONGEST_WORD = 16  # phones; a longer run is a sentence whose words are not marked
_INNER_PAUSE = -40.0  # the weight of a break that the transcript does not mark
_SHORTEST_WORD = 2  # phones on either side of such a break
_MOST_VARIANTS = 32
_LEAST_LETTER_NAME = 0.25  # seconds


class PhoneTranscripts:
    """A corpus's transcripts, as they would be read if they were phones.

    Args:
        utterances: The corpus.
        phones: The model's phones, to which IPA and ARPAbet are converted. If there are none, any
            symbol is a phone.
    """

    def __init__(self, utterances: Sequence[Utterance], phones: Collection[str]) -> None:
        self._utterances = utterances
        self._phones = phones
        self._mapping = PhoneMap(phones)
        self._runs = [_split_runs(each.text or "", phones) for each in utterances]
        self._counts = Counter(symbol for runs in self._runs for run in runs for symbol in run)
        symbols = self._counts
        takes_ipa = not phones or self._mapping.arpabet or is_ipa(phones)
        # With no letter that only the IPA has, it may as well be words or letters' names.
        self._plain = "".join(symbols).islower() and not (is_ipa(symbols) or is_arpabet(symbols))
        self._ipa = takes_ipa and (self._plain or is_ipa(symbols))
        single = self._measure_share(self._is_single)
        self._unspaced = self._ipa and single < _MOST_SINGLE
        self._convert = functools.cache(self._convert_symbol)

    def are_likely(self, lexicon: Lexicon, measure: Callable[[Utterance], float | None]) -> bool:
        """Decide, for the whole corpus, whether it is phones rather than the words of `lexicon`.

        `measure` gives an utterance's seconds. It tells `s a m` from three letters' names.
        """
        symbols = self._counts
        if not symbols or self._measure_share(lambda s: self._convert(s) is not None) < _MOST:
            return False
        if not self._phones:
            return not self._unspaced and (self._ipa or self._is_spaced_arpabet())
        if self._unspaced:  # unless the language is spelt with letters of the IPA
            marked = self._measure_share(
                lambda s: bool(_ONLY_IPA.search(s) and not lexicon.find(s))
            )
            return marked >= 1 / 3
        lengths = [sum(map(len, runs)) for runs in self._runs]
        unknown = self._measure_share(lambda symbol: not lexicon.find(symbol))
        if not self._mapping.arpabet:
            return max(lengths) > 1 and (unknown >= 0.5 or bool(self._ipa and unknown))
        if self._plain:
            spaced = max(lengths) > 1 and self._measure_share(is_one_sound) >= _MOST
            return spaced and self._is_too_quick_for_letters(lengths, measure)
        if self._ipa:
            return unknown > 0
        voweled = [run for runs in self._runs for run in runs if any(map(_VOWEL.match, run))]
        if unknown:
            return any(len(run) > 1 for run in voweled)
        return any(len(run) > 2 and min(map(len, run)) == 1 for run in voweled)

    def make_words(self, singly: bool = False) -> tuple[list[Utterance], Lexicon]:
        """Return the utterances with their phones joined into words, and those words' lexicon.

        With `singly`, each symbol is a word of its own.
        """
        entries: dict[str, Variants] = {}
        names: dict[Phones, str] = {}
        rewritten = []
        for utterance, runs in zip(self._utterances, self._runs, strict=True):
            # Subtitles find their words again by splitting their own text.
            alone = singly or self._unspaced or bool(utterance.cues)
            words = [word for run in runs for word in self._divide_run(run, alone)]
            for word in words:
                if word not in names:
                    names[word] = self._add_word(word, entries, singly)
            text = utterance.text and " ".join(map(names.__getitem__, words))
            rewritten.append(dataclasses.replace(utterance, text=text))
        return rewritten, Lexicon(entries)

    def _measure_share(self, test: Callable[[str], bool]) -> float:
        passed = sum(count for symbol, count in self._counts.items() if test(symbol))
        return passed / max(self._counts.total(), 1)

    def _is_single(self, symbol: str) -> bool:
        """Whether it is one phone, or less: IPA may have a tone apart from its vowel."""
        is_tone = not (self._plain or split_sounds(symbol))
        return is_tone or symbol in self._phones or is_one_sound(symbol)

    def _is_spaced_arpabet(self) -> bool:
        return is_arpabet(self._counts) and len(self._counts) > 10

    def _is_too_quick_for_letters(
        self, lengths: Sequence[int], measure: Callable[[Utterance], float | None]
    ) -> bool:
        """Judge by the longest few transcripts, in which the silence counts for least."""
        longest = sorted(range(len(lengths)), key=lambda i: -lengths[i])[:20]
        timed = [(measure(self._utterances[i]), lengths[i]) for i in longest if lengths[i]]
        quick = [seconds < _LEAST_LETTER_NAME * count for seconds, count in timed if seconds]
        return 2 * sum(quick) > len(quick)

    def _convert_symbol(self, symbol: str) -> Phones | None:
        phones, arpabet = self._phones, self._mapping.arpabet
        if not phones or (symbol in phones and not (self._ipa and arpabet)):
            return (symbol,)
        if self._ipa and (arpabet or is_ipa(phones)):
            return self._mapping(symbol)
        name = symbol.rstrip("012").casefold()
        alike = sorted(phone for phone in phones if phone.rstrip("012").casefold() == name)
        return tuple(alike[:1]) or self._mapping.convert_arpabet(symbol)

    def _divide_run(self, run: Sequence[str], alone: bool) -> Iterator[Phones]:
        """Yield the run's words. A symbol that is no phone is a word, which the filler takes."""
        spoken = [symbol for symbol in run if self._convert(symbol) != ()]
        if alone or len(spoken) > _LONGEST_WORD or not all(map(self._convert, spoken)):
            yield from zip(spoken)
        elif spoken:
            yield tuple(spoken)

    def _list_variants(self, pieces: Sequence[Piece]) -> Iterator[Pronunciation]:
        """Yield the word as it converts, then with a rival for one phone, then two, and so on."""
        rivals = [
            (place, piece._replace(phones=phones))
            for place, piece in enumerate(pieces if self._ipa else ())
            for phones in self._mapping.list_rivals(piece.written[0])
        ]
        for count in range(len(dict(rivals)) + 1):
            for chosen in map(dict, itertools.combinations(rivals, count)):
                if len(chosen) == count:
                    yield join_pieces(chosen.get(i, piece) for i, piece in enumerate(pieces))

    def _add_word(self, symbols: Phones, entries: dict[str, Variants], singly: bool) -> str:
        """Add an entry for the word, and return its name."""
        if not self._convert(symbols[0]):
            return symbols[0]
        written = split_sounds(symbols[0]) if self._unspaced and self._phones else symbols
        pieces = [Piece((symbol,), self._convert(symbol) or ()) for symbol in written]
        variants: Variants = (Pronunciation(join_pieces(pieces).phones),)
        if not singly:
            variants = tuple(itertools.islice(self._list_variants(pieces), _MOST_VARIANTS))
        if len(symbols) >= 2 * _SHORTEST_WORD:
            variants = _allow_a_pause(variants, pieces)
        # `t s a` and `ts a` need two names, and a name must come through `tokenise` as it is.
        for joiner in ("" if self._ipa else "-", "-", "."):
            name = unicodedata.normalize("NFC", joiner.join(symbols))
            if name not in entries and tokenise(name, Lexicon({name: variants})) == [name]:
                break
        else:
            name = f"{''.join(filter(str.isalnum, name))}{len(entries)}"
        entries[name] = variants
        return name


def is_prose(utterances: Sequence[Utterance]) -> bool:
    """Whether a glance shows the corpus to be words, which spares reading all of it as phones."""
    some = utterances[:: len(utterances) // 200 + 1]
    text = " ".join((utterance.text or "")[:400] for utterance in some)
    words = text.split()
    long = sum(len(word) > 4 and word.isalpha() for word in words)
    return 10 * long > len(words) and not _ONLY_IPA.search(text)


def _allow_a_pause(variants: Variants, pieces: Sequence[Piece]) -> Variants:
    """Return the entry of a run of phones, which may be two words with a pause between them."""
    arcs = [FormArc(START, END, variants)]
    for cut in range(_SHORTEST_WORD, len(pieces) - _SHORTEST_WORD + 1):
        arcs.append(FormArc(START, END + cut, (join_pieces(pieces[:cut], _INNER_PAUSE),)))
        arcs.append(FormArc(END + cut, END, (join_pieces(pieces[cut:]),)))
    forms = SpokenForms(variants)
    forms.arcs = tuple(arcs)
    return forms


def _split_runs(text: str, phones: Collection[str]) -> list[list[str]]:
    """Split text into runs of symbols, at pauses, punctuation, wide spaces and line ends."""
    if len(words := text.split()) > 1 and words[0][0] + words[-1][-1] == "[]":
        text = text if is_tag(words[0]) and words[0].isascii() else re.sub(r"[\[\]]", " ", text)
    runs: list[list[str]] = [[]]
    for token in re.sub(r"\s{2,}|\n", " | ", strip_markup(text)).split():
        if token in phones:
            runs[-1].append(token)
        elif _BREAK.fullmatch(token) or (is_tag(token) and token[0] != "{" and token.isascii()):
            runs.append([])
        elif not _NO_PHONE.fullmatch(token) and (symbol := token.strip(_PUNCTUATION + "[]")):
            runs[-1].append(symbol)
            if token[-1] in _PUNCTUATION:
                runs.append([])
    return runs
