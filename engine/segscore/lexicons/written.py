"""Pronunciations that were converted to a model's phones, and the way back to the user's."""

import functools
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from segscore.lexicons.lexicon import Lexicon, Pronunciation


class Piece(NamedTuple):
    """Some phones as the user wrote them, and the model's phones that stand for them."""

    written: tuple[str, ...]
    phones: tuple[str, ...]


class Converted(Pronunciation):
    """A pronunciation in a model's phones, whose `pieces` say how it was written."""

    pieces: tuple[Piece, ...]

    def list_written(self) -> list[str]:
        return [symbol for piece in self.pieces for symbol in piece.written]


def join_pieces(pieces: Iterable[Piece], weight: float = 0.0) -> Converted:
    """Make a pronunciation of the pieces. One with no sound, such as a stress mark, is left out."""
    kept = tuple(piece for piece in pieces if piece.phones)
    joined = Converted(tuple(phone for piece in kept for phone in piece.phones), weight)
    joined.pieces = kept
    return joined


class Notation:
    """Finds how a lexicon wrote the phones that a search has heard."""

    def __init__(self, lexicon: Lexicon) -> None:
        self._entries = lexicon.entries
        first = next(iter(self._entries.values()), ())
        self._is_converted = any(isinstance(way, Converted) for way in first)

    def find_pieces(self, word: str, phones: tuple[str, ...]) -> tuple[Piece, ...]:
        """Return the pieces of `word`, said with these phones. Give none if it was not converted.

        A guess or a numeral was never written in phones, so each of its phones gets the symbol that
        the lexicon most often has for it.
        """
        for way in self._entries.get(word, ()):
            if isinstance(way, Converted) and way.phones == phones:
                return way.pieces
        if not self._is_converted:
            return ()
        return tuple(self._usual.get((phone,)) or Piece((phone,), (phone,)) for phone in phones)

    @functools.cached_property
    def _usual(self) -> dict[tuple[str, ...], Piece]:
        ways = (way for own in self._entries.values() for way in own if isinstance(way, Converted))
        counts = Counter(piece for way in ways for piece in way.pieces)
        return {piece.phones: piece for piece, _ in reversed(counts.most_common())}
