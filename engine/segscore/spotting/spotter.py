"""`Spotter`: a recogniser that also says where each of some terms is spoken."""

import functools
import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any, overload

from segscore.corpora.in_memory import Audio, Scores
from segscore.errors import InputError
from segscore.formats.digests import Digests
from segscore.formats.store import make_key, open_cache
from segscore.graphs.labels import Word
from segscore.graphs.lm_graph import LmGraph
from segscore.lexicons.lexicon import fold
from segscore.models.external import TokenScorer
from segscore.models.loading import digest_model
from segscore.recognition.recognizer import Recognizer
from segscore.records.results import Result
from segscore.records.utterances import Utterance
from segscore.settings.jobs import Language
from segscore.settings.runtime import Runtime
from segscore.settings.search import Decoding
from segscore.settings.spotting import Spotting
from segscore.spotting.calibration import load_calibration, name_kind
from segscore.spotting.first_pass import FRAGMENT_BEAM, build_fragment_loop
from segscore.spotting.kept import KeptScores
from segscore.spotting.pipeline import SpottingPipeline, SpottingPlan
from segscore.spotting.queries import make_queries
from segscore.spotting.terms import open_terms
from segscore.vocabulary.base import DecodingGraph
from segscore.vocabulary.language import LanguageSource
from segscore.vocabulary.opening import open_vocabulary
from segscore.vocabulary.spelt import are_phones


class Spotter(Recognizer):
    """Finds where words and phrases are spoken. Threads may share one.

    Args:
        model: As for a `Recognizer`.
        **keys: Those of `segscore spot --help`, but for the ones about a corpus, output files and
            shards. `terms` is a file, a list of terms, or a dict that gives each term's
            pronunciation or None. With `cache`, the scores of all that it hears are kept there.

    Raises:
        InputError: A key, or a file that one names, cannot be used.
    """

    _GROUPS = (Language, Spotting)  # type: ignore[assignment]

    @overload
    def spot(self, audio: Audio | Scores) -> Result: ...  # type: ignore[overload-overlap]
    @overload
    def spot(self, audio: Iterable[Audio | Scores]) -> list[Result | None]: ...
    def spot(self, audio: Any) -> Result | list[Result | None]:
        """Find the terms in one utterance, or in each of a list.

        Args:
            audio: `Audio` or `Scores`, or a list of them.

        Returns:
            A `Result`, whose `hits` are in order of time; or a list of results in the same order,
            with None for each utterance that failed.

        Raises:
            InputError: The one utterance cannot be used.
        """
        return self.decode(audio)

    def keep_scores(self) -> None:
        """Keep first passes from now on: in `cache`, or else in the user's own."""
        self._store = open_cache(self._sources.cache, "scores")

    @functools.cached_property
    def graph(self) -> DecodingGraph:
        if self._has_fragments:
            return build_fragment_loop(self.vocabulary.lexicon, self.model.phones)
        return self.vocabulary.build_graph(self._language)

    def plan_pipeline(self) -> Callable[[Runtime], SpottingPipeline]:  # type: ignore[override]
        sources, tokens, kept = self._sources, self.model.tokens, None
        if self._store:
            keys = self.settings, self._network, sources.pronouncing.guess, sources.reading.encoding
            made_by = make_key(self._first_pass_digests, repr(keys), self._language_keys)
            kept = KeptScores(self._store, made_by, sources.reading)
        gives_phones = bool(tokens and are_phones(tokens) and not sources.lexicon)
        plan = SpottingPlan(
            self.model,
            self.graph,
            not (self._has_fragments or gives_phones),
            frozenset(map(fold, self._list_known())),
            self.settings,
            load_calibration(name_kind(self.model, self._has_language)),
            self.queries,
            self._threshold,
            sources.reading,
            sources.cache,
            kept,
        )
        return functools.partial(SpottingPipeline, plan)

    def digest_inputs(self) -> Digests:
        yield from self._first_pass_digests
        yield "terms", self.queries.digest()

    def _list_known(self) -> Iterable[str]:
        """List the words of the language model or the grammar, if there is one."""
        words = self.graph.words
        if isinstance(words, LmGraph):
            return {symbol.word for symbol in words.symbols if isinstance(symbol, Word)}
        return words.words if words and self._has_language else ()

    @functools.cached_property
    def _first_pass_digests(self) -> list[tuple[str, str | None]]:
        words = self.vocabulary.digest_words(self._language)
        return [("model", digest_model(self.model)), *words, *self._language.digest_files()]

    def _open(self, keys: dict[str, Any], corpus: Sequence[Utterance] = ()) -> None:
        is_path = isinstance(keys.get("terms"), str | os.PathLike)
        listed = None if is_path else keys.pop("terms", None)
        is_users_network = isinstance(keys.get("model"), TokenScorer)  # which has no digest
        language, spotting = self._check_keys(keys)
        if language.isolated:
            raise InputError("spot searches running speech, and so has no use for isolated=true")
        encoding = self._sources.reading.encoding
        terms = open_terms(spotting.terms or listed, encoding)
        self._threshold: float = spotting.threshold
        self._language = LanguageSource(language, encoding)
        self.model = self._open_model(corpus)
        self._language_keys = language.lm_order, language.rule, language.grammar_depth
        self._has_language = bool(language.given)
        self._has_fragments = not (language.given or self.model.tokens)
        beam = FRAGMENT_BEAM * self.model.decoding.beam if self._has_fragments else None
        self.settings = Decoding(adapt=spotting.adapt, beam=beam)
        self.vocabulary = open_vocabulary(self.model, self._sources)
        self.queries = make_queries(terms, self.model, self.vocabulary)
        self.guesses = dict(self.vocabulary.guesses)  # a graph will add the language model's
        if self._sources.cache and not is_users_network:
            self.keep_scores()
