"""What every recipe is made of: a corpus on disk, forced alignment, and passes over both."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np
from torch import Tensor

from segscore.errors import InputError
from segscore.features.affine import identity
from segscore.features.blocks import speaker_blocks, spread
from segscore.features.cmvn import mean_and_variance
from segscore.features.extraction import Extractor
from segscore.features.frames import Features
from segscore.features.front_ends import FrontEnd
from segscore.features.pipeline import resolve_front_end
from segscore.formats.store import Arrays
from segscore.kernels.machine import Machine
from segscore.kernels.segment_scores import Trajectories
from segscore.kernels.segment_scores.aligned import DURATION
from segscore.lexicons.lexicon import Lexicon
from segscore.models.banks import pack_bank, unpack_bank
from segscore.models.context import ContextDependency
from segscore.models.model import Model
from segscore.records.utterances import Failure, Utterance
from segscore.runtime.executor import Executor
from segscore.runtime.resources import return_freed_memory
from segscore.settings.features import FeatureSettings
from segscore.settings.jobs import Sharding
from segscore.settings.runtime import Reading
from segscore.text.transcripts import tokenise
from segscore.training.aligning import force_align
from segscore.training.alignments import Alignment, Stored
from segscore.training.checkpoints import Checkpoints, digest
from segscore.training.feature_store import Corpus, FeatureStore, FeatureWorker
from segscore.training.passes import Pass, Passes, Sums
from segscore.training.worker import Worker

Result = TypeVar("Result")
Inputs = ParamSpec("Inputs")
_PRIOR_UTTERANCES = 200
_QUEUED_UTTERANCES = 10_000  # fewer are extracted sooner than Slurm's queue would start them


class Trainer:
    """A corpus's features, and passes over them. Use it where `machine.exact()` holds.

    Args:
        utterances: The corpus. One with no transcript is listed as a failure.
        lexicon: It splits transcripts into words.
        front_end: The front end, or the settings from which to choose one for the corpus.
        machine: The device and threads.
        reading: How the audio is read.
        work: The folder of the checkpoints.
        cache: A folder that keeps features from one job to the next.
        executor: It runs the large passes; by default in this process.
        prior: The mean and variance [2, F] of raw features; by default the corpus's.
    """

    def __init__(
        self,
        utterances: Sequence[Utterance],
        lexicon: Lexicon | None,
        front_end: FeatureSettings | FrontEnd,
        machine: Machine,
        reading: Reading,
        work: Path,
        cache: Path | None = None,
        executor: Executor | None = None,
        prior: np.ndarray | None = None,
    ) -> None:
        self.machine = machine
        self.checkpoints = Checkpoints(work)
        self._reading = reading
        self._cache = cache
        self.utterances = [each for each in utterances if each.text is not None]
        self._untold = [Failure(u.id, "it has no transcript") for u in utterances if u.text is None]
        if isinstance(front_end, FeatureSettings):
            front_end = resolve_front_end(front_end, self.utterances, reading)
        self.words: dict[str, int] = {}  # every word of the transcripts, and its number
        self._spellings: list[str] = []
        self._transcripts = [
            self._number_words(each.text or "", lexicon) for each in self.utterances
        ]

        self.stage = "features"  # names the checkpoints and the progress bars
        self.stages: list[dict[str, Any]] = []  # what each has made, for the metrics
        self._noted: set[str] = set()
        executor = executor or Executor(work, machine.runtime, Sharding())
        self._passes = Passes(machine, executor)
        places = {utterance.id: i for i, utterance in enumerate(self.utterances)}
        blocks = speaker_blocks(self.utterances)
        self._corpus = Corpus(blocks, places, self.list_words)
        self.change_front_end(front_end, prior)

    def change_front_end(self, front_end: FrontEnd, prior: np.ndarray | None = None) -> None:
        """Store the corpus's features from this front end, and work with those from now on."""
        self.front_end = front_end
        # The folder's owner has checked the audio, and a corpus may be moved between two runs.
        speakers = [(each.id, each.speaker) for each in self.utterances]
        self.key = digest(front_end, speakers, self._spellings, self._transcripts)
        self.prior = self.run_step(self._estimate_prior)["prior"] if prior is None else prior
        self.store = FeatureStore(self.checkpoints)
        self.perturb([1])

    def list_words(self, utterance: int) -> list[str]:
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
        """Store copies of the speech at these speeds. Each counts as other speakers."""
        executor = self._passes.choose_executor(len(self.utterances) >= _QUEUED_UTTERANCES)
        for speed in speeds:
            worker = functools.partial(
                FeatureWorker, self.front_end, self.prior, self._reading, self._cache, speed
            )
            self.store.add(self._corpus, worker, digest(self.key, speed), executor)

    def make_model(
        self,
        family: str,
        bank: Trajectories,
        names: Sequence[str],
        context: ContextDependency,
        lexicon: Lexicon,
        duration_weight: float,
    ) -> Model:
        """Make a model of these units on this corpus's features, with no MLLT."""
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

    def map_batches(self, work: Pass[Result], alignment: Alignment) -> Iterator[Result]:
        """Run `work` on every batch. Results come in order, so sums of them never vary."""
        return self._passes.map_batches(work, alignment, self.stage)

    def sum_batches(
        self, work: Pass[Sums], alignment: Alignment, search: bool = False, together: int = 0
    ) -> list[Tensor]:
        """Run `Passes.sum_batches`, and upload the sums. Say if `work` runs a `search`."""
        sums = self._passes.sum_batches(work, alignment, self.stage, search, together)
        return list(map(self.machine.upload, sums))

    def run_and_store(self, work: Pass[Arrays], alignment: Alignment) -> Stored:
        """Run `work` on every batch, and keep each result as a checkpoint."""
        name = f"{self.stage}-{digest(work, alignment)}"
        lacking = [n for n in alignment.batches if self.checkpoints.find(f"{name}-{n}") is None]
        storing = functools.partial(_store, self.checkpoints, name, work)
        self.sum_batches(storing, dataclasses.replace(alignment, batches=lacking), search=True)
        return Stored(self.checkpoints, name)

    def run_step(
        self, step: Callable[Inputs, Arrays], *inputs: Inputs.args, **named: Inputs.kwargs
    ) -> Arrays:
        """Call `step` with the inputs, unless a checkpoint has its result for them.

        The step's name and its inputs are the checkpoint's key, so it must depend on nothing else.
        """
        name = f"{self.stage}-{digest(step, inputs, named)}"
        if self.checkpoints.find(name) is None:
            self.checkpoints.write(name, step(*inputs, **named))
            return_freed_memory()
        return self.checkpoints.read(name)

    def label(
        self, label: Pass[Arrays], batches: Sequence[int], mllt: Tensor | None = None
    ) -> Alignment:
        """Make the alignment in which each batch has the `Labels` that `label` gives it."""
        space = Alignment(self.store, batches, identity(self.size) if mllt is None else mllt)
        return dataclasses.replace(space, stored=self.run_and_store(label, space))

    def align(self, model: Model, batches: Sequence[int] | None = None) -> Alignment:
        """Force-align these batches, by default all."""
        work = functools.partial(force_align, model, self.words)
        return self.label(work, self.store.batches if batches is None else batches, model.mllt)

    def complete_alignment(self, model: Model, alignment: Alignment) -> Alignment:
        """Return `alignment` if it has every batch, or else align them all with `model`."""
        return alignment if len(alignment.batches) == len(self.store.batches) else self.align(model)

    def update_units(
        self,
        update: Callable[Concatenate["Trainer", Trajectories, Inputs], Trajectories],
        bank: Trajectories,
        *inputs: Inputs.args,
        **named: Inputs.kwargs,
    ) -> Trajectories:
        """Call `update(self, bank, *inputs)` through `run_step`, and return the new units."""
        step = functools.partial(update, self, bank, *inputs, **named)
        arrays = self.run_step(_pack_units, step)
        return unpack_bank(arrays, bank.sampling, bank.reduce)

    def note_stage(self, bank: Trajectories, alignment: Alignment) -> None:
        """Add the stage that has just ended to `stages`. Only a new alignment has a likelihood."""
        assert alignment.stored
        new = alignment.stored.name not in self._noted
        self._noted.add(alignment.stored.name)
        self.stages.append(
            {
                "stage": self.stage,
                "log_likelihood": self.measure_likelihood(alignment) if new else None,
                "features": alignment.mllt.shape[1],
                "units": bank.units,
                "trajectories": len(bank.log_weights),
                "states": int((bank.counts * bank.state_counts).sum()),
            }
        )

    def measure_likelihood(self, alignment: Alignment) -> float:
        """Return the alignment's log-likelihood for each frame, perturbed copies aside."""
        assert alignment.stored
        score = frames = 0.0
        for number in alignment.batches:
            if number < len(self.store.originals):
                labels = alignment.stored.read(number)
                score += labels["scores"][np.isfinite(labels["scores"])].sum()
                frames += labels["segments"][:, DURATION].sum()
        return round(float(score / max(frames, 1)), 4)

    def list_failures(self, alignment: Alignment) -> list[Failure]:
        """List each utterance that `alignment`, of all the original batches, could not use."""
        failures = self._untold + self.store.failures
        for number in self.store.originals:
            lost = self.store.read(number).utterances[
                np.isinf(alignment.read_labels(number).scores)
            ]
            cause = "the audio is too short for its transcript"
            failures += [Failure(self.utterances[i].id, cause) for i in lost]
        return sorted(failures)

    def explain_failure(self, alignment: Alignment) -> InputError:
        """Make the error for an alignment that has no usable utterance."""
        failures = self.list_failures(alignment)
        example = f". {failures[0].id}: {failures[0].reason}" if failures else ""
        return InputError(f"no utterance could be aligned with its transcript{example}")

    def _number_words(self, text: str, lexicon: Lexicon | None) -> tuple[int, ...]:
        said = tokenise(text, lexicon)
        for word in said:
            if word not in self.words:
                self.words[word] = len(self._spellings)
                self._spellings.append(word)
        return tuple(self.words[word] for word in said)

    def _estimate_prior(self) -> Arrays:
        extractor = Extractor(self.front_end, self.machine, self._reading, self._cache)
        extractor.warns = False
        found = extractor.extract(spread(self.utterances, _PRIOR_UTTERANCES))
        good = [item for item in found if isinstance(item, Features)]
        if not good:
            first = next(item for item in found if isinstance(item, Failure))
            raise InputError(f"no utterance can be used. {first.id}: {first.reason}")
        prior = mean_and_variance(good)
        if (prior[1] <= 1e-7 * (1 + prior[0] ** 2)).all():
            raise InputError("the features never change, so there is nothing to learn from them")
        return {"prior": prior}


def _pack_units(compute: Callable[[], Trajectories]) -> Arrays:
    return pack_bank(compute())


def _store(
    checkpoints: Checkpoints,
    name: str,
    work: Pass[Arrays],
    worker: Worker,
    alignment: Alignment,
    number: int,
) -> Sums:
    checkpoints.write(f"{name}-{number}", work(worker, alignment, number))
    return ()
