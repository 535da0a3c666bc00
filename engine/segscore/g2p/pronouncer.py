"""Entries for the written words that a lexicon lacks: read aloud if they are numerals, found
without their accents, or else guessed from their spelling."""

import functools
import itertools
import re
from collections.abc import Callable, Container, Iterable, Iterator, Sequence

from segscore.g2p.joint_sequence import JointSequenceModel, strip_accents
from segscore.lexicons.lexicon import Lexicon, Pronunciation, fold
from segscore.text import english
from segscore.text.numbers import either
from segscore.text.spoken_forms import (
    Variants,
    build_spoken_forms,
    drop_repeated_phones,
    list_pattern_words,
)
from segscore.text.transcripts import UNSPACED, is_tag

Entries = dict[str, Variants]

ITSELF = "="  # in a pattern: the word as the lexicon says it, or as it is guessed
_MOST_NEAR = 24  # known words that an unknown one may be a slip for
_LONGEST_INITIALS = 5
_LONGEST_TYPO = 30
_CAPITALS = re.compile(rf"(?<![\w'’])[A-Z]{{2,{_LONGEST_INITIALS}}}(?![\w'’])")
_MOST_CONTEXTS = 8  # patterns of one token


class Pronouncer:
    """Makes lexicon entries for the words that `lexicon` lacks.

    Args:
        lexicon: The words that are known already.
        teacher: Loads the lexicon that spelling is learnt from, which may have more words.
        learn: Learns spelling from that lexicon. With None, nothing is guessed.
        guesses: Every guess is added to it.
        settled: The user's own words, which get no other forms.
        most: How many guesses a word of a vocabulary may get. To a decoder, wrong ones are rivals.
    """

    def __init__(
        self,
        lexicon: Lexicon,
        teacher: Callable[[], Lexicon],
        learn: Callable[[Lexicon], JointSequenceModel] | None,
        guesses: Entries,
        settled: Container[str | None] = (),
        most: int = 1,
    ) -> None:
        self.lexicon = lexicon
        self.guesses = guesses
        self._teacher = functools.cache(teacher)
        self._learn = learn
        self._settled = settled
        self._most = most

    def words(self, words: Iterable[str]) -> Entries:
        """Make entries for a vocabulary."""
        unknown = dict.fromkeys(word for word in words if not self.lexicon.find(word))
        return self._make_entries([[word] for word in unknown], self._most, typos=False)

    def transcripts(
        self, sentences: Iterable[Sequence[str]], most: int, typos: bool = False
    ) -> Entries:
        """Make entries for the words of transcripts, whose audio chooses among guesses.

        Args:
            sentences: The words of each transcript, as `tokenise` gives them.
            most: How many guesses a word may get.
            typos: Whether the audio may also choose a known word that is spelt almost alike.
        """
        return self._make_entries(sentences, most, typos)

    def say_capitals(self, texts: Iterable[str]) -> Entries:
        """Make entries for capitals that also spell a word, such as US, IT and WHO.

        Each may be said as that word or letter by letter. Text that is mostly in capitals has none.
        """
        entries: Entries = {}
        for text in texts:
            found = _CAPITALS.findall(text)
            if not found or sum(map(str.isupper, text)) > sum(map(str.islower, text)):
                continue
            for word in found:
                as_word = _find_variants(self.lexicon, word)
                if as_word and word not in entries and self.lexicon.find(word) not in self._settled:
                    entries[word] = drop_repeated_phones([*as_word, *self._say_initials(word)])
        return {
            word: ways
            for word, ways in entries.items()
            if ways != _find_variants(self.lexicon, word)
        }

    def _make_entries(self, sentences: Iterable[Sequence[str]], most: int, typos: bool) -> Entries:
        places = collect_contexts(sentences, self.lexicon.entries)
        patterns = {
            w: make_english_pattern(w, at) for w, at in places.items() if w not in self._settled
        }
        if not any(patterns.values()) or not self._is_english:
            patterns = {}
        unknown = [w for w in places if w not in self.lexicon.entries and _is_word(w)]
        own = {word: self._look_up(word) for word in unknown}
        wanted = [word for word in unknown if not own[word]]
        for token, pattern in patterns.items():
            lacking = [
                w
                for w in list_pattern_words(pattern or "")
                if w != ITSELF and not self._say_word(w)
            ]
            # A rare form is not worth a guess. Letters of the token are, and so is its only form.
            if lacking and (_is_word(token) or build_spoken_forms(pattern or "", self._say_word)):
                lacking = [word for word in lacking if word in fold(token)]
            wanted += (word for word in lacking if _is_word(word) and not word.endswith("."))
        guessed = self._guess(list(dict.fromkeys(wanted)), most, typos)

        entries: Entries = {}
        for token in places:
            known = self.lexicon.entries.get(token)
            variants = itself = known or own.get(token) or guessed.get(token, ())
            if pattern := patterns.get(token):
                variants = build_spoken_forms(
                    pattern, functools.partial(self._say, itself, guessed)
                )
            variants = english.say_possessive(self.lexicon, token) or variants
            if variants and variants != known:
                entries[token] = variants
        # Given back as a correction, a guess at XXIII would replace "twenty-three".
        read = {w for w in guessed if build_spoken_forms(patterns.get(w) or "", self._read_aloud)}
        self.guesses.update({word: ways for word, ways in guessed.items() if word not in read})
        return entries

    @functools.cached_property
    def _is_english(self) -> bool:
        return english.is_english(self.lexicon) or english.is_english(self._teacher())

    @functools.cached_property
    def _alphabet(self) -> frozenset[str]:
        return frozenset(fold("".join(self._teacher().entries)))

    @functools.cached_property
    def _model(self) -> JointSequenceModel:
        assert self._learn
        return self._learn(self._teacher())

    def _say(self, itself: Variants, guessed: Entries, word: str) -> Variants:
        return itself if word == ITSELF else self._say_word(word) or guessed.get(word, ())

    def _read_aloud(self, word: str) -> Variants:
        return () if word == ITSELF else self._say_word(word)

    def _say_word(self, word: str) -> Variants:
        """Say a word of a pattern, where `a.` is the letter a."""
        for form in dict.fromkeys([word, word.rstrip(".")]):
            if found := _find_variants(self.lexicon, form) or _find_variants(self._teacher(), form):
                return found
        return ()

    def _look_up(self, word: str) -> Variants:
        """Look a word up without its accents, unless the lexicon uses them to guess from."""
        if word.isascii() or (plain := strip_accents(word)) == fold(word):
            return ()
        distinctive = self._learn and set(fold(word)) <= self._alphabet
        return () if distinctive else _find_variants(self.lexicon, plain)

    def _guess(self, words: list[str], most: int, typos: bool) -> Entries:
        if not (words and self._learn):
            return {}
        teacher = self._teacher()
        found = {word: _find_variants(teacher, word) for word in words}
        new = [word for word in words if not found[word]]
        for word, ways in zip(new, self._model.guess(new, most) if new else (), strict=True):
            plain = _find_variants(self.lexicon, strip_accents(word)) or (
                _find_variants(teacher, strip_accents(word))
            )
            spelt = map(Pronunciation, ways)
            initials = self._say_initials(word)
            options = [*spelt, *plain, *initials]
            if initials and ("." in word or not set("aeiouy") & set(fold(word))):
                options.insert(0, initials[0])
            if typos and ways:
                options += self._say_near_words(word)
            variants = drop_repeated_phones(Pronunciation(option.phones) for option in options)
            found[word] = variants if most > 1 else variants[:1]
        return {word: variants for word, variants in found.items() if variants}

    def _say_initials(self, word: str) -> Variants:
        """Say a word letter by letter, if it may be read so: NHS, www, U.C.L.A."""
        bare = word.replace(".", "")
        looks = word.isupper() or "." in word or not set("aeiouy") & set(fold(word))
        if not (looks and bare.isalpha() and len(bare) <= _LONGEST_INITIALS and self._is_english):
            return ()
        return build_spoken_forms(english.say_letters(bare), self._say_word)[:1]

    def _say_near_words(self, word: str) -> Iterator[Pronunciation]:
        if UNSPACED.search(word) or len(word) > _LONGEST_TYPO:
            return
        letters = sorted(char for char in self._alphabet if char.isalpha() or char == "'")
        edits = _list_edits(fold(word), letters if len(letters) < 200 else [])
        found = (_find_variants(self.lexicon, edit) for edit in dict.fromkeys(edits) if edit)
        for variants in itertools.islice(filter(None, found), _MOST_NEAR):
            yield from variants


