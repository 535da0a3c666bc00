"""What a recogniser or an aligner asks about its words, whether they are pronounced or spelt."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from segscore.formats.digests import Digests
from segscore.g2p.pronouncer import Entries
from segscore.graphs.lm_graph import LmGraph
from segscore.graphs.words import WordGraph
from segscore.lexicons.lexicon import Lexicon
from segscore.models.acoustic import Missing
from segscore.records.utterances import Utterance
from segscore.settings.jobs import Pronouncing
from segscore.settings.runtime import Reading
from segscore.vocabulary.language import LanguageSource


@dataclass(frozen=True)
class WordSources:
    """Where a job's words come from. A lexicon may be a path or may be loaded already."""

    lexicon: Path | Lexicon | None
    pronouncing: Pronouncing
    reading: Reading
    cache: Path | None = None


class DecodingGraph(NamedTuple):
    """What a decoder may hear."""

    words: LmGraph | WordGraph | None  # None means any one word of the lexicon
    lexicon: Lexicon
    size: int  # how many words are known, and need not be spelt out


class Vocabulary(ABC):
    """The words that one model can score.

    Attributes:
        lexicon: Those of the user's files, or else the model's own.
        missing: The words of those files that the model cannot score, and what it lacks for each.
        guesses: The pronunciations that have been guessed so far.
    """

    lexicon: Lexicon
    missing: Missing
    guesses: Entries

    @abstractmethod
    def require_language(self, language: LanguageSource) -> None:
        """Refuse a decode that `language` does not say enough about. It builds nothing."""

    @abstractmethod
    def build_graph(self, language: LanguageSource) -> DecodingGraph:
        """Return the graph of what `language` allows."""

    @abstractmethod
    def list_sayable(self, language: LanguageSource) -> set[str] | None:
        """Return the words that `language` allows, or None for all. Raise what a decode would."""

    @abstractmethod
    def read_transcripts(
        self, utterances: Sequence[Utterance], written_in: str
    ) -> tuple[list[Utterance], Lexicon]:
        """Return the utterances as they should be aligned, and a lexicon of all that they say.

        `written_in` is the key `transcripts`: auto, words or phones.
        """

    @abstractmethod
    def say_texts(self, texts: Sequence[str]) -> Lexicon:
        """Return a lexicon of all that these texts say, with no word taken for a typo."""

    @abstractmethod
    def digest_words(
        self, language: LanguageSource | None, transcribed: Sequence[Utterance] = ()
    ) -> Digests:
        """Yield the digest of the words of a decode, or without `language` of an alignment."""
