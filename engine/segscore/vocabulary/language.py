"""What may be said: a language model, a grammar, or any one word."""

import os
from collections.abc import Callable
from pathlib import Path

from segscore.errors import InputError
from segscore.formats.digests import Digests, digest_files
from segscore.formats.jsgf import read_jsgf
from segscore.formats.store import Arrays, make_key, open_cache
from segscore.graphs.grammars import build_grammar_graph, list_grammar_words
from segscore.graphs.words import WordGraph
from segscore.lexicons.lexicon import Lexicon
from segscore.lm.loading import LanguageModelFile
from segscore.settings.jobs import Language

_LEAST_CACHED = 2**16  # bytes of a language model; a smaller one is built as soon as it is loaded


class LanguageSource:
    """The file that the `Language` keys name, opened.

    A language model is only identified here. It is read when its graph is needed and not cached.

    Attributes:
        lm: The language model or its text, if one is given.
        grammar: The grammar, if one is given.
        isolated: Whether each utterance is one word.
    """

    def __init__(self, settings: Language, encoding: str | None) -> None:
        self._settings = settings
        self.isolated = settings.isolated
        self.grammar = read_jsgf(settings.grammar, encoding) if settings.grammar else None
        self.lm = None
        if settings.lm:
            self.lm = LanguageModelFile(settings.lm, None, encoding)
        elif settings.lm_text:
            self.lm = LanguageModelFile(settings.lm_text, settings.lm_order, encoding)

    def require_some(self) -> None:
        """Refuse keys that do not say what may be said."""
        if not self._settings.given:
            raise InputError(
                "decoding needs one of lm=FILE, lm_text=FILE, grammar=FILE and isolated=true"
            )

    def list_grammar_texts(self) -> list[str]:
        """Return the grammar's words and quoted phrases; none if there is no grammar."""
        return list(list_grammar_words(self.grammar)) if self.grammar else []

    def build_grammar_graph(self, lexicon: Lexicon) -> WordGraph:
        assert self.grammar
        settings = self._settings
        return build_grammar_graph(self.grammar, lexicon, settings.rule, settings.grammar_depth)

    def fetch_lm_graph(
        self, build: Callable[[], Arrays], describe: Callable[[], object], cache: Path | None
    ) -> Arrays:
        """Return the arrays of the language model's graph, from a cache if they are there.

        Args:
            build: Makes the arrays.
            describe: Gives all that decides them besides the language model, as JSON can hold it.
            cache: The job's cache; without one, the user's serves.
        """
        assert self.lm
        if not cache and os.path.getsize(self.lm.path) < _LEAST_CACHED:
            return build()
        key = make_key(self.lm.digest(), describe())
        return open_cache(cache, "graphs").fetch(key, build, str(self.lm.path))

    def digest_files(self) -> Digests:
        if self.grammar:
            yield "grammar", digest_files(self.grammar.files)
        elif self.lm:
            yield "lm_text" if self.lm.order else "lm", digest_files([Path(self.lm.path)])
