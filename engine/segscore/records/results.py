"""What decoding and alignment say about one utterance."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from segscore.records.utterances import Seconds

# Why alignment flags a word.
NOT_SPOKEN = "not spoken"
POOR_FIT = "poor fit"


class Span(NamedTuple):
    """A stretch of an utterance, timed from the utterance's own start."""

    symbol: str
    start: Seconds
    duration: Seconds
    score: float  # log-likelihood for each frame, relative to the filler model
    confidence: float | None = None  # 0 to 1, for decoded words


class Flag(NamedTuple):
    """A word of a transcript whose times cannot be trusted."""

    word: int  # its place in `Result.words`
    reason: str


@dataclass(frozen=True)
class Hypothesis:
    """An entry of an N-best list. It unpacks as the pair of its words and its score.

    `score` is `acoustic_score + lm_weight * lm_score - insertion_penalty * len(words)`.
    """

    words: tuple[str, ...]
    score: float
    acoustic_score: float | None = None  # an older run folder has neither
    lm_score: float | None = None  # natural log

    def __iter__(self) -> Iterator[Any]:
        return iter((self.words, self.score))


class WordLink(NamedTuple):
    """A word between two nodes of a lattice. Scores add up along a path as in a `Hypothesis`."""

    source: int
    target: int
    word: str  # empty for a pause
    acoustic_score: float
    lm_score: float


class WordLattice(NamedTuple):
    """Paths lead from the first node to the last, through rising numbers.

    One empty link leaves the first node, which is at the utterance's start.
    """

    times: tuple[Seconds, ...]  # of each node
    links: tuple[WordLink, ...]  # sorted by source


@dataclass(frozen=True)
class Result:
    """The best path through one utterance. Silence is the gaps between its spans."""

    id: str
    speaker: str | None
    duration: Seconds
    score: float
    words: tuple[Span, ...]
    phones: tuple[Span, ...]
    units: tuple[Span, ...] = ()  # the model's own segments, where they are finer than phones
    nbest: tuple[Hypothesis, ...] = ()
    damage: str | None = None  # why part of its recording is missing, if it is
    # Decoding with a grammar.
    rules: tuple[Span, ...] = ()
    sense: str | None = None
    form: dict[str, Any] | None = None
    # Decoding with preselection.
    shortlist: tuple[str, ...] | None = None
    # Spotting.
    hits: tuple[Span, ...] = ()  # each symbol is a term
    # Alignment.
    unknown_words: tuple[str, ...] = ()  # absorbed by the filler model
    skipped_words: tuple[str, ...] = ()  # in the transcript, but not found in the audio
    mismatch: bool = False
    unmatched: tuple[Span, ...] = ()  # speech that the transcript has no words for
    flags: tuple[Flag, ...] = ()
    # Decoding with `lattices`.
    lattice: WordLattice | None = None

    @property
    def text(self) -> str:
        return " ".join(word.symbol for word in self.words)
