"""What every recipe is made of: a corpus on disk, forced alignment, and passes over both."""

import dataclasses
import functools
import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

from segscore.decoding.parses import read_path, segment_table
from segscore.decoding.viterbi import Task, Viterbi
from segscore.errors import InputError
from segscore.features.affine import identity
from segscore.features.blocks import speaker_blocks, spread
from segscore.features.cmvn import mean_and_variance
from segscore.features.extraction import Extractor
from segscore.features.frames import Features
from segscore.features.pipeline import resolve_front_end
from segscore.formats.lexicon import Lexicon
from segscore.formats.transcripts import tokenise
from segscore.formats.utterances import Failure, Utterance
from segscore.graphs.compiler import Compiler, UnitGraph
from segscore.graphs.words import transcript_graph
from segscore.kernels.machine import Machine
from segscore.kernels.segment_scores import Trajectories
from segscore.models.context import ContextDependency
from segscore.models.model import Model
from segscore.models.storage import bank_arrays, bank_from_arrays
from segscore.settings.features import FeatureSettings
from segscore.settings.runtime import Reading
from segscore.training.alignments import Alignment, Labels, rows
from segscore.training.checkpoints import Arrays, Checkpoints
from segscore.training.feature_store import Batch, FeatureStore

Result = TypeVar("Result")
ALIGNING_BEAM = 300.0
_PRIOR_UTTERANCES = 200
_KEPT_GRAPHS = 2048

_log = logging.getLogger(__name__)


