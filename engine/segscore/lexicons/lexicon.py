"""Pronunciation lexicons: looking words up, and fitting their phones to a model's."""

import functools
import hashlib
import re
import unicodedata
from array import array
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import chain
from operator import itemgetter
from typing import NamedTuple

from segscore.errors import InputError, require_choice
from segscore.formats.collector import pause_collector
from segscore.formats.text import StrPath, excerpt, report
from segscore.lexicons.lines import Entry, read_entries
from segscore.lexicons.pinyin import convert_pinyin
from segscore.settings.runtime import DIALECTS
from segscore.settings.training import UNIT_SCHEMES

# Sentence ends and pauses: every model has its own silence, so these are never words.
SILENCE_MARKERS = frozenset({"<s>", "</s>", "<sil>", "<eps>", "!sil"})

PLAIN_MARKS = str.maketrans(dict.fromkeys("’‘ʼ`´′＇", "'") | dict.fromkeys("‐‑", "-"))


class Pronunciation(NamedTuple):
    """One way to say a word."""

    phones: tuple[str, ...]
    weight: float = 0.0  # natural log of its probability

    def list_written(self) -> list[str]:
        """List the symbols that the user wrote, if they were converted to these phones."""
        return []


def fold(word: str) -> str:
    """Give the form in which spellings are compared: without case, curly quotes or full width."""
    if word.isascii():
        return word.lower().replace("`", "'")
    return unicodedata.normalize("NFKC", word.translate(PLAIN_MARKS)).casefold()


@dataclass(frozen=True)
class Lexicon:
    """Words and the ways to say them. `read_lexicon` makes one from a file.

    Args:
        entries: Each word's pronunciations, as pairs of its phones and their natural log
            probability, with the words in the order of their file. Look-ups are made from it once,
            so do not change it afterwards.
    """

    entries: dict[str, tuple[Pronunciation, ...]]

    def __repr__(self) -> str:
        return f"Lexicon({len(self.entries)} words)"

    @functools.cached_property
    def phones(self) -> tuple[str, ...]:
        """Every phone in use, sorted."""
        variants = chain.from_iterable(self.entries.values())
        return tuple(sorted(set(chain.from_iterable(map(itemgetter(0), variants)))))

    @functools.cached_property
    def digest(self) -> str:
        """A digest of its words, pronunciations and weights, in their order."""
        variants = list(chain.from_iterable(self.entries.values()))
        lines = [*self.entries, *map(" ".join, map(itemgetter(0), variants))]
        converted = (way for way in variants if type(way) is not Pronunciation)
        lines += chain.from_iterable(way.list_written() for way in converted)
        digest = hashlib.sha256("\n".join(lines).encode(errors="backslashreplace"))
        digest.update(array("q", map(len, self.entries.values())))
        digest.update(array("d", map(itemgetter(1), variants)))
        return digest.hexdigest()

    @functools.cached_property
    def _are_folded(self) -> bool:
        """Whether every word is its own folded form, so that `find` needs no index."""
        words = "\n".join(self.entries)
        return fold(words) == words

    @functools.cached_property
    def _lengths(self) -> dict[str, list[int]]:
        lengths: dict[str, list[int]] = {}
        keys = self.entries if self._are_folded else self._spellings
        for last, length in sorted({(key[-1], len(key)) for key in keys}, reverse=True):
            lengths.setdefault(last, []).append(length)
        return lengths

    @functools.cached_property
    def _spellings(self) -> dict[str, str]:
        # Of "US" and "us", a capitalised "Us" is more likely the plain word.
        spellings: dict[str, str] = {}
        for word in self.entries:
            if (key := fold(word)) == word or key not in spellings:
                spellings[key] = word
        return spellings

    def find(self, word: str) -> str | None:
        """Find the lexicon's spelling of a word, or None if it lacks the word.

        Args:
            word: A spelling. If no entry has exactly this one, then case, the form of apostrophes
                and hyphens, and full width do not count.
        """
        if word in self.entries:
            return word
        key = fold(word)
        return key if key in self.entries else self._find_loosely(word)

    def _find_loosely(self, word: str) -> str | None:
        """Find a word that the lexicon has neither as it is given nor in its folded form."""
        return None if self._are_folded else self._spellings.get(fold(word))

    @functools.cached_property
    def longest_phrase(self) -> int:
        """The most words that one entry joins with `_`."""
        return max((word.count("_") for word in self.entries if "_" in word), default=0) + 1

    def overlay(self, other: "Lexicon") -> "Lexicon":
        """Add the words of `other`. Where both have a word, `other` says how it is said."""
        return Lexicon(self.entries | {self.find(w) or w: v for w, v in other.entries.items()})

    def lengths_ending_in(self, char: str) -> list[int]:
        """List the lengths of the words that end in `char`, longest first."""
        return self._lengths.get(fold(char)[-1], [])

    def convert_units(self, scheme: str, problems: list[InputError] | None = None) -> "Lexicon":
        """Convert the phones to a model's units.

        Args:
            scheme: `phones`, which changes nothing, or `pinyin`.
            problems: If given, a bad pronunciation is added to it and left out, instead of raised.
        """
        require_choice("units", scheme, UNIT_SCHEMES)
        if scheme == "phones":
            return self
        converted = []
        for word, variants in self.entries.items():
            for phones, weight in variants:
                try:
                    converted.append((word, convert_pinyin(phones), weight))
                except InputError as error:
                    cause = f"units=pinyin: in the lexicon's word {excerpt(word)}, {error.cause}"
                    report(InputError(cause), problems)
        return _gather_entries(converted)

    def restrict_to(self, phones: Iterable[str]) -> "tuple[Lexicon, dict[str, tuple[str, ...]]]":
        """Keep the pronunciations that use only `phones`.

        A phone loses its stress or tone, or changes case, where that makes it one of `phones`.
        Returns the smaller lexicon, and for each word that was lost, the phones that it lacks.
        """
        known = set(phones)
        own = set(self.phones)
        # Where case tells phones apart (X-SAMPA's s and S), it must not be changed.
        cased = len({p.lower() for p in own}) < len(own)
        names = {}
        for phone in own:
            forms = [phone, _strip_stress(phone)]
            if not cased:
                forms += [change(form) for form in forms for change in (str.upper, str.lower)]
            if (name := next((form for form in forms if form in known), None)) is not None:
                names[phone] = name
        kept = self._rename_phones(names)
        lost = self.entries.items() if len(kept.entries) < len(self.entries) else ()
        missing = {
            word: tuple(sorted({p for v in variants for p in v.phones if p not in names}))
            for word, variants in lost
            if word not in kept.entries
        }
        return kept, missing

    def strip_stress(self) -> "Lexicon":
        """Remove stress digits (0, 1, 2) and IPA stress marks from the phones.

        If other numbers end phones too, they are tones or unit numbers, and all digits stay.
        """
        numbered = any(re.search(r"\D(?:[3-9]|\d\d+)$", phone) for phone in self.phones)
        return self._rename_phones({p: _strip_stress(p, digit=not numbered) for p in self.phones})

    @pause_collector()
    def _rename_phones(self, names: Mapping[str, str]) -> "Lexicon":
        """Rename the phones, and drop any pronunciation with one that is not in `names`."""
        if all(names.get(phone) == phone for phone in self.phones):
            return self
        rename = names.__getitem__
        complete = len(names) == len(self.phones)
        known = frozenset(names).issuperset
        if all(old == new for old, new in names.items()):  # so a pronunciation keeps its class
            ways = (tuple(v for v in own if known(v.phones)) for own in self.entries.values())
            return Lexicon({w: own for w, own in zip(self.entries, ways, strict=True) if own})
        return _gather_entries(
            (word, tuple(map(rename, phones)), weight)
            for word, variants in self.entries.items()
            for phones, weight in variants
            if complete or known(phones)
        )


