"""A lexicon with a few more words than another, which it shares its indexes with."""

import functools
from dataclasses import dataclass

from segscore.lexicons.lexicon import Lexicon, Pronunciation


def extend_lexicon(base: Lexicon, added: dict[str, tuple[Pronunciation, ...]]) -> Lexicon:
    """Return `base` with the `added` entries, which replace any that it has.

    The result looks words up through the indexes of `base`. Indexing CMUdict again would take
    longer than aligning a sentence.
    """
    return _Extended(base.entries | added, base, Lexicon(added)) if added else base


@dataclass(frozen=True, repr=False)
class _Extended(Lexicon):
    base: Lexicon
    added: Lexicon

    def _find_loosely(self, word: str) -> str | None:
        return self.base.find(word) or self.added.find(word)

    @functools.cached_property
    def longest_phrase(self) -> int:
        return max(self.base.longest_phrase, self.added.longest_phrase)

    def lengths_ending_in(self, char: str) -> list[int]:
        lengths = {*self.base.lengths_ending_in(char), *self.added.lengths_ending_in(char)}
        return sorted(lengths, reverse=True)