class Trainer:
    """Use it where `machine.exact()` holds. `lexicon` splits transcripts into words."""

    def __init__(
        self,
        utterances: Sequence[Utterance],
        lexicon: Lexicon | None,
        front_end: FeatureSettings,
        machine: Machine,
        reading: Reading,
        work: Path,
        cache: Path | None = None,
    ) -> None:
        self.machine, self.checkpoints = machine, Checkpoints(work)
        self._reading, self._cache = reading, cache
        self.utterances = [each for each in utterances if each.text is not None]
        self._untold = [Failure(u.id, "it has no transcript") for u in utterances if u.text is None]
        self.front_end = resolve_front_end(front_end, self.utterances, reading)
        self.words: dict[str, int] = {}  # every word of the transcripts, and its number
        self._spellings: list[str] = []
        self._compiled: tuple[ContextDependency, Lexicon, Callable[..., UnitGraph]] | None = None
        self._transcripts = [self._numbered(each.text or "", lexicon) for each in self.utterances]

        extractor = Extractor(self.front_end, machine, reading, cache)
        self.prior = self.checkpoints.remember(lambda: self._prior(extractor))["prior"]
        places = {utterance.id: i for i, utterance in enumerate(self.utterances)}
        blocks = speaker_blocks(self.utterances)
        self.store = FeatureStore(blocks, places, self.prior, machine, self.checkpoints)
        with self.progress("features", len(self.utterances)) as bar:
            self.store.add(extractor, bar.update)

    def transcript(self, utterance: int) -> list[str]:
        return [self._spellings[word] for word in self._transcripts[utterance]]

    @property
    def size(self) -> int:
        """F, the features of a frame."""
        return self.prior.shape[1]

    @property
    def frames(self) -> int:
        """Of the speech as it was recorded, without perturbed copies."""
        return sum(self.store.sizes[batch] for batch in self.store.originals)

    @property
    def seconds(self) -> float:
        return self.frames * self.front_end.frame_shift

    def perturb(self, speeds: Sequence[float]) -> None:
        """Shelve copies of the speech at these speeds. Each counts as other speakers."""
        for speed in speeds:
            extractor = Extractor(self.front_end, self.machine, self._reading, self._cache, speed)
            extractor.warns = False
            with self.progress("perturbing", len(self.utterances)) as bar:
                self.store.add(extractor, bar.update)

    def model(
        self, family: str, bank: Trajectories, names: Sequence[str], context: ContextDependency,
        lexicon: Lexicon, duration_weight: float,
    ) -> Model:  # fmt: skip
        """A model of these units on this corpus's features, with no MLLT."""
        return Model(
            family=family,
            front_end=self.front_end,
            prior=self.prior,
            mllt=identity(self.size),
            acoustics=bank,
            duration_weight=duration_weight,
            unit_names=tuple(names),
            unit_counts=np.zeros(len(names), np.int64),
            context=context,
            lexicon=lexicon,
        )

    def labelled(
        self,
        label: Callable[[Batch], Labels],
        batches: Sequence[int],
        space: Alignment | None = None,
    ) -> Alignment:
        """The alignment that `label` gives each batch. Each batch is a checkpoint."""
        step, store = self.checkpoints.step(), self.checkpoints

        def labels(number: int) -> Labels:
            return Labels(**store.read(f"{step}-{number}"))

        space = space or Alignment(self.store, batches, labels, identity(self.size))
        alignment = dataclasses.replace(space, batches=batches, labels=labels)

        def compute(number: int) -> Arrays:
            return label(alignment.batch(number))._asdict()

        for number in self.progress(f"step {int(step)}", batches=batches):
            store.remember(functools.partial(compute, number), f"{step}-{number}")
        return alignment

    def align(self, model: Model, batches: Sequence[int] | None = None) -> Alignment:
        """Force-align these batches, by default all."""
        viterbi = Viterbi(model, self.machine)
        graph = self.graphs(model)

        def label(batch: Batch) -> Labels:
            frames = self.machine.upload(batch.frames)
            tasks = [
                Task(frames[start:end], graph(tuple(self.transcript(i))))
                for i, (start, end) in zip(batch.utterances, batch.spans, strict=True)
            ]
            return self._labels(model, batch, tasks, viterbi.paths(tasks, ALIGNING_BEAM))

        batches = self.store.batches if batches is None else batches
        space = Alignment(self.store, batches, _unlabelled, model.mllt)
        return self.labelled(label, batches, space)

    def graphs(self, model: Model) -> Callable[[tuple[str, ...]], UnitGraph]:
        """From a transcript to its graph. Rounds that spell alike share what was compiled."""
        held = self._compiled
        if held is None or held[0] is not model.context or held[1] is not model.lexicon:
            compiler = Compiler(model.context, model.lexicon)
            keep = functools.lru_cache(_KEPT_GRAPHS)
            graph = keep(lambda words: compiler.compile(transcript_graph(words)))
            self._compiled = held = model.context, model.lexicon, graph
        return held[2]

    def completed(self, model: Model, alignment: Alignment) -> Alignment:
        """`alignment` if it has every batch, or else `model`'s alignment of them all."""
        return alignment if len(alignment.batches) == len(self.store.batches) else self.align(model)

    def each(
        self, alignment: Alignment, work: Callable[[Batch, Labels], Result]
    ) -> Iterator[Result]:
        """`work` on every batch, in threads. Results come in order, so sums of them never vary."""
        batches, step = alignment.batches, self.machine.threads
        for first in range(0, len(batches), step):
            yield from self.machine.map(
                lambda number: work(alignment.batch(number), alignment.labels(number)),
                batches[first : first + step],
            )

    def remember_bank(
        self, compute: Callable[[], Trajectories], like: Trajectories
    ) -> Trajectories:
        """A checkpoint for units that have `like`'s sampling and reduction."""
        arrays = self.checkpoints.remember(lambda: bank_arrays(compute()))
        return bank_from_arrays(arrays, like.sampling, like.reduce)

    def failures(self, alignment: Alignment) -> list[Failure]:
        """Every utterance that `alignment`, of all the original batches, could not use."""
        failures = self._untold + self.store.failures
        for number in self.store.originals:
            lost = self.store.read(number).utterances[np.isinf(alignment.labels(number).scores)]
            cause = "the audio is too short for its transcript"
            failures += [Failure(self.utterances[i].id, cause) for i in lost]
        return sorted(failures)

    def nothing_aligned(self, alignment: Alignment) -> InputError:
        failures = self.failures(alignment)
        example = f". {failures[0].id}: {failures[0].reason}" if failures else ""
        return InputError(f"no utterance could be aligned with its transcript{example}")

    def progress(self, name: str, total: int | None = None, batches: Any = None) -> tqdm:
        hidden = None if self.machine.runtime.progress else True  # None: if not a terminal
        unit = " utterances" if batches is None else " batches"
        return tqdm(batches, name, total, leave=False, disable=hidden, unit=unit)

    def _numbered(self, text: str, lexicon: Lexicon | None) -> tuple[int, ...]:
        said = tokenise(text, lexicon)
        for word in said:
            if word not in self.words:
                self.words[word] = len(self._spellings)
                self._spellings.append(word)
        return tuple(self.words[word] for word in said)

    def _prior(self, extractor: Extractor) -> Arrays:
        found = extractor.finish(extractor.start(spread(self.utterances, _PRIOR_UTTERANCES)))
        good = [item for item in found if isinstance(item, Features)]
        if not good:
            first = next(item for item in found if isinstance(item, Failure))
            raise InputError(f"no utterance can be used. {first.id}: {first.reason}")
        prior = mean_and_variance(good)
        if (prior[1] <= 1e-7 * (1 + prior[0] ** 2)).all():
            raise InputError("the features never change, so there is nothing to learn from them")
        return {"prior": prior}

    def _labels(self, model: Model, batch: Batch, tasks: list[Task], paths: list[Any]) -> Labels:
        numbers = {phone: i for i, phone in enumerate(model.phones)}
        segments, phones, words, scores = [rows([], 3)], [], [], []
        for (first, _), task, path in zip(batch.spans, tasks, paths, strict=True):
            scores.append(-np.inf if path is None else path.scores.sum())
            if path is None:
                continue
            segments.append(segment_table(path) + np.array([0, first, 0]))
            for word, pronunciation, heard, _ in read_path(path, task.graph).words:
                if not pronunciation:
                    continue
                words.append((self.words[word.symbol], first + word.start, word.end - word.start))
                around = [-1, *(numbers[phone.symbol] for phone in heard), -1]
                for i, (_, start, end, _) in enumerate(heard):
                    phones.append(
                        (around[i + 1], first + start, end - start, *around[i : i + 3 : 2])
                    )
        return Labels(np.concatenate(segments), rows(phones, 5), rows(words, 3), np.array(scores))


def _unlabelled(number: int) -> Labels:
    raise LookupError(f"batch {number} is not aligned yet")