def collect_contexts(
    sentences: Iterable[Sequence[str]], known: Container[str]
) -> dict[str, dict[tuple[str, str], None]]:
    """Collect the neighbours of each word that is unknown, or may be short for another."""
    places: dict[str, dict[tuple[str, str], None]] = {}
    for words in sentences:
        for i, word in enumerate(words):
            if word not in known or word.lower().rstrip(".") in english.SHORT_FORMS:
                around = words[i - 1] if i else "", words[i + 1] if i + 1 < len(words) else ""
                pair = english.classify_neighbour(around[0]), english.classify_neighbour(around[1])
                places.setdefault(word, {})[pair] = None
    return places


def make_english_pattern(token: str, neighbours: Iterable[tuple[str, str]]) -> str | None:
    """Make a pattern of a token's forms beside these neighbours. A plain word gives None."""
    if is_tag(token):
        return None
    read = english.say_abbreviation if _is_word(token) else english.say_numeral
    found = [*dict.fromkeys(filter(None, (read(token, *pair) for pair in neighbours)))]
    if not found:
        return None
    return either(*found[:_MOST_CONTEXTS], ITSELF)


def _is_word(token: str) -> bool:
    """Whether it has only letters and their marks, with no digits or signs."""
    return not is_tag(token) and not english.NUMERAL.search(token)


def _find_variants(lexicon: Lexicon, word: str) -> Variants:
    return lexicon.entries[found] if (found := lexicon.find(word)) else ()


def _list_edits(word: str, letters: Sequence[str]) -> Iterator[str]:
    """List the word with two letters swapped, one too many, one left out, or one wrong."""
    cuts = [(word[:i], word[i:]) for i in range(len(word) + 1)]
    yield from (a + b[1] + b[0] + b[2:] for a, b in cuts if len(b) > 1)
    yield from (a + b[1:] for a, b in cuts if b)
    yield from (a + letter + b for a, b in cuts for letter in letters)
    yield from (a + letter + b[1:] for a, b in cuts if b for letter in letters)
