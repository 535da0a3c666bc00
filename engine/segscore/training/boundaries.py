"""The stage that learns the boundary model, from the recipe's own alignment and no marked times."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torchaudio.functional import create_dct

from segscore.alignment.boundary_posteriors import BoundaryPosteriors, StateChain, build_state_chain
from segscore.features.blocks import spread
from segscore.features.spectra import to_log_spectrum
from segscore.formats.store import Arrays
from segscore.kernels.segment_scores.aligned import DURATION, START, UNIT
from segscore.models.boundaries import BoundaryModel, floor_cepstra
from segscore.models.context import FILLER, FIRST_UNIT
from segscore.settings.training import Training
from segscore.training.alignments import PHONE, Alignment
from segscore.training.stages import System
from segscore.training.trainer import Trainer
from segscore.training.worker import Worker

_BATCHES = 18  # an hour or more, which is plenty for so small a model
_ROUNDS = 2  # of moving the boundaries and fitting again
_CEPSTRA = 13
# A stop's first half is this far below the speaker's mean level, and its second half this much
# louder than its first. In nats: about 6 and 4 dB.
_CLOSURE = -1.4
_RELEASE = 0.9
# What all phones together count for in a state's estimates.
_MEAN_FRAMES = 1.0
_VARIANCE_FRAMES = 200.0
_DURATION_EXAMPLES = 20.0
_LEAST_VARIANCE = 1e-3
_LEAST_DURATION_VARIANCE = 0.1
_SPEECH = slice(2 * FIRST_UNIT, None)  # of the states


class _Sums(NamedTuple):
    frames: np.ndarray  # [2P, 2K+1] Σ [x², x, 1] of each state
    lengths: np.ndarray  # [2P, 3] the same of the logarithms of its durations
    scatter: np.ndarray  # [K, K] Σ x xᵀ of all phones


def train_boundaries(trainer: Trainer, system: System, settings: Training) -> System:
    """Add a boundary model to the system, if its features are those of a mel spectrum."""
    front = trainer.front_end.settings
    if settings.encoder or not front.sample_rate or front.features not in ("mfcc", "logmel"):
        return system
    some = dataclasses.replace(system.alignment, batches=spread(trainer.store.originals, _BATCHES))
    rows = FIRST_UNIT + len(system.model.phones)
    arrays = trainer.run_step(_learn, trainer, some, rows)
    model = dataclasses.replace(system.model, boundaries=BoundaryModel.from_arrays(arrays))
    return dataclasses.replace(system, model=model)


def _learn(trainer: Trainer, alignment: Alignment, rows: int) -> Arrays:
    bands, cosines = _make_spectral_maps(trainer)
    shift = trainer.front_end.frame_shift

    def gather(stops: np.ndarray, model: BoundaryModel | None = None) -> _Sums:
        work = functools.partial(_accumulate, bands, cosines, stops, model, shift)
        return _Sums._make(map(sum, zip(*trainer.map_batches(work, alignment), strict=True)))

    halves = gather(np.arange(rows) >= FIRST_UNIT).frames
    levels = halves[:, cosines.shape[1]] / np.maximum(halves[:, -1], 1) / len(cosines) ** 0.5
    stops = (levels[::2] < _CLOSURE) & (levels[1::2] - levels[::2] > _RELEASE)
    model = None
    for _ in range(1 + _ROUNDS):
        model = BoundaryModel(bands, cosines, stops=stops, **_estimate(gather(stops, model)))
    assert model
    return model.arrays()


def _make_spectral_maps(trainer: Trainer) -> tuple[np.ndarray, np.ndarray]:
    """Make a boundary model's `bands` and `cosines`."""
    front = trainer.front_end.settings
    static = trainer.size // (1 + (front.deltas or 0))
    bins = front.mel_bins or 1
    bands = to_log_spectrum(front, trainer.prior[1, :static]).astype(np.float32)
    return bands, create_dct(min(static, _CEPSTRA), bins, "ortho").contiguous().numpy()


