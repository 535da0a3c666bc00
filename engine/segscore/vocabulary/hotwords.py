"""Words that a decode should favour: their file, and their place in a lexicon."""

from collections.abc import Callable, Iterable
from pathlib import Path

from segscore.errors import InputError
from segscore.lexicons.extended import extend_lexicon
from segscore.lexicons.lexicon import Lexicon, Pronunciation
from segscore.lexicons.word_lists import read_list_lines
from segscore.lexicons.written import Converted, join_pieces


def read_hotwords(
    file: Path, encoding: str | None, split: Callable[[str], Iterable[str]]
) -> list[str]:
    """Return the words of a file of words or phrases. `split` divides one line into words."""
    words = [word for _, text in read_list_lines(file, encoding) for word in split(text)]
    if not words:
        raise InputError("it lists no words", file)
    return words


def favour_words(lexicon: Lexicon, words: Iterable[str], bonus: float) -> Lexicon:
    """Return `lexicon` with `bonus` added to the log probability of those `words` that it has."""
    names = filter(None, map(lexicon.find, words))
    raised = {name: tuple(_add_bonus(v, bonus) for v in lexicon.entries[name]) for name in names}
    return extend_lexicon(lexicon, raised)


def _add_bonus(variant: Pronunciation, bonus: float) -> Pronunciation:
    if isinstance(variant, Converted):
        return join_pieces(variant.pieces, variant.weight + bonus)
    return Pronunciation(variant.phones, variant.weight + bonus)
