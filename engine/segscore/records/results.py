"""What decoding and alignment say about one utterance."""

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


class Hypothesis(NamedTuple):
    words: tuple[str, ...]
    score: float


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

    @property
    def text(self) -> str:
        return " ".join(word.symbol for word in self.words)