def _accumulate(
    bands: np.ndarray,
    cosines: np.ndarray,
    stops: np.ndarray,
    model: BoundaryModel | None,
    shift: float,
    _: Worker,
    alignment: Alignment,
    number: int,
) -> _Sums:
    """Sum a batch between the boundaries that `model` expects, or else between the alignment's."""
    size = cosines.shape[1]
    posteriors = model and BoundaryPosteriors(model, shift)
    frames = np.zeros((2 * len(stops), 2 * size + 1))
    lengths = np.zeros((2 * len(stops), 3))
    scatter = np.zeros((size, size))
    for phones, features in _read_utterances(alignment, number):
        cepstra = floor_cepstra(torch.from_numpy(features[:, : len(bands)]), bands, cosines)
        chain = build_state_chain(phones, stops)[0]
        states, edges = chain
        if posteriors:
            edges = np.floor(posteriors.estimate_edges(chain, cepstra) + 0.5).astype(np.int64)
        counts = np.diff(edges)
        np.add.at(frames, states, np.add.reduceat(_stack_powers(cepstra), edges[:-1]))
        np.add.at(lengths, states, _stack_powers(np.log(np.maximum(counts, 1))[:, None]))
        speech = cepstra[np.repeat(states >= _SPEECH.start, counts)]
        scatter += np.einsum("tj,tk", speech, speech)
    return _Sums(frames, lengths, scatter)


def _read_utterances(alignment: Alignment, number: int) -> Iterator[tuple[StateChain, np.ndarray]]:
    """Yield the phones, and the frames after CMVN, of each utterance that was aligned."""
    batch = alignment.store.read(number)
    labels = alignment.read_labels(number)
    phones = labels.phones[:, [PHONE, START, DURATION]] + [FIRST_UNIT, 0, 0]
    stretches = np.concatenate([phones, labels.segments[labels.segments[:, UNIT] == FILLER]])
    stretches[:, DURATION] += stretches[:, START]
    whole = StateChain.of(stretches, len(batch.frames))
    for (start, end), score in zip(batch.spans, labels.scores, strict=True):
        if np.isfinite(score):
            yield whole.between(start, end), batch.frames[start:end]


def _stack_powers(x: np.ndarray) -> np.ndarray:
    return np.hstack([x**2, x, np.ones((len(x), 1))])


def _estimate(sums: _Sums) -> Arrays:
    means, variances = _estimate_gaussians(
        sums.frames, _MEAN_FRAMES, _VARIANCE_FRAMES, _LEAST_VARIANCE
    )
    centres, spreads = _estimate_gaussians(
        sums.lengths, _DURATION_EXAMPLES, _DURATION_EXAMPLES, _LEAST_DURATION_VARIANCE
    )
    durations = np.hstack([centres, 1 / spreads])
    durations[: _SPEECH.start] = 0  # a pause may last any time
    size = means.shape[1]
    totals = sums.frames[_SPEECH, size:-1]
    counts = sums.frames[_SPEECH, -1:]
    within = sums.scatter - np.einsum("sj,sk", totals, totals / np.maximum(counts, 1))
    precision = np.linalg.inv(within / max(counts.sum(), 1) + _LEAST_VARIANCE * np.eye(size))
    return {"precision": precision, "means": means, "variances": variances, "durations": durations}


def _estimate_gaussians(
    sums: np.ndarray, mean_weight: float, variance_weight: float, least: float
) -> tuple[np.ndarray, np.ndarray]:
    """Estimate each state's mean and variance, leaning on all phones'. An unheard one is broad."""
    squares, totals, counts = np.split(sums, [sums.shape[1] // 2, -1], axis=1)
    scatter = squares - totals**2 / np.maximum(counts, 1)
    heard = max(counts[_SPEECH].sum(), 1)
    mean = totals[_SPEECH].sum(0) / heard
    within = scatter[_SPEECH].sum(0) / heard
    usual = np.where(counts > 0, within, squares[_SPEECH].sum(0) / heard - mean**2)
    variances = (scatter + variance_weight * usual) / (counts + variance_weight)
    return (totals + mean_weight * mean) / (counts + mean_weight), np.maximum(variances, least)
