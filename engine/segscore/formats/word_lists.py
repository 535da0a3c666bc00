"""Lists of words and phrases, one to a line. Only those that no lexicon knows need their phones."""

import functools
import itertools
import re
from collections.abc import Callable, Sequence
from pathlib import Path

from segscore.errors import InputError, examples
from segscore.formats.collector import collector_paused
from segscore.formats.lexicon import Lexicon, Pronunciation
from segscore.formats.text import excerpt, read_lines

_MOST_VARIANTS = 16  # of a phrase
_TELLING_LINES = 5000
_LEAST_BARE = 0.1  # of those first lines; a file with fewer is a lexicon with mistakes

Variants = tuple[Pronunciation, ...]
Entry = tuple[str, Variants]


def pronouncer(known: Sequence[Callable[[], Lexicon]]) -> Callable[[str], Entry | None]:
    """What says a word or a phrase: each word as the first of `known` to have it does."""

    @functools.lru_cache(1 << 18)
    def looked_up(word: str) -> Entry | None:
        for lexicon in (load() for load in known):
            if spelling := lexicon.find(word):
                return spelling, lexicon.entries[spelling]
        return None

    def pronounced(text: str) -> Entry | None:
        words = text.split()
        parts = list(filter(None, map(looked_up, words)))
        return _phrase(parts) if parts and len(parts) == len(words) else None

    return pronounced


@collector_paused()
def read_word_list(
    path: Path,
    encoding: str | None,
    known: Sequence[Callable[[], Lexicon]],
    fit: Callable[[Lexicon], Lexicon],
) -> Lexicon | None:
    """The list's entries, or None if the file is an ordinary lexicon.

    A word is said as the first of `known` to have it says it. `fit` keeps the pronunciations that
    can be used, in the phones that they are needed in.
    """
    later = (
        (line, text.rstrip(",;"))
        for line, text in read_lines(path, encoding)
        if not text.startswith(("# ", "##", ";;", "//"))
    )
    lines = list(itertools.islice(later, _TELLING_LINES))

    pronounced = pronouncer(known)

    @functools.cache
    def is_phone(symbol: str) -> bool:
        return bool(fit(Lexicon({"": (Pronunciation((symbol,)),)})).entries)

    def entry(text: str) -> Entry | None:
        written, *rest = text.split("\t", 1) if "\t" in text else text.split(None, 1) or [""]
        word, phones = "_".join(written.split()), tuple("".join(rest).split())
        # "Plan B" is a phrase, although B is a phone.
        spelt = (len(phones) > 1 or len(word) < 4) and phones and all(map(is_phone, phones))
        if not spelt and (found := pronounced(text)):
            return found
        given = fit(Lexicon({word: (Pronunciation(phones),)})).entries if phones else {}
        return next(iter(given.items()), None) or pronounced(text)

    bare = sum(not re.search(r"[\s,;]", text) for _, text in lines)
    if not lines or (bare < _LEAST_BARE * len(lines) and not _is_phrase(lines[0][1], entry)):
        return None
    entries: dict[str, Variants] = {}
    missing = []
    for line, text in itertools.chain(lines, later):
        if found := entry(text):
            entries[found[0]] = tuple(dict.fromkeys(entries.get(found[0], ()) + found[1]))
        else:
            missing.append((line, excerpt(text)))
    if missing:
        listed = examples((text for _, text in missing), 40)
        cause = f"no usable pronunciation of {listed}: write the phones after each of these"
        raise InputError(cause, path, missing[0][0])
    return Lexicon(entries)


def _is_phrase(text: str, entry: Callable[[str], Entry | None]) -> bool:
    found = entry(text)
    return found is not None and found[0].count("_") >= len(text.split()) - 1 > 0


def _phrase(parts: list[Entry]) -> Entry:
    name, ways = parts[0]
    most, new = max(_MOST_VARIANTS, len(ways)), tuple.__new__
    for word, choices in parts[1:]:
        name = f"{name}_{word}"
        joined = [new(Pronunciation, (a + b, v + w)) for a, v in ways for b, w in choices]
        ways = tuple(joined[:most])
    return name, ways
