"""Fitting Gaussian units to an alignment. These passes cost far less than aligning does."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np
import torch

from segscore.kernels.segment_scores import Trajectories
from segscore.kernels.segment_scores.aligned import DURATION, START, UNIT, Statistics
from segscore.models.context import FILLER, FIRST_UNIT, SILENCE
from segscore.settings.training import Training
from segscore.training.alignments import Alignment
from segscore.training.durations import fit_log_normal
from segscore.training.estimation import LIGHT, Smoothing, estimate_units, resize_mixtures
from segscore.training.trainer import Trainer
from segscore.training.worker import Worker

_SOFTNESS = 2.0  # frames overlap, so their scores overstate the evidence for one trajectory
_PAUSE_TRAJECTORIES = 8
_FILLER_TRAJECTORIES = 32
_PAUSE_EXAMPLES = 50
_KEPT_BATCHES = 256  # whose segments stay in memory: up to 1 MB each
# Clearing and adding a large model's sums costs more than one batch, so batches share them.
_VALUES_FOR_A_FRAME = 16
_MOST_TOGETHER = 100_000  # frames, of which each thread holds three copies


def gather_statistics(
    trainer: Trainer,
    bank: Trajectories,
    alignment: Alignment,
    softness: float = _SOFTNESS,
    observe: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Statistics:
    """Gather `bank`'s statistics, counted as if each stretch of speech were there once.

    The filler learns from one frame of each segment of speech. For tables, `observe` turns frames
    into codes.
    """
    on_device = _gather_on_device(trainer, bank, alignment, softness, observe)
    return Statistics(*(part.cpu().numpy() for part in on_device))


def _gather_on_device(
    trainer: Trainer,
    bank: Trajectories,
    alignment: Alignment,
    softness: float,
    observe: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Statistics:
    work = functools.partial(_accumulate, bank, softness, observe)
    together = min(1 + math.prod(bank.emissions.shape) // _VALUES_FOR_A_FRAME, _MOST_TOGETHER)
    total = trainer.sum_batches(work, alignment, together=together)
    return Statistics(*(part.div_(alignment.copies) for part in total))


def _accumulate(
    bank: Trajectories,
    softness: float,
    observe: Callable[[np.ndarray], np.ndarray] | None,
    worker: Worker,
    alignment: Alignment,
    numbers: tuple[int, ...],
) -> Statistics:
    batches, each = zip(*(worker.load_batch(alignment, number) for number in numbers), strict=True)
    frames = torch.cat(each) if len(each) > 1 else each[0]
    assigner = worker.prepare_assigner(bank)
    # Making these again in each pass would take longer than the pass.
    kept = worker.make_once(
        _make_memo, alignment.stored, alignment.changes, alignment.sure, bank.longest
    )
    parts = []
    first = 0
    for number, batch in zip(numbers, batches, strict=True):
        if (own := kept.get(number)) is None:
            own = _select_examples(alignment, number, batch.loud, bank.longest)
            if len(kept) < _KEPT_BATCHES:
                kept[number] = own
        parts.append(own + np.array([0, first, 0]))
        first += len(batch.loud)
    segments = np.concatenate(parts)
    if worker.machine.on_host:  # a unit's trajectories then stay in cache
        segments = segments[np.argsort(segments[:, UNIT].astype(np.uint16), kind="stable")]
    frames = worker.machine.upload(observe(frames.cpu().numpy())) if observe else frames
    statistics = assigner.empty()
    assigner.add(statistics, frames, segments, softness)
    return statistics


def _make_memo(*_: object) -> dict[int, np.ndarray]:
    return {}


def _select_examples(
    alignment: Alignment, number: int, loud: np.ndarray, longest: int
) -> np.ndarray:
    """Select the segments that a batch's units learn from, and then the filler's."""
    segments = _select_trusted(alignment.read_labels(number).segments, loud & (not alignment.sure))
    segments[:, DURATION] = np.minimum(segments[:, DURATION], longest)
    single = segments[segments[:, UNIT] > FILLER]
    single[:, START] += np.arange(len(single)) % single[:, DURATION]
    single[:, UNIT] = FILLER
    single[:, DURATION] = 1
    return np.concatenate([segments, single])


def _select_trusted(segments: np.ndarray, loud: np.ndarray) -> np.ndarray:
    """Leave out the filler, and loud silence: silence that learns some speech takes ever more.

    Where most silence is loud, the recordings are noisy and level says nothing.
    """
    sums = np.concatenate([[0], loud.cumsum()])
    pauses = segments[:, UNIT] == SILENCE
    starts = segments[:, START]
    doubted = pauses & (sums[starts + segments[:, DURATION]] > sums[starts])
    doubted &= 2 * doubted.sum() < pauses.sum()
    return segments[(segments[:, UNIT] != FILLER) & ~doubted]


@dataclasses.dataclass(frozen=True)
class Growth:
    """A unit has one trajectory for each `examples` segments, and at most `most`."""

    most: int
    examples: float
    seed: int = 0
    pauses: int = _PAUSE_TRAJECTORIES

    @classmethod
    def from_settings(cls, settings: Training, most: int = 8, examples: int = 25) -> "Growth":
        """Take what the settings say, or else a recipe's own choice."""
        return cls(settings.trajectories or most, settings.examples or examples, settings.seed)

    @property
    def doublings(self) -> int:
        return (self.most - 1).bit_length()

    def count_trajectories(self, segments: np.ndarray) -> np.ndarray:
        wanted = np.minimum(segments / self.examples, self.most)
        special = (self.pauses, _FILLER_TRAJECTORIES)
        wanted[:FIRST_UNIT] = np.minimum(segments[:FIRST_UNIT] / _PAUSE_EXAMPLES, special)
        return np.maximum(wanted, 1).astype(np.int64)


