"""The graph that is searched, with what each of its arcs says about phones and words."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from segscore.graphs.words import Mark
from segscore.kernels.semi_markov import Graph

FILLER_PHONE = "spn"


class PhoneStart(NamedTuple):
    phone: str
    spelt: bool = False  # a token of a word that no list has


class Word(NamedTuple):
    """Which word a path is in. Unless it `ends` here, its last phone and a `WordEnd` follow."""

    word: str
    phones: tuple[str, ...]  # empty for an OOV
    ends: bool = True


class WordPart(NamedTuple):
    """As `Word`, for a spoken word that is not the last of its token: 1965's nineteen."""

    word: str
    phones: tuple[str, ...]
    ends: bool = True


class WordEnd(NamedTuple):
    pass


class Skip(NamedTuple):
    """A word of the transcript that was not said."""

    word: str


Label = PhoneStart | Word | WordPart | WordEnd | Skip | Mark | None


@dataclass(frozen=True, eq=False)
class UnitGraph:
    graph: Graph
    labels: np.ndarray  # [A] each arc's place in `symbols`
    symbols: Sequence[Label]
