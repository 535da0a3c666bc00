"""Level I: subphonetic units, as clusters of the slopes and means of straight-line segments."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch.nn.utils.rnn import pad_sequence

from segscore.discovery.agreement import compare_strings, measure_confusion
from segscore.discovery.samples import SHORTEST, Sample, find_samples
from segscore.discovery.segmentation import linear_segmentation
from segscore.formats.store import Arrays
from segscore.kernels.machine import Machine
from segscore.models.context import FIRST_UNIT
from segscore.settings.discovery import Discovery
from segscore.training.alignments import Alignment, Labels, make_table
from segscore.training.clustering import k_means
from segscore.training.flat_start import fill_pause
from segscore.training.trainer import Trainer
from segscore.training.worker import Worker

LONGEST_SEGMENT = 32
_MEAN_FRAMES = (4.5, 6.0, 8.0)  # I-a, I-b: thresholds are tried that give segments these lengths
_STABLE = 0.9  # I-c: the share of segments, least distorted first, that shape the clusters
_SLOPE_WEIGHTS = (1.0, 0.5, 2.0)  # I-d; at 1, distance is the mean squared gap between two lines
_SHARES = (1, 0.5, 0.25)  # I-e, I-f: of the most clusters allowed
_LEAST_SEGMENTS = 6  # for each cluster


class Subphones(NamedTuple):
    threshold: float  # the distortion that one more segment must remove
    slope_weight: float
    metric: np.ndarray  # [2F, 2F] the map of a line's slope and mean, with that weight in it
    centres: np.ndarray  # [K, 2F]
    confusion: float


class _Divisions(NamedTuple):
    """One sample's static features, and its best division into every number of segments."""

    frames: np.ndarray
    distortions: np.ndarray
    edges: np.ndarray

    def choose_edges(self, threshold: float) -> np.ndarray:
        best = int(np.argmin(self.distortions + threshold * np.arange(len(self.distortions))))
        return self.edges[best, : best + 2].astype(np.int64)  # int16 only while they are held


def find_subphones(
    trainer: Trainer,
    judges: Sequence[Sample],
    settings: Discovery,
    learnt: np.ndarray | None = None,
) -> Subphones:
    """Find the parameters under which the judges' strings of units confuse words least (I-g).

    `learnt` is the higher levels' metric, which has weighed the slopes already.
    """
    arrays = trainer.run_step(_try_parameters, trainer, judges, settings, learnt)
    threshold, weight, metric, centres, score = (arrays[name] for name in Subphones._fields)
    return Subphones(threshold.item(), weight.item(), metric, centres, score.item())


