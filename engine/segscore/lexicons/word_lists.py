"""Lists of words and phrases, one to a line. Any of them may be followed by its phones."""

import functools
import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from segscore.errors import InputError, examples
from segscore.formats.account import note
from segscore.formats.collector import pause_collector
from segscore.formats.text import excerpt, read_lines
from segscore.lexicons.lexicon import Lexicon, Pronunciation, fold

_MOST_VARIANTS = 16  # of a phrase
_TELLING_LINES = 5000
_LEAST_BARE = 0.1  # of those first lines; a file with fewer is a lexicon with mistakes
_HEADER = re.compile(r"words?\W+(pronunciations?|phones|phonemes|prob\w*|ipa|arpabet)\b.*", re.I)
_PHONE = re.compile(r"[A-Z]{1,3}\d?|[^\W\d_]{1,3}\d|.*[ɐ-ʯːˈ/].*")

Variants = tuple[Pronunciation, ...]
Entry = tuple[str, Variants]


def pronouncer(known: Sequence[Callable[[], Lexicon]]) -> Callable[[str], Entry | None]:
    """Make a function that finds the entry of a word or a phrase, or else gives None.

    Each word is said as the first of the `known` lexicons to have it says it.
    """

    @functools.lru_cache(1 << 18)
    def look_up(word: str) -> Entry | None:
        for lexicon in (load() for load in known):
            if spelling := lexicon.find(word):
                return spelling, lexicon.entries[spelling]
        return None

    def pronounce_phrase(text: str) -> Entry | None:
        words = text.split()
        parts = list(filter(None, map(look_up, words)))
        return _join_phrase(parts) if parts and len(parts) == len(words) else None

    return pronounce_phrase


def read_list_lines(path: Path, encoding: str | None) -> Iterator[tuple[int, str]]:
    """Read the lines that are not comments, with their numbers."""
    for line, text in read_lines(path, encoding):
        if not text.startswith(("# ", "##", ";;", "//")):
            yield line, text.rstrip(",;")


def has_bare_words(lines: Sequence[tuple[int, str]]) -> bool:
    """Whether so many lines are one word alone that the file is a list."""
    return sum(not re.search(r"[\s,;]", text) for _, text in lines) >= _LEAST_BARE * len(lines)


def is_word_list(path: Path, encoding: str | None) -> bool:
    """Whether the file begins as a list of bare words does."""
    lines = list(itertools.islice(read_list_lines(path, encoding), _TELLING_LINES))
    return bool(lines) and has_bare_words(lines)


@pause_collector()
def read_word_list(
    path: Path,
    encoding: str | None,
    known: Sequence[Callable[[], Lexicon]],
    fit: Callable[[Lexicon], Lexicon],
    guess: Callable[[list[str]], Mapping[str, Variants]] = lambda _: {},
    keeps_spelling: Callable[[str], bool] = lambda _: False,
) -> Lexicon | None:
    """Read a list of words and phrases. If the file is an ordinary lexicon, give None.

    Args:
        path: The list.
        encoding: Its code page, if it is not Unicode.
        known: Functions that load lexicons. The first lexicon to have a word says how it is said.
        fit: Keeps the pronunciations that can be used, in the phones that they are needed in.
        guess: Gives pronunciations for the words that no lexicon has.
        keeps_spelling: Whether an entry is named as its line writes it, and not as a lexicon does.
    """
    later = read_list_lines(path, encoding)
    lines = list(itertools.islice(later, _TELLING_LINES))

    pronounce = pronouncer(known)

    @functools.cache
    def is_phone(symbol: str) -> bool:
        return bool(fit(Lexicon({"": (Pronunciation((symbol,)),)})).entries)

    def parse_entry(text: str) -> Entry | None:
        written, *rest = text.split("\t", 1) if "\t" in text else text.split(None, 1) or [""]
        word = "_".join(written.split())
        phones = tuple("".join(rest).split())
        # "Plan B" and "d v d" are phrases, although B and D are phones.
        spelt = (len(phones) > 1 or len(word) < 4) and phones and all(map(is_phone, phones))
        initials = is_list and "\t" not in text and max(map(len, text.split()), default=0) == 1
        if (initials or not spelt) and (found := pronounce(text)):
            return found
        given = fit(Lexicon({word: (Pronunciation(phones),)})).entries if phones else {}
        return next(iter(given.items()), None) or pronounce(text)

    if not lines or _HEADER.fullmatch(lines[0][1]):
        return None
    is_list = has_bare_words(lines)
    if not is_list and not _are_phrases([text for _, text in lines[:5]], parse_entry):
        return None
    is_list = True
    lines = [*lines, *later]
    found = [parse_entry(text) for _, text in lines]
    if bare := [i for i, own in enumerate(found) if not own and not _has_phones(lines[i][1])]:
        words = dict.fromkeys(word for i in bare for word in lines[i][1].split())
        guessed = Lexicon(dict(guess([word for word in words if not pronounce(word)])))
        pronounce = pronouncer([*known, lambda: guessed])
        for i in bare:
            found[i] = pronounce(lines[i][1])
    if missing := [line for line, own in zip(lines, found, strict=True) if not own]:
        listed = examples((excerpt(text) for _, text in missing), 40)
        cause = f"no usable pronunciation of {listed}: write the phones after each of these"
        raise InputError(cause, path, missing[0][0])
    entries: dict[str, Variants] = {}
    for word, variants in filter(None, found):
        entries[word] = tuple(dict.fromkeys(entries.get(word, ()) + variants))
    names: dict[str, str] = {}
    for (word, _), (_, text) in zip(filter(None, found), lines, strict=True):
        written = "_".join(text.split())
        is_other_form = written not in entries and fold(written) == fold(word)
        names.setdefault(word, written if is_other_form and keeps_spelling(written) else word)
    phrases = sum("_" in word for word in entries)
    note(path, f"list of {len(entries)} words, of which {phrases} are phrases")
    return Lexicon({names[word]: variants for word, variants in entries.items()})


def _has_phones(text: str) -> bool:
    """Whether a line that cannot be used was meant as a word and its phones."""
    rest = text.split()[1:]
    short = len(rest) > 2 and max(map(len, rest)) <= 2
    return "\t" in text or short or (len(rest) > 1 and all(map(_PHONE.fullmatch, rest)))


def _are_phrases(texts: list[str], entry: Callable[[str], Entry | None]) -> bool:
    """Whether lines of several words are phrases. The first one that can be read decides."""
    for text in texts:
        if found := entry(text):
            return found[0].count("_") >= len(text.split()) - 1 > 0
        if _has_phones(text) or re.search("[,;]", text):
            break
    return False


def _join_phrase(parts: list[Entry]) -> Entry:
    name, ways = parts[0]
    most = max(_MOST_VARIANTS, len(ways))
    new = tuple.__new__
    for word, choices in parts[1:]:
        name = f"{name}_{word}"
        joined = [new(Pronunciation, (a + b, v + w)) for a, v in ways for b, w in choices]
        ways = tuple(joined[:most])
    return name, ways
