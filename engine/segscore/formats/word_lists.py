"""Lists of words and phrases, one to a line. Only those that no lexicon knows need their phones."""

import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from segscore.errors import InputError, examples
from segscore.formats.lexicon import Lexicon, Pronunciation
from segscore.formats.text import excerpt, read_lines

_MOST_VARIANTS = 16  # of a phrase
_TELLING_LINES = 5000
_LEAST_BARE = 0.1  # of those first lines; a file with fewer is a lexicon with mistakes

Variants = tuple[Pronunciation, ...]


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

    def looked_up(word: str) -> tuple[str, Variants] | None:
        for lexicon in (load() for load in known):
            if spelling := lexicon.find(word):
                return spelling, lexicon.entries[spelling]
        return None

    def entry(text: str) -> tuple[str, Variants] | None:
        written, *rest = text.split("\t", 1) if "\t" in text else text.split(None, 1) or [""]
        word, phones = "_".join(written.split()), tuple("".join(rest).split())
        given = fit(Lexicon({word: (Pronunciation(phones),)})).entries if phones else {}
        # "Plan B" is a phrase, although B is a phone.
        if given and (len(phones) > 1 or len(word) < 4):
            return next(iter(given.items()))
        parts = [looked_up(each) for each in text.split()]
        if parts and all(parts):
            return _phrase(filter(None, parts))
        return next(iter(given.items()), None)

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


def _is_phrase(text: str, entry: Callable[[str], tuple[str, Variants] | None]) -> bool:
    found = entry(text)
    return found is not None and found[0].count("_") >= len(text.split()) - 1 > 0


def _phrase(parts: Iterable[tuple[str, Variants]]) -> tuple[str, Variants]:
    words, choices = zip(*parts, strict=True)
    ways = itertools.islice(itertools.product(*choices), max(_MOST_VARIANTS, len(choices[0])))
    return "_".join(words), tuple(
        Pronunciation(sum((v.phones for v in way), ()), sum(v.weight for v in way)) for way in ways
    )
