"""What `Recognizer` and `Aligner` share: keys, a model and words that load once, and batches."""

import logging
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

from segscore.corpora.in_memory import Waveforms
from segscore.decoding.pipeline import Pipeline
from segscore.errors import InputError
from segscore.features.blocks import speaker_blocks
from segscore.models.acoustic import AcousticModel
from segscore.models.loading import open_acoustic_model
from segscore.records.results import Result
from segscore.records.serialising import Record, to_result
from segscore.records.utterances import Utterance
from segscore.settings.fields import Settings
from segscore.settings.jobs import Caching, ModelInputs, Network, Pronouncing, SavedScores
from segscore.settings.keys import build_settings, collect_keys
from segscore.settings.runtime import Reading, Runtime
from segscore.vocabulary.base import Vocabulary, WordSources

logger = logging.getLogger(__name__)

_SHARED_GROUPS = (ModelInputs, SavedScores, Network, Pronouncing, Reading, Caching, Runtime)


class Engine(ABC):
    """An engine knows nothing of run folders, Hydra or resuming. A command is a loop around one."""

    _GROUPS: ClassVar[tuple[type[Settings], ...]]  # its keys, besides the shared ones

    model: AcousticModel
    vocabulary: Vocabulary

    @classmethod
    def select_keys(cls, keys: Mapping[str, Any]) -> dict[str, Any]:
        """Return those of a job's keys that the engine takes."""
        return {name: keys[name] for name in collect_keys((*_SHARED_GROUPS, *cls._GROUPS))}

    @classmethod
    def open_for_job(cls, keys: Mapping[str, Any], corpus: Sequence[Utterance]) -> Self:
        """Read a job's model and words, but build no graph and touch no device.

        The job may have finished already, and if not, other processes may do its searching.
        """
        engine = cls.__new__(cls)
        engine._open(cls.select_keys(keys), corpus)
        return engine

    @abstractmethod
    def _open(self, keys: dict[str, Any], corpus: Sequence[Utterance] = ()) -> None:
        """Check the keys, and read the model and the words."""

    def _check_keys(self, keys: dict[str, Any]) -> tuple[Any, ...]:
        """Keep the shared settings, and return those of `_GROUPS`."""
        loaded = {
            name: keys.pop(name)
            for name in ("model", "tokens")
            if not isinstance(keys.get(name), str | os.PathLike | None)
        }
        groups = (*_SHARED_GROUPS, *self._GROUPS)
        inputs, saved, network, pronouncing, reading, caching, runtime, *own = build_settings(
            groups, keys, type(self).__name__
        )
        self._runtime: Runtime = runtime
        self._network: Network = network
        self._sources = WordSources(inputs.lexicon, pronouncing, reading, caching.cache)
        self._given_model = loaded.get("model", inputs.model)
        self._saved = SavedScores(
            tokens=loaded.get("tokens", saved.tokens), score_shift_ms=saved.score_shift_ms
        )
        return tuple(own)

    def _open_model(self, corpus: Sequence[Utterance]) -> AcousticModel:
        encoding = self._sources.reading.encoding
        return open_acoustic_model(self._given_model, self._saved, encoding, corpus, self._network)


def search_in_memory(pipeline: Pipeline, utterances: Sequence[Utterance]) -> dict[str, Record]:
    """Search the utterances in this process, and return each one's record by its id."""
    records: dict[str, Record] = {}
    for searched in pipeline.search_rounds(speaker_blocks(utterances)):
        for block in searched:
            names = (utterance.id for utterance in block.utterances)
            records.update(zip(names, pipeline.make_records(block), strict=True))
    return records


def answer_caller(given: Waveforms, records: Mapping[str, Record]) -> Result | list[Result | None]:
    """Turn the records of what a caller has `given` into results."""
    failures = {name: each["failure"] for name, each in records.items() if "failure" in each}
    results = {name: to_result(each) for name, each in records.items() if name not in failures}
    return arrange_results(given, results, failures)


def arrange_results(
    given: Waveforms, results: Mapping[str, Result], failures: Mapping[str, str]
) -> Result | list[Result | None]:
    """Return one result or raise its failure; for a list, return a list with None for a failure."""
    if not given.listed:
        name = given.utterances[0].id
        if name in failures:
            raise InputError(failures[name])
        return results[name]
    for name, reason in failures.items():
        logger.warning("utterance %s has no result: %s", name, reason)
    return [results.get(utterance.id) for utterance in given.utterances]
