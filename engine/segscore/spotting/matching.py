"""Where a sequence of words has the terms, as they are written."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from segscore.spotting.terms import split_words


class TermMatcher:
    """Finds terms as whole words, whatever their case, punctuation and hyphens."""

    def __init__(self, terms: Iterable[str]) -> None:
        self._by_first_word: dict[str, list[tuple[str, tuple[str, ...]]]] = defaultdict(list)
        for term in terms:
            if words := split_words(term):
                self._by_first_word[words[0]].append((term, words))

    def find(self, words: Sequence[str]) -> Iterator[tuple[str, int, int]]:
        """Yield each term that is among `words`, with its first word and one past its last."""
        parts, owners = split_each(words)
        ends: dict[str, int] = {}  # a term does not overlap itself
        for at, part in enumerate(parts):
            for term, own in self._by_first_word.get(part, ()):
                if tuple(parts[at : at + len(own)]) == own and at >= ends.get(term, 0):
                    ends[term] = at + len(own)
                    yield term, owners[at], owners[ends[term] - 1] + 1


def split_each(words: Sequence[str]) -> tuple[list[str], list[int]]:
    """Return the parts of all these words as `split_words` gives them, and the word of each."""
    parts: list[str] = []
    owners: list[int] = []
    for place, word in enumerate(words):
        own = (word.lower(),) if word.isascii() and word.isalpha() else split_words(word)
        parts += own
        owners += [place] * len(own)
    return parts, owners
