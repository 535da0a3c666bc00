"""A reference and a hypothesis written alike, so that only differences of speech are errors."""

import functools
import itertools
import re
from collections.abc import Callable, Sequence

from rapidfuzz.distance import Levenshtein

from segscore.g2p.pronouncer import ITSELF, make_english_pattern
from segscore.lexicons.lexicon import Pronunciation, fold
from segscore.text.english import classify_neighbour
from segscore.text.spoken_forms import build_spoken_forms
from segscore.text.transcripts import is_tag

# Only the marks of sentences: others, such as { and @, may be phones or be read aloud.
_MARKS = '.,;!?"“”„«»‹›…()¿¡।؟،。，、！？；：「」『』《》（）'
_DIVIDER = re.compile(r"[—–。，、！？；：]|--+|\.\.+|^-$|(?<=[^\W\d])-|-(?=[^\W\d])")
_COLON = re.compile(r"(?<=\w\w):$")  # after one letter, it is a long vowel
_LONGEST_STRETCH = 200  # words; in a longer run of errors, numerals are left as they are


def normalise_pair(
    reference: Sequence[str], hypothesis: Sequence[str]
) -> tuple[list[str], list[str]]:
    """Return both without punctuation or tags, and with hyphenated words divided.

    Where they differ, an English numeral or abbreviation on one side becomes the words that it may
    be read as, if those are nearer to the other side. Case is kept.
    """
    reference, hypothesis = _drop_punctuation(reference), _drop_punctuation(hypothesis)
    edits = Levenshtein.opcodes(list(map(fold, reference)), list(map(fold, hypothesis)))
    said: list[str] = []
    heard: list[str] = []
    i = j = 0
    for match in edits.as_matching_blocks():
        written = _read_aloud(reference, i, match.a, hypothesis[j : match.b])
        heard += _read_aloud(hypothesis, j, match.b, written)
        said += written
        i = match.a + match.size
        j = match.b + match.size
        said += reference[match.a : i]
        heard += hypothesis[match.b : j]
    return said, heard


def join_clitics(words: Sequence[str], text: str, can_hear: Callable[[str], bool]) -> list[str]:
    """Undo `tokenise`'s division of l'homme or dog's, unless a decoder would write them so too.

    Args:
        words: Those that `tokenise` gave.
        text: What it was given.
        can_hear: Says whether the decoder has a word.
    """
    joined, written = list(words[:1]), fold(text)
    for before, word in itertools.pairwise(words):
        clitic = before if before.endswith("'") else word if word.startswith("'") else None
        divided = clitic and fold(before + word) in written
        if clitic and divided and (can_hear(before + word) or not can_hear(clitic)):
            joined[-1] += word
        else:
            joined.append(word)
    return joined


def strip_marks(word: str) -> str:
    """Return a word without the punctuation at its edges."""
    return _COLON.sub("", word.strip(_MARKS))


def _drop_punctuation(words: Sequence[str]) -> list[str]:
    plain = []
    for word in words:
        if word.isalnum():
            plain.append(word)
        elif not is_tag(word):
            plain += filter(None, map(strip_marks, _DIVIDER.split(word)))
    return plain


def _read_aloud(words: list[str], start: int, stop: int, other: list[str]) -> list[str]:
    """Return the words from `start` to `stop`, each in the form that is nearest to `other`."""
    if not other or stop - start + len(other) > _LONGEST_STRETCH:
        return words[start:stop]
    target = list(map(fold, other))
    chosen: list[str] = []
    for at in range(start, stop):
        before = classify_neighbour(words[at - 1]) if at else ""
        after = classify_neighbour(words[at + 1]) if at + 1 < len(words) else ""
        forms = _list_forms(words[at], before, after)
        if len(forms) > 1:
            trials = ([*chosen, *form, *words[at + 1 : stop]] for form in forms)
            distances = [Levenshtein.distance(list(map(fold, each)), target) for each in trials]
            forms = [forms[distances.index(min(distances))]]
        chosen += forms[0]
    return chosen


@functools.lru_cache(maxsize=2**14)
def _list_forms(token: str, before: str, after: str) -> list[tuple[str, ...]]:
    """List the token as it is, and then the likeliest ways to read it between these neighbours."""

    def say(word: str) -> tuple[Pronunciation, ...]:
        return () if word == ITSELF else (Pronunciation((word.rstrip("."),)),)

    pattern = make_english_pattern(token, [(before, after)])
    forms = build_spoken_forms(pattern, say) if pattern else ()
    return [(token,), *(form.phones for form in forms)]
