"""A path of units, read back as phones, words and marks."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from segscore.graphs.labels import PhoneStart, Skip, UnitGraph, Word, WordEnd, WordPart
from segscore.graphs.words import Mark
from segscore.kernels.semi_markov import Path
from segscore.models.context import FILLER

Record = TypeVar("Record", bound=tuple[Any, ...])
_WORD_LABELS = (Word, WordPart, WordEnd)
_new = tuple.__new__  # makes a named tuple at a third of the cost of calling its class


class Stretch(NamedTuple):
    """Frames `start` to `end - 1`."""

    symbol: str
    start: Any  # whole frames, until a word's final times are placed between them
    end: Any
    gain: float = 0.0  # in all, over the filler

    def shift_by(self, frames: int) -> "Stretch":
        return self._replace(start=self.start + frames, end=self.end + frames)


class Said(NamedTuple):
    """A word on a path. `pronunciation` is empty if it is unknown, and None if it was skipped."""

    word: Stretch
    pronunciation: tuple[str, ...] | None
    phones: list[Stretch]
    units: list[Stretch]  # by the unit's number, as text

    def shift_by(self, frames: int) -> "Said":
        phones, units = ([s.shift_by(frames) for s in level] for level in (self.phones, self.units))
        return Said(self.word.shift_by(frames), self.pronunciation, phones, units)


@dataclass
class Parse:
    words: list[Said] = field(default_factory=list)
    steps: list[Mark | str] = field(default_factory=list)  # marks and words in order
    extra: list[Stretch] = field(default_factory=list)  # filler that is in no word
    named: list[int] = field(default_factory=list)  # where each spoken word became known


def make_records(kind: type[Record], rows: Iterable[tuple[Any, ...]]) -> Iterator[Record]:
    """A named tuple of each row, which must have every field."""
    return map(_new, itertools.repeat(kind), rows)


def read_path(
    path: Path, graph: UnitGraph, gains: np.ndarray | None = None, with_units: bool = True
) -> Parse:
    """A word that the path leaves unfinished is not read."""
    parse = Parse()
    phones: list[Stretch] = []
    units: list[Stretch] = []
    earlier: tuple[str, ...] = ()  # the phones of a token's spoken words so far
    between = False  # two of those words
    gains = np.zeros(len(path.arcs)) if gains is None else gains
    columns = (graph.labels[path.arcs], path.units, path.starts, path.durations, gains)
    for label, unit, start, duration, gain in zip(*(c.tolist() for c in columns), strict=True):
        symbol, end = graph.symbols[label], start + duration
        if isinstance(symbol, PhoneStart):
            phones.append(_new(Stretch, (symbol.phone, start, end, gain)))
            if with_units:
                units.append(_new(Stretch, (str(unit), start, end, gain)))
            between = False
            continue
        if isinstance(symbol, _WORD_LABELS):
            if not isinstance(symbol, WordEnd):
                named = symbol
                parse.named += [start] if isinstance(symbol, Word) else ()
                if not symbol.ends:
                    continue
            if between := isinstance(named, WordPart):
                earlier += named.phones
                continue
            word = Stretch(named.word, phones[0].start, end, sum(phone.gain for phone in phones))
            parse.words.append(Said(word, earlier + named.phones, phones, units))
            parse.steps.append(named.word)
            phones, units, earlier = [], [], ()
        elif isinstance(symbol, Skip):
            parse.words.append(Said(Stretch(symbol.word, start, end), None, [], []))
        elif isinstance(symbol, Mark):
            parse.steps.append(symbol)
        elif phones and not between:
            phone, first, _, before = phones[-1]
            phones[-1] = _new(Stretch, (phone, first, end, before + gain))
            if with_units:
                units.append(_new(Stretch, (str(unit), start, end, gain)))
        elif unit == FILLER:
            parse.extra.append(Stretch("", start, end))
    return parse


def segment_table(path: Path | None) -> np.ndarray:
    """[n, 3]: the unit, start and duration of each arc that takes time."""
    if path is None:
        return np.zeros((0, 3), np.int64)
    return np.stack([path.units, path.starts, path.durations], 1)[path.durations > 0]
