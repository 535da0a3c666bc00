"""`Recognizer`: speech to words, with a model and a graph that are loaded once."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, overload

import numpy as np

from segscore.corpora.in_memory import Audio, Scores, Waveforms
from segscore.decoding.accuracy import BEST_N
from segscore.decoding.decoder import Decoder, Found
from segscore.decoding.engine import Engine, answer_caller, search_in_memory
from segscore.decoding.normalising import join_clitics
from segscore.decoding.pipeline import Block, Pipeline, SearchedBlock
from segscore.decoding.preselection import Classes, require_sources
from segscore.decoding.speakers import FeatureReader, SpeakerAdapter
from segscore.features.frames import Features
from segscore.formats.digests import Digests, digest_files
from segscore.formats.store import Store
from segscore.graphs.lm_graph import LmGraph
from segscore.graphs.words import WordGraph
from segscore.kernels.machine import Machine
from segscore.lexicons.lexicon import Lexicon, fold
from segscore.models.acoustic import AcousticModel
from segscore.models.loading import digest_model
from segscore.recognition.pieces import Division, divide_recordings, list_pieces
from segscore.recognition.retiming import Retimer, choose_timing_model
from segscore.recognition.word_classes import fetch_classes, locate_table, read_classes
from segscore.records.results import Result
from segscore.records.serialising import Record, to_record
from segscore.records.utterances import Failure, Utterance
from segscore.settings.jobs import Language, OpenVocabulary, Pronouncing
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.search import Decoding, Timing
from segscore.vocabulary.base import DecodingGraph, WordSources
from segscore.vocabulary.language import LanguageSource
from segscore.vocabulary.opening import open_vocabulary


class Recognizer(Engine):
    """Turns speech into words. Threads may share one.

    Args:
        model: A model's folder, `"english"`, a CTC network's hub name, a loaded `Model`, or your
            own `TokenScorer`. For `Scores`, leave it out and give `tokens`: a list or a file.
        **keys: Those of `segscore decode --help`, but for the ones about a corpus, output files
            and shards. A model of phones needs one of `lm`, `lm_text`, `grammar` and `isolated`.

    Raises:
        InputError: A key, or a file that one names, cannot be used.
    """

    _GROUPS = (Language, OpenVocabulary, Decoding, Timing)
    _store: Store | None = None  # where a `Spotter` keeps cuts and first passes

    def __init__(self, model: object = None, **keys: Any) -> None:
        self._open(keys | {"model": model})
        self._pipeline = self.plan_pipeline()(self._runtime)

    @overload
    def decode(self, audio: Audio | Scores) -> Result: ...  # type: ignore[overload-overlap]
    @overload
    def decode(self, audio: Iterable[Audio | Scores]) -> list[Result | None]: ...
    def decode(self, audio: Any) -> Result | list[Result | None]:
        """Find the words of one utterance, or of each in a list.

        Args:
            audio: `Audio` or `Scores`, or a list of them. A list is searched as a batch.

        Returns:
            A `Result`; or a list in the same order, with None for each utterance that failed.

        Raises:
            InputError: The one utterance cannot be used, for example because it is silent.
        """
        given = Waveforms.of(audio)
        utterances = given.read(self._sources.reading)
        divisions = self.divide(utterances)
        records = search_in_memory(self._pipeline, list_pieces(utterances, divisions))
        for name, division in divisions.items():
            records[name] = division.join([records.pop(piece.id) for piece in division.pieces])
        return answer_caller(given, records)

    def divide(self, utterances: Sequence[Utterance]) -> dict[str, Division]:
        """Cut the long recordings at pauses. A grammar or a single word spans a whole utterance."""
        if self._language.grammar or self._language.isolated:
            return {}
        reading, threads = self._sources.reading, self._runtime.threads
        return divide_recordings(utterances, reading, threads, self.settings, self._store)

    @functools.cached_property
    def graph(self) -> DecodingGraph:
        return self.vocabulary.build_graph(self._language)

    def plan_pipeline(self) -> Callable[[Runtime], "DecodingPipeline"]:
        """Build the graph, and return what sets it up on a device. That can go to any process."""
        return functools.partial(
            DecodingPipeline,
            self.model,
            self.graph.lexicon,
            self.graph.words,
            self.settings,
            self._sources.reading,
            self._sources.cache,
            classes=self._find_classes(),
            make_retimer=self._plan_retimer(),
        )

    def digest_inputs(self) -> Digests:
        """Yield a digest of each input that decides the results, by its key."""
        yield "model", digest_model(self.model)
        yield from self.vocabulary.digest_words(self._language)
        if self._times:
            yield "times", digest_model(self._timing_model) if self._timing_model else "own"
        if self._class_table:
            yield "classes", digest_files([self._class_table])
        yield from self._language.digest_files()

    def _open(self, keys: dict[str, Any], corpus: Sequence[Utterance] = ()) -> None:
        language, spelling, settings, timing = self._check_keys(keys)
        self.settings: Decoding = settings
        settings.require_search(language.isolated)
        self._class_table = locate_table(settings.classes) if settings.classes else None
        self._language = LanguageSource(language, self._sources.reading.encoding)
        self.model = self._open_model(corpus)
        self.vocabulary = open_vocabulary(self.model, self._sources, spelling)
        self.vocabulary.require_language(self._language)
        self._times: Path | None = timing.times
        self._timing_model = choose_timing_model(self._times, self.model)

    def _plan_retimer(self) -> Callable[[Runtime], Retimer] | None:
        if not self._timing_model:
            return None
        sources = WordSources(None, Pronouncing(), self._sources.reading, self._sources.cache)
        return functools.partial(Retimer, self._timing_model, sources, self._times is None)

    def _find_classes(self) -> Classes | None:
        if not self.settings.preselect:
            return None
        sources, lexicon = require_sources(self.model), self.graph.lexicon
        if self._class_table:
            return read_classes(self._class_table, lexicon, self._sources.reading.encoding)
        return fetch_classes(sources, lexicon, self._runtime, self._sources.cache)


class DecodingPipeline(Pipeline):
    """Audio to words on one machine. Without a graph of `words`, each utterance is one word."""

    def __init__(
        self,
        model: AcousticModel,
        lexicon: Lexicon,
        words: LmGraph | WordGraph | None,
        settings: Decoding,
        reading: Reading,
        cache: Path | None,
        runtime: Runtime,
        classes: Classes | None = None,
        make_retimer: Callable[[Runtime], Retimer] | None = None,
    ) -> None:
        machine = Machine(runtime)
        adapter = SpeakerAdapter(model, machine) if settings.adapt else None
        super().__init__(lexicon, machine, FeatureReader(model, machine, reading, cache), adapter)
        self._decoder = Decoder(model, lexicon, words, settings, machine, BEST_N, classes)
        self._isolated = words is None
        self._nbest = settings.nbest
        self._retimer = make_retimer(runtime) if make_retimer else None

    def search_rounds(self, blocks: Iterable[Block]) -> Iterator[list[SearchedBlock]]:
        """Aligning needs both the words and the device, so with it results are finished here."""
        for searched in super().search_rounds(blocks):
            if not self._retimer:
                yield searched
                continue
            decoded = [self._finish(block) for block in searched]
            retimed = self._retimer.retime([block.utterances for block in searched], decoded)
            yield [
                block._replace(found=[retimed.get(each.id, each) for each in outcomes])
                for block, outcomes in zip(searched, decoded, strict=True)
            ]

    def _find_segments(self, items: list[Features]) -> list[np.ndarray]:
        return self._decoder.find_segments(items)

    def _search(self, items: list[Features]) -> Sequence[Found | None]:
        return self._decoder.search(items)

    def _make_result(self, item: Features, found: Found | None) -> Result | Failure:
        return self._decoder.make_result(item, found)

    def _read_reference(self, text: str) -> list[str]:
        return join_clitics(super()._read_reference(text), text, self._decoder.can_hear)

    def _make_record(self, result: Result, reference: str | None) -> Record:
        """For an isolated word, note where the right one came, and then cut the list to `nbest`."""
        if not self._isolated:
            return to_record(result, reference)
        shortened = dataclasses.replace(result, nbest=result.nbest[: self._nbest])
        record = to_record(shortened, reference)
        if result.shortlist is not None:
            record["shortlist_size"] = len(result.shortlist)
        if reference is not None:
            right = fold(reference)
            ranked = [fold(" ".join(hypothesis.words)) for hypothesis in result.nbest]
            record["rank"] = ranked.index(right) + 1 if right in ranked else None
            if result.shortlist is not None:
                record["in_shortlist"] = reference in result.shortlist
        return record