@pause_collector()
def read_lexicon(
    path: StrPath,
    encoding: str | None = None,
    problems: list[InputError] | None = None,
    *,
    dialect: str | None = None,
) -> Lexicon:
    """Read a pronunciation lexicon, whose lines are a word, any probabilities, and phones.

    Args:
        path: A file in CMUdict's, Sphinx's, Kaldi's, HTK's or the Montreal Forced Aligner's form,
            or a table. `cmudict` means the dictionary of the package of that name.
        encoding: The file's code page, if it is neither UTF-8 nor marked as UTF-16.
        problems: If given, a bad line is added to it and skipped, instead of being raised.
        dialect: `plain`, `lexiconp` or `mfa`, for a file whose numbers could be phones or
            probabilities. By default the file's own numbers decide.

    Raises:
        InputError: The file cannot be read, has a bad line, or has no words.
    """
    if dialect:
        require_choice("dialect", dialect, DIALECTS)
    lexicon = _gather_entries(read_entries(path, encoding, problems, dialect))
    for word in [word for word in lexicon.entries if word[0] in "<!"]:
        if word.lower() in SILENCE_MARKERS:
            del lexicon.entries[word]
    if not lexicon.entries:
        report(InputError("the lexicon has no words", path), problems)
    return lexicon


def _strip_stress(phone: str, digit: bool = True) -> str:
    bare = phone.replace("ˈ", "").replace("ˌ", "") or phone
    return re.sub(r"(?<=\D)\d$", "", bare) if digit else bare


def _gather_entries(listed: Iterable[Entry]) -> Lexicon:
    """Make a lexicon in which each pronunciation of a word comes once, with its best weight."""
    entries: dict[str, tuple[Pronunciation, ...]] = {}
    several: dict[str, dict[tuple[str, ...], float]] = {}
    new = tuple.__new__  # a third of the time of calling Pronunciation
    for word, phones, weight in listed:
        only = (new(Pronunciation, (phones, weight)),)
        if (first := entries.setdefault(word, only)) is not only:
            weights = several.setdefault(word, dict(first))
            weights[phones] = max(weight, weights.get(phones, weight))
    for word, weights in several.items():
        entries[word] = tuple(map(Pronunciation._make, weights.items()))
    return Lexicon(entries)
