"""The keys of `distance` and `classes`, opened into words and a way to compare them."""

import hashlib
import logging
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from segscore.corpora.layouts import read_corpus
from segscore.distance.frequencies import Frequencies
from segscore.distance.measures import (
    LISTENER_COSTS,
    ignores_stress,
    make_edit_measure,
    make_phonemic_measure,
)
from segscore.errors import InputError, examples
from segscore.formats.costs import read_costs
from segscore.formats.digests import Digests
from segscore.lexicons.lexicon import Lexicon
from segscore.lm.loading import LanguageModelFile
from segscore.models.acoustic import Missing
from segscore.models.loading import digest_model, open_trained_model
from segscore.models.model import Model
from segscore.settings.distances import Measuring, Weighing
from segscore.settings.jobs import Pronouncing
from segscore.settings.runtime import Reading
from segscore.vocabulary.guessing import Guesser
from segscore.vocabulary.lexicon_files import LexiconReader, open_lexicon

logger = logging.getLogger(__name__)

_RARITY_IN_EDITS = 0.3  # what a nat of rarity costs, where an edit costs about 1 and not nats


class Comparison:
    """Which words are compared, and by what measure.

    Attributes:
        lexicon: The words, in the phones that are compared.
        queries: The words of the rows, if they are not the same.
        missing: The words that the model cannot score.
        measure: With method=acoustic, it serves only to average the models of classes.
        spelling: The weight of spelling, or None unless words are ranked by similarity.
        uncounted: The words that the language model lacks.
        utterances: The recordings, with method=acoustic.
    """

    def __init__(
        self,
        settings: Measuring,
        pronouncing: Pronouncing,
        reading: Reading,
        cache: Path | None = None,
        queries: Path | Lexicon | None = None,
        weighing: Weighing = Weighing(),  # noqa: B008
    ) -> None:
        self._settings = settings
        self.method = _choose_method(settings, has_queries=bool(queries))
        _check_weighing(weighing, self.method)
        self.model = open_trained_model(settings.model) if settings.model else None
        if weighing.lm and not (settings.method or settings.costs) and _is_english(self.model):
            self.method = "listener"
        self.spelling = (weighing.spelling or 0.0) if weighing.by_similarity else None
        self.costs = None
        if self.method == "listener":
            self.costs = read_costs(LISTENER_COSTS)
        elif settings.costs and self.method == "edit":
            self.costs = read_costs(settings.costs, reading.encoding)
        self._by_costs = self.method in ("edit", "listener")
        self.sources = self.model.sources if self.model and not self._by_costs else None
        if self.method == "phonemic" and not self.sources:
            cause = "this model has no phonemic sources"
            raise InputError(f"{cause}: use method=edit or method=acoustic")
        alphabet = self.model.alphabet if self.model else None
        self.guesser = Guesser(pronouncing.guess, cache, alphabet, settings.guesses)
        self.files = LexiconReader(self.model, reading, self.guesser, cache)
        lm = LanguageModelFile(weighing.lm, encoding=reading.encoding) if weighing.lm else None
        frequencies = Frequencies(lm.read(Lexicon({}))) if lm else None
        self._read_words(pronouncing.extra_lexicon, queries, reading, frequencies)
        if self.sources:
            self.measure = make_phonemic_measure(self.sources, self.lexicon, self.queries)
        else:
            self.measure = make_edit_measure(self.costs, self.lexicon, self.queries)
        self.uncounted: list[str] = []
        if frequencies:
            self._penalise_rare_words(frequencies, weighing)
        self.utterances = []
        if settings.corpus and self.method == "acoustic":
            self.utterances = read_corpus(settings.corpus, reading)

    def convert(self, words: Lexicon) -> Lexicon:
        """Return the words in the phones that are compared, without any that the model lacks."""
        if self.model:
            return self.model.fit_lexicon(words)[0]
        words = words.convert_units(self._settings.units)
        return words.strip_stress() if self._drops_stress else words

    def find_own_columns(self) -> np.ndarray:
        """Return the number of each row's name among the words, in any case, or else -1."""
        if not self.queries:
            return np.arange(len(self.lexicon.entries))
        numbers = {word: number for number, word in enumerate(self.lexicon.entries)}
        found = map(self.lexicon.find, self.queries.entries)
        return np.array([numbers[word] if word else -1 for word in found])

    def digest_inputs(self) -> Digests:
        """Yield a digest of each input but the recordings, by its key."""
        for key, lexicon, words in (
            ("lexicon", self.lexicon, self.measure.words),
            ("queries", self.queries, self.measure.queries),
        ):
            if lexicon and words:
                names = ascii((list(lexicon.entries), self.missing, self.measure.symbols)).encode()
                yield key, _digest([names, words.symbols, words.starts, words.firsts])
        if self.measure.penalties is not None:
            yield "lm", _digest([self.measure.penalties])
        if self._by_costs:
            yield "costs", _digest(self.measure.weights.arrays)
        elif self.model:
            yield "model", digest_model(self.model)

    def _penalise_rare_words(self, frequencies: Frequencies, weighing: Weighing) -> None:
        words = self.lexicon.entries
        self.uncounted = [word for word in words if word not in frequencies]
        if len(self.uncounted) == len(words):
            cause = f"the language model has none of the words, such as {examples(words)}"
            raise InputError(cause, weighing.lm)
        usual = _RARITY_IN_EDITS if self.method == "edit" else 1.0
        weight = usual if weighing.rarity is None else weighing.rarity
        penalties = weight * frequencies.measure_rarity(words)
        self.measure = replace(self.measure, penalties=penalties.astype(np.float32))

    def _read_words(
        self,
        extra: Path | None,
        queries: Path | Lexicon | None,
        reading: Reading,
        frequencies: Frequencies | None,
    ) -> None:
        files, source = self.files, self._settings.lexicon
        if extra:
            files.extra = self._fit(open_lexicon(extra, reading), decides_stress=True)[0]
        given = None
        if source:
            given = files.read_list(source, as_written=True) or open_lexicon(source, reading)
        lexicon, self.missing = self._fit(given, decides_stress=True)
        if frequencies and not source:  # as in decoding, the language model says what may be heard
            counted = {w: ways for w, ways in lexicon.entries.items() if w in frequencies}
            lexicon = Lexicon(counted) if counted else lexicon
        if corrected := {w: v for w, v in files.extra.entries.items() if lexicon.find(w)}:
            lexicon = lexicon.overlay(Lexicon(corrected))
        self.queries = files.read_list(queries, lexicon, as_written=True) if queries else None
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
    if method in ("phonemic", "acoustic") and not settings.model:
        raise InputError(f"method={method} needs model=: a folder from train, or english")
    if method == "acoustic" and not settings.corpus:
        raise InputError("method=acoustic needs corpus=: recordings of single words")
    if method == "acoustic" and has_queries:
        raise InputError("method=acoustic takes no queries=: its rows are the recorded words")
    for key, user in ("corpus", "acoustic"), ("costs", "edit"):
        if getattr(settings, key) and method != user:
            logger.warning("%s is not used: it is for method=%s", key, user)
    return method


def _is_english(model: Model | None) -> bool:
    """Whether the model has exactly CMUdict's phones."""
    return model is not None and set(model.phones) == read_costs(LISTENER_COSTS).symbols


def _check_weighing(weighing: Weighing, method: str) -> None:
    if weighing.rarity is not None and not weighing.lm:
        raise InputError("rarity= needs lm=: a language model, which says what words are rare")
    if weighing.lm and weighing.by_similarity:
        cause = "lm= ranks by how likely a word is to be heard, and similarity by how alike it is"
        raise InputError(f"{cause}. Give lm=, or similarity= and spelling=.")
    if method == "acoustic" and (weighing.lm or weighing.by_similarity):
        raise InputError("method=acoustic takes none of lm=, similarity= and spelling=")


def _digest(parts: Iterable[bytes | np.ndarray]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part if isinstance(part, bytes) else part.tobytes())
    return digest.hexdigest()
