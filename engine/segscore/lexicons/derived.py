"""What is derived from a whole lexicon: its digest, and a copy with a few more words."""

import functools
import hashlib
import itertools
from array import array
from dataclasses import dataclass

from segscore.lexicons.lexicon import Lexicon, Pronunciation, fold
from segscore.lexicons.written import Converted


def digest_lexicon(lexicon: Lexicon) -> str:
    """Return a digest of its words, pronunciations and weights, in their order."""
    variants = list(itertools.chain.from_iterable(lexicon.entries.values()))
    lines = [*lexicon.entries, *(" ".join(variant.phones) for variant in variants)]
    pieces = (piece for way in variants if isinstance(way, Converted) for piece in way.pieces)
    lines += (symbol for piece in pieces for symbol in piece.written)
    digest = hashlib.sha256("\n".join(lines).encode(errors="backslashreplace"))
    digest.update(array("q", map(len, lexicon.entries.values())))
    digest.update(array("d", [variant.weight for variant in variants]))
    return digest.hexdigest()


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

    def find(self, word: str) -> str | None:
        if word in self.entries:
            return word
        if fold(word) in self.entries:
            return fold(word)
        return self.base.find(word) or self.added.find(word)

    @functools.cached_property
    def longest_phrase(self) -> int:
        return max(self.base.longest_phrase, self.added.longest_phrase)

    def lengths_ending_in(self, char: str) -> list[int]:
        lengths = {*self.base.lengths_ending_in(char), *self.added.lengths_ending_in(char)}
        return sorted(lengths, reverse=True)
