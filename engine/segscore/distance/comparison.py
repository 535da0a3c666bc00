"""The keys of `distance` and `classes`, opened into words and a way to compare them."""

import hashlib
import logging
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from segscore.corpora.layouts import read_corpus
from segscore.distance.measures import ignores_stress, make_edit_measure, make_phonemic_measure
from segscore.errors import InputError
from segscore.formats.costs import read_costs
from segscore.formats.digests import Digests
from segscore.lexicons.lexicon import Lexicon
from segscore.models.acoustic import Missing
from segscore.models.loading import digest_model, open_trained_model
from segscore.settings.distances import Measuring
from segscore.settings.jobs import Pronouncing
from segscore.settings.runtime import Reading
from segscore.vocabulary.guessing import Guesser
from segscore.vocabulary.lexicon_files import LexiconReader, open_lexicon

logger = logging.getLogger(__name__)


class Comparison:
    """Which words are compared, and by what measure.

    Attributes:
        lexicon: The words, in the phones that are compared.
        queries: The words of the rows, if they are not the same.
        missing: The words that the model cannot score.
        measure: With method=acoustic, it serves only to average the models of classes.
        utterances: The recordings, with method=acoustic.
    """

    def __init__(
        self,
        settings: Measuring,
        pronouncing: Pronouncing,
        reading: Reading,
        cache: Path | None = None,
        queries: Path | Lexicon | None = None,
    ) -> None:
        self._settings = settings
        self.method = _choose_method(settings, has_queries=bool(queries))
        self.model = open_trained_model(settings.model) if settings.model else None
        self.costs = None
        if settings.costs and self.method == "edit":
            self.costs = read_costs(settings.costs, reading.encoding)
        self.sources = self.model.sources if self.model and self.method != "edit" else None
        if self.method == "phonemic" and not self.sources:
            cause = "this model has no phonemic sources"
            raise InputError(f"{cause}: use method=edit or method=acoustic")
        alphabet = self.model.alphabet if self.model else None
        self.guesser = Guesser(pronouncing.guess, cache, alphabet)
        self.files = LexiconReader(self.model, reading, self.guesser)
        self._read_words(pronouncing.extra_lexicon, queries, reading)
        if self.sources:
            self.measure = make_phonemic_measure(self.sources, self.lexicon, self.queries)
        else:
            self.measure = make_edit_measure(self.costs, self.lexicon, self.queries)
        self.utterances = []
        if settings.corpus and self.method == "acoustic":
            self.utterances = read_corpus(settings.corpus, reading)

    def convert(self, words: Lexicon) -> Lexicon:
        """Return the words in the phones that are compared, without any that the model lacks."""
        if self.model:
            return self.model.fit_lexicon(words)[0]
        words = words.convert_units(self._settings.units)
        return words.strip_stress() if self._drops_stress else words

    def digest_inputs(self) -> Digests:
        """Yield a digest of each input but the recordings, by its key."""
        for key, lexicon, words in (
            ("lexicon", self.lexicon, self.measure.words),
            ("queries", self.queries, self.measure.queries),
        ):
            if lexicon and words:
                names = ascii((list(lexicon.entries), self.missing, self.measure.symbols)).encode()
                yield key, _digest([names, words.symbols, words.starts, words.firsts])
        if self.method == "edit":
            yield "costs", _digest(self.measure.weights.arrays)
        elif self.model:
            yield "model", digest_model(self.model)

    def _read_words(
        self, extra: Path | None, queries: Path | Lexicon | None, reading: Reading
    ) -> None:
        files, source = self.files, self._settings.lexicon
        if extra:
            files.extra = self._fit(open_lexicon(extra, reading), decides_stress=True)[0]
        given = (files.read_list(source) or open_lexicon(source, reading)) if source else None
        lexicon, self.missing = self._fit(given, decides_stress=True)
        if corrected := {w: v for w, v in files.extra.entries.items() if lexicon.find(w)}:
            lexicon = lexicon.overlay(Lexicon(corrected))
        self.queries = files.read_list(queries, lexicon) if queries else None
        if queries and self.queries is None:
            self.queries, lacking = self._fit(open_lexicon(queries, reading))
            self.missing = self.missing | lacking
        if source not in files.lists:  # a list says which words are compared
            lexicon = _add_new_words(lexicon, files.extra, self.queries)
        if not lexicon.entries or (self.queries and not self.queries.entries):
            raise InputError("the lexicon has no words")
        self.lexicon = lexicon

    def _fit(self, words: Lexicon | None, decides_stress: bool = False) -> tuple[Lexicon, Missing]:
        """Queries do not decide whether stress counts, so they are treated as the words are."""
        if self.model or words is None:
            return self.files.read(words)
        if decides_stress:
            in_units = words.convert_units(self._settings.units)
            unstressed = self.costs is not None and ignores_stress(self.costs, in_units)
            self._drops_stress = unstressed or not self._settings.stress
        return self.convert(words), {}


def _add_new_words(lexicon: Lexicon, extra: Lexicon, queries: Lexicon | None) -> Lexicon:
    """The corrected guesses of queries must not join the words that they are compared with."""
    names = queries.entries if queries else ()
    asked = {extra.find(word) for name in names for word in (name, *name.split("_"))}
    new = {w: v for w, v in extra.entries.items() if w not in asked and not lexicon.find(w)}
    return Lexicon(lexicon.entries | new) if new else lexicon


def _choose_method(settings: Measuring, has_queries: bool) -> str:
    """Return the method that the keys mean. A sweep of methods gives every point all the inputs."""
    usual = "phonemic" if settings.model and not settings.costs else "edit"
    method = settings.method or ("acoustic" if settings.corpus else usual)
    if not settings.model and not settings.lexicon:
        example = "segscore distance model=english lexicon=cmudict top=20"
        raise InputError(f"distance needs model= or lexicon=. For example: {example}")
    if method != "edit" and not settings.model:
        raise InputError(f"method={method} needs model=: a folder from train, or english")
    if method == "acoustic" and not settings.corpus:
        raise InputError("method=acoustic needs corpus=: recordings of single words")
    if method == "acoustic" and has_queries:
        raise InputError("method=acoustic takes no queries=: its rows are the recorded words")
    for key, user in ("corpus", "acoustic"), ("costs", "edit"):
        if getattr(settings, key) and method != user:
            logger.warning("%s is not used: it is for method=%s", key, user)
    return method


def _digest(parts: Iterable[bytes | np.ndarray]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part if isinstance(part, bytes) else part.tobytes())
    return digest.hexdigest()