def _try_parameters(
    trainer: Trainer, judges: Sequence[Sample], settings: Discovery, learnt: np.ndarray | None
) -> Arrays:
    weights = _SLOPE_WEIGHTS if learnt is None else (1.0,)
    divided = _divide(trainer.machine, count_static_features(trainer), judges)
    words = np.array([each.word for each in judges])
    found = []
    for threshold in _choose_thresholds(divided):
        fitted = [fit_lines(each.frames, each.choose_edges(threshold)) for each in divided]
        vectors, misfits = (np.concatenate(column) for column in zip(*fitted, strict=True))
        cuts = np.cumsum([len(own) for own, _ in fitted])[:-1]
        stable = misfits <= np.quantile(misfits, _STABLE)
        most = min(settings.subphones, len(vectors) // _LEAST_SEGMENTS)
        for weight, share in itertools.product(weights, _SHARES):
            metric = np.diag(np.repeat([weight, 1], vectors.shape[1] // 2))
            metric = metric if learnt is None else metric @ learnt
            points = vectors @ metric
            count = max(int(most * share), 2)
            centres, _ = k_means(points[stable], count, np.random.default_rng(settings.seed))
            strings = [part.tolist() for part in np.split(_find_nearest(points, centres), cuts)]
            distances = compare_strings(strings, _compare_centres(centres), trainer.machine.runtime)
            score = measure_confusion(distances, words)
            found.append(Subphones(threshold, weight, metric, centres, score))
    # One candidate's score is noisy, so each parameter is judged by its mean over the others.
    grid = np.reshape([f.confusion for f in found], (-1, len(weights), len(_SHARES)))
    place = [grid.mean(others).argmin() for others in ((1, 2), (0, 2), (0, 1))]
    best = found[np.ravel_multi_index(place, grid.shape)]
    return {name: np.atleast_1d(value) for name, value in best._asdict().items()}


def label_subphones(trainer: Trainer, subphones: Subphones) -> Alignment:
    """Label every sample as a word of subphonetic units between silences, with no phones yet."""
    work = functools.partial(_label, subphones, trainer.words, count_static_features(trainer))
    return trainer.label(work, trainer.store.batches)


def _label(
    subphones: Subphones,
    vocabulary: dict[str, int],
    static: int,
    worker: Worker,
    alignment: Alignment,
    number: int,
) -> Arrays:
    batch = alignment.read_batch(number)
    found = list(find_samples(vocabulary, batch))
    segments = []
    words = []
    divided = _divide(worker.machine, static, [sample for _, sample in found])
    for (first, sample), divisions in zip(found, divided, strict=True):
        edges = divisions.choose_edges(subphones.threshold)
        start = first + sample.start
        points = fit_lines(divisions.frames, edges)[0] @ subphones.metric
        units = _find_nearest(points, subphones.centres) + FIRST_UNIT
        segments += fill_pause(first, start)
        segments += zip(units, start + edges[:-1], np.diff(edges), strict=True)
        segments += fill_pause(first + sample.end, first + len(sample.frames))
        words.append((sample.word, start, sample.end - sample.start))
    scores = np.zeros(len(batch.utterances))
    return Labels(
        make_table(segments, 3), make_table([], 5), make_table(words, 3), scores
    )._asdict()


def count_static_features(trainer: Trainer) -> int:
    """Count the features that are not derivatives. A line's slope stands in for the others."""
    return trainer.size // (1 + (trainer.front_end.settings.deltas or 0))


def _divide(machine: Machine, static: int, samples: Sequence[Sample]) -> list[_Divisions]:
    speech = [frames[start:end, :static] for _, frames, start, end in samples]

    def work(batch: list[np.ndarray], _: float) -> list[_Divisions]:
        padded = pad_sequence([torch.from_numpy(each) for each in batch], batch_first=True)
        found = linear_segmentation(
            machine.upload(padded),
            [len(each) for each in batch],
            shortest=SHORTEST,
            longest=LONGEST_SEGMENT,
        )
        edges = found.edges.cpu().numpy().astype(np.int16)
        return list(map(_Divisions, batch, found.distortions.cpu().numpy(), edges))

    sizes = [64 * len(each) * (len(each) // SHORTEST + LONGEST_SEGMENT + static) for each in speech]
    return machine.in_batches(work, speech, sizes, singly=False)


def _choose_thresholds(divided: Sequence[_Divisions]) -> list[float]:
    curves = [each.distortions[np.isfinite(each.distortions)] for each in divided]
    gains = np.sort(np.concatenate([[0.0], *(-np.diff(curve) for curve in curves)]))[::-1]
    frames = sum(len(each.frames) for each in divided)
    fewest = sum(np.isfinite(each.distortions).argmax() + 1 for each in divided)
    ranks = (int(np.clip(frames / mean - fewest, 0, len(gains) - 1)) for mean in _MEAN_FRAMES)
    return sorted({float(gains[rank]) for rank in ranks})


def fit_lines(frames: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit each segment's slope and mean [n, 2F], and its distortion for each frame [n].

    A slope is measured over its segment's own spread in time, so the tempo does not change it.
    """
    sizes = np.diff(edges)
    starts = edges[:-1]
    times = np.arange(len(frames)) - np.repeat(starts + (sizes - 1) / 2, sizes)
    times /= np.repeat(np.sqrt((sizes**2 - 1) / 12), sizes)
    terms = (frames * times[:, None], frames, np.square(frames).sum(1, keepdims=True))
    means = np.add.reduceat(np.hstack(terms), starts) / sizes[:, None]
    return means[:, :-1], means[:, -1] - np.square(means[:, :-1]).sum(1)


def _find_nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    targets = torch.from_numpy(centres).double()
    return torch.cdist(torch.from_numpy(points), targets).argmin(1).numpy()


def _compare_centres(centres: np.ndarray) -> np.ndarray:
    """Return costs [K, K] with a mean of 1. Here units need not all be told apart (section 4.2)."""
    points = torch.from_numpy(centres).double()
    squares = torch.cdist(points, points).square().numpy()
    return squares / max(squares.mean(), 1e-12)