def fit(
    trainer: Trainer,
    bank: Trajectories,
    alignment: Alignment,
    parents: np.ndarray | None = None,
    growth: Growth | None = None,
    passes: int = 1,
    durations: Callable[[np.ndarray], np.ndarray] | None = None,
    smoothing: Smoothing = LIGHT,
) -> Trajectories:
    """Fit `bank` to an alignment by EM, as one checkpoint.

    Args:
        trainer: The corpus.
        bank: The units to start from.
        alignment: Their segments, and the feature space.
        parents: For each unit [U], the group that it is smoothed toward; by default its own.
        growth: If it is given, mixtures may double after the first pass.
        passes: Of EM, over the same segments.
        durations: Turns counts [U, D] into log probabilities; by default they are log-normal.
        smoothing: How far rare units lean on their groups.
    """
    groups = np.arange(bank.units) if parents is None else parents
    return trainer.update_units(
        _run_em, bank, alignment, groups, growth, passes, durations, smoothing
    )


def _run_em(
    trainer: Trainer,
    bank: Trajectories,
    alignment: Alignment,
    groups: np.ndarray,
    growth: Growth | None,
    passes: int,
    durations: Callable[[np.ndarray], np.ndarray] | None,
    smoothing: Smoothing,
) -> Trajectories:
    fitted = bank
    for number in range(passes):
        # Halves that have just been split would share every segment, and never part.
        statistics = _gather_on_device(
            trainer, fitted, alignment, 0 if growth and number == 1 else _SOFTNESS
        )
        fitted = estimate_units(fitted, statistics, groups, smoothing)
        counts = statistics.durations.cpu().numpy()
        if growth and number == 0 and passes > 1:
            random = np.random.default_rng([growth.seed, len(fitted.log_weights)])
            wanted = growth.count_trajectories(counts.sum(1))
            fitted = resize_mixtures(fitted, statistics.segments.cpu().numpy(), wanted, random)
    shift = trainer.front_end.frame_shift
    if durations:
        table = durations(counts)
    else:
        table = fit_log_normal(counts, groups, bank.longest, frame_shift=shift)
    return dataclasses.replace(fitted, durations=torch.tensor(table, dtype=torch.float32))
