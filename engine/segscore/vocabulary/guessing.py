"""A job's guessed pronunciations, and the spelling that it learns for them."""

import logging
from collections.abc import Callable, Container, Sequence
from pathlib import Path

from segscore.errors import format_count
from segscore.formats.store import make_key, open_cache
from segscore.g2p.joint_sequence import JointSequenceModel
from segscore.g2p.pronouncer import Entries, Pronouncer
from segscore.lexicons.derived import digest_lexicon
from segscore.lexicons.lexicon import Lexicon

logger = logging.getLogger(__name__)


class Guesser:
    """Makes pronouncers, and gathers what they guess in `guesses`."""

    def __init__(self, enabled: bool, cache: Path | None) -> None:
        self.enabled = enabled
        self.guesses: Entries = {}
        self._cache = cache

    def make_pronouncer(
        self,
        lexicon: Lexicon,
        load_teacher: Callable[[], Lexicon],
        settled: Container[str | None] = (),
    ) -> Pronouncer:
        """Return a pronouncer of the words that `lexicon` lacks. `Pronouncer` explains the rest."""
        learn = self._learn_spelling if self.enabled else None
        return Pronouncer(lexicon, load_teacher, learn, self.guesses, settled)

    def make_list_pronouncer(self, known: Sequence[Callable[[], Lexicon]]) -> Pronouncer:
        """Return a pronouncer for a list of words, which learns from the largest of `known`."""
        teacher = max((load() for load in known), key=lambda lexicon: len(lexicon.entries))
        return self.make_pronouncer(teacher, lambda: teacher)

    def _learn_spelling(self, lexicon: Lexicon) -> JointSequenceModel:
        arrays = open_cache(self._cache, "spelling").fetch(
            make_key(digest_lexicon(lexicon)), lambda: JointSequenceModel.learn(lexicon).arrays
        )
        if not arrays:
            message = "no word is guessed: spelling cannot be learnt from the lexicon's %s"
            logger.info(message, format_count(len(lexicon.entries), "word"))
        return JointSequenceModel(arrays)
