"""A job's guessed pronunciations, and the spelling that it learns for them."""

import logging
from collections.abc import Callable, Container, Iterable, Sequence
from pathlib import Path

from segscore.errors import format_count
from segscore.formats.store import make_key, open_cache
from segscore.g2p.joint_sequence import JointSequenceModel
from segscore.g2p.pronouncer import Entries, Pronouncer
from segscore.lexicons.lexicon import Lexicon
from segscore.text.letters import Alphabet

logger = logging.getLogger(__name__)


class Speller:
    """Says the words that `lexicon` lacks by their letters, in the place of a `Pronouncer`."""

    def __init__(self, alphabet: Alphabet, lexicon: Lexicon) -> None:
        self._alphabet = alphabet
        self._lexicon = lexicon

    def words(self, words: Iterable[str]) -> Entries:
        return self._alphabet.make_lexicon(w for w in words if not self._lexicon.find(w)).entries

    def transcripts(
        self, sentences: Iterable[Sequence[str]], most: int, typos: bool = False
    ) -> Entries:
        return self.words(word for sentence in sentences for word in sentence)


class Guesser:
    """Makes pronouncers, and gathers what they guess in `guesses`.

    With a model's `alphabet`, words are spelt. That is how it was trained, so it is no guess.
    A word of a list gets up to `most` guesses.
    """

    def __init__(
        self, enabled: bool, cache: Path | None, alphabet: Alphabet | None = None, most: int = 1
    ) -> None:
        self.alphabet = alphabet if enabled else None
        self.enabled = enabled
        self.guesses: Entries = {}
        self._cache = cache
        self._most = most

    def make_pronouncer(
        self,
        lexicon: Lexicon,
        load_teacher: Callable[[], Lexicon],
        settled: Container[str | None] = (),
    ) -> Pronouncer | Speller:
        """Return a pronouncer of the words that `lexicon` lacks. `Pronouncer` explains the rest."""
        if self.alphabet:
            return Speller(self.alphabet, lexicon)
        learn = self._learn_spelling if self.enabled else None
        return Pronouncer(lexicon, load_teacher, learn, self.guesses, settled, self._most)

    def make_list_pronouncer(self, known: Sequence[Callable[[], Lexicon]]) -> Pronouncer | Speller:
        """Return a pronouncer for a list of words, which learns from the largest of `known`."""
        teacher = max((load() for load in known), key=lambda lexicon: len(lexicon.entries))
        return self.make_pronouncer(teacher, lambda: teacher)

    def _learn_spelling(self, lexicon: Lexicon) -> JointSequenceModel:
        arrays = open_cache(self._cache, "spelling").fetch(
            make_key(lexicon.digest), lambda: JointSequenceModel.learn(lexicon).arrays
        )
        if not arrays:
            message = "no word is guessed: spelling cannot be learnt from the lexicon's %s"
            logger.info(message, format_count(len(lexicon.entries), "word"))
        return JointSequenceModel(arrays)
