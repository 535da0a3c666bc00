"""The decision tree that ties phones, or their segments, by neighbours and place in the word.

Questions are clusters of phones that sound alike. A split must raise the likelihood of held-out
speech, so a small corpus gets few. Every context reaches a leaf, heard or not.
"""

import functools
import heapq
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from segscore.formats.store import Arrays
from segscore.kernels.backends import download
from segscore.kernels.segment_scores import Trajectories
from segscore.kernels.segment_scores.aligned import DURATION, START, UNIT
from segscore.kernels.segment_scores.aligned_torch import make_assigner
from segscore.models.context import PLACES
from segscore.runtime.resources import return_freed_memory
from segscore.training.alignments import Alignment
from segscore.training.estimation import make_blank_units
from segscore.training.trainer import Trainer
from segscore.training.tying import Shape, Tying
from segscore.training.worker import Worker

_LEAST_EXAMPLES = 6
_LEAST_GAIN = 50.0
_PRIOR_FRAMES = 10.0
# Each place alone; the phones that begin a word, those that end it, and those at neither edge.
_PLACE_QUESTIONS = np.array([*np.eye(4), [1, 0, 0, 1], [0, 0, 1, 1]], bool)


class TreeStatistics(NamedTuple):
    contexts: np.ndarray  # [C, 4] as `Shape.find_contexts` gives them
    sums: np.ndarray  # [C, 2, Q, 2F+1] Σ[x², x, 1] in each half of the corpus
    counts: np.ndarray  # [C] segments


def grow_tree(
    trainer: Trainer,
    like: Trajectories,
    alignment: Alignment,
    shape: Shape,
    phones: int,
    most: float,
) -> Tying:
    """Grow up to `most` leaves of `like`'s states. In `alignment`, root r is the unit r + 2."""

    leaves = trainer.run_step(_grow_leaves, trainer, like, alignment, shape, phones, most)
    return Tying(shape, **leaves)


def _grow_leaves(
    trainer: Trainer,
    like: Trajectories,
    alignment: Alignment,
    shape: Shape,
    phones: int,
    most: float,
) -> Arrays:
    statistics = _gather_statistics(trainer, like, alignment, shape)
    questions = _make_questions(statistics, shape, phones)
    leaves = _split(statistics, questions, phones * shape.segments, most)
    return dict(zip(Tying._fields[1:], map(np.array, zip(*leaves, strict=True)), strict=True))


def _gather_statistics(
    trainer: Trainer, like: Trajectories, alignment: Alignment, shape: Shape
) -> TreeStatistics:
    _, states, size = like.emissions.shape
    rows: dict[tuple[int, ...], int] = {}
    sums = np.zeros((0, 2, states, 2 * size + 1))
    counts = np.zeros(0)
    work = functools.partial(_accumulate, shape, states, like.longest, like.sampling)
    for part in trainer.map_batches(work, alignment):
        places = [rows.setdefault(key, len(rows)) for key in map(tuple, part.contexts.tolist())]
        for table in (sums, counts):
            table.resize((len(rows), *table.shape[1:]), refcheck=False)
        sums[places] += part.sums
        counts[places] += part.counts
        return_freed_memory()  # or the table would grow beside the holes that each batch leaves
    sums /= alignment.copies
    return TreeStatistics(
        np.array([*rows], np.int64).reshape(-1, 4), sums, counts / alignment.copies
    )


def _accumulate(
    shape: Shape,
    states: int,
    longest: int,
    sampling: str,
    worker: Worker,
    alignment: Alignment,
    number: int,
) -> TreeStatistics:
    worker.forget_graphs()  # they are of the units that this tree replaces
    batch, frames = worker.load_batch(alignment, number)
    labels = alignment.read_labels(number)
    speech, contexts = shape.find_contexts(labels)
    size = frames.shape[1]
    segments = labels.segments[speech]
    segments[:, DURATION] = np.minimum(segments[:, DURATION], longest)
    # By utterance, so that a perturbed copy falls in the same half as its original.
    halves = batch.utterances[np.searchsorted(batch.edges, segments[:, START], "right") - 1] % 2
    keys, places = np.unique(contexts, axis=0, return_inverse=True)
    segments[:, UNIT] = 2 * places + halves
    bank = make_blank_units(2 * len(keys) + 2, states, size, longest, sampling)
    assigner = make_assigner(bank, frames.device)
    statistics = assigner.empty()
    assigner.add(statistics, frames, segments)
    sums = download(torch.as_tensor(statistics.sums[:-2])).reshape(-1, 2, states, 2 * size + 1)
    return TreeStatistics(keys, sums, np.bincount(places, minlength=len(keys)))


def _make_questions(statistics: TreeStatistics, shape: Shape, phones: int) -> list[np.ndarray]:
    """Make the masks to ask of the left phone, the right phone and the place.

    Phones are clustered by their whole sound, and by the end of it that the neighbour meets.
    """
    halves = np.zeros((phones * shape.segments, *statistics.sums.shape[1:]))
    np.add.at(halves, statistics.contexts[:, 0], statistics.sums)
    sums = halves.sum(1)
    means = sums[..., sums.shape[2] // 2 : -1] / (sums[..., -1:] + 1)
    means = means.reshape(phones, -1, means.shape[2])
    edge = max(means.shape[1] // 3, 1)
    whole = _cluster_phones(means)
    sides = []
    for part in (means[:, -edge:], means[:, :edge]):
        sides.append(np.unique(np.concatenate([whole, _cluster_phones(part)]), axis=0))
    return [*sides, _PLACE_QUESTIONS]


def _cluster_phones(sounds: np.ndarray) -> np.ndarray:
    """Make a mask [·, P+1] for every cluster of phones that Ward's method forms, and for `EDGE`."""
    centres = torch.tensor(sounds).flatten(1)
    masks = [*np.eye(len(centres) + 1, dtype=bool)]
    live = list(range(len(centres)))
    sizes = torch.ones(len(centres))
    while len(live) > 2:
        costs = torch.cdist(centres[live], centres[live]) ** 2
        costs /= 1 / sizes[live] + 1 / sizes[live, None]
        a, b = (live[i] for i in divmod(int(costs.fill_diagonal_(np.inf).argmin()), len(live)))
        centres[a] = (sizes[a] * centres[a] + sizes[b] * centres[b]) / (sizes[a] + sizes[b])
        sizes[a] += sizes[b]
        masks.append(masks[a])
        masks[a] = masks[a] | masks[b]
        live.remove(b)
    return np.array(masks)


def _split(
    statistics: TreeStatistics, questions: Sequence[np.ndarray], roots: int, most: float
) -> list[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
    """Return each leaf's root and its three masks. The split that gains most is always next."""
    contexts, sums, counts = statistics
    leaves: dict[int, tuple[int, list[np.ndarray], np.ndarray]] = {}
    offers: list[tuple[float, int, int, int]] = []
    numbers = itertools.count()
    asked = [(side, i) for side, masks in enumerate(questions) for i in range(len(masks))]

    def add(root: int, masks: list[np.ndarray], inside: np.ndarray) -> None:
        number = next(numbers)
        leaves[number] = root, masks, inside
        answers = np.concatenate([q[:, contexts[inside, s]] for s, q in enumerate(questions, 1)])
        yes = answers @ counts[inside]
        useful = np.flatnonzero(np.minimum(yes, counts[inside].sum() - yes) >= _LEAST_EXAMPLES)
        if len(useful):
            own = torch.from_numpy(sums[inside])
            one = torch.tensordot(torch.from_numpy(answers[useful]).double(), own, 1).numpy()
            whole = own.sum(0, keepdim=True).numpy()
            gains = (
                _score_held_out(one, whole)
                + _score_held_out(whole - one, whole)
                - _score_held_out(whole, whole)
            )
            if gains.max() > _LEAST_GAIN:
                side, question = asked[useful[gains.argmax()]]
                heapq.heappush(offers, (-float(gains.max()), number, side, question))

    for root in range(roots):
        everything = [np.ones(n, bool) for n in (*(q.shape[1] for q in questions[:2]), len(PLACES))]
        add(root, everything, np.flatnonzero(contexts[:, 0] == root))
    while offers and len(leaves) < most:
        _, number, side, question = heapq.heappop(offers)
        root, masks, inside = leaves.pop(number)
        for answer in (questions[side][question], ~questions[side][question]):
            narrower = [mask & answer if i == side else mask for i, mask in enumerate(masks)]
            add(root, narrower, inside[answer[contexts[inside, side + 1]]])
    ordered = sorted(leaves.values(), key=lambda leaf: leaf[0])
    return [(root, left, right, places) for root, (left, right, places), _ in ordered]


def _score_held_out(sums: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Return the log-likelihood [n] of each half of `sums` [n, 2, Q, 2F+1] under the other."""
    size = sums.shape[3] // 2
    other = sums[:, ::-1] + _PRIOR_FRAMES * (whole / np.maximum(whole[..., -1:], 1e-9))[:, ::-1]
    other = other / np.maximum(other[..., -1:], 1e-9)
    mean = other[..., size:-1]
    variance = np.maximum(other[..., :size] - mean**2, 0.02)
    squares = sums[..., :size]
    totals = sums[..., size:-1]
    count = sums[..., -1:]
    misfit = (squares - 2 * mean * totals + count * mean**2) / variance + count * np.log(variance)
    return -misfit.sum((1, 2, 3)) / 2
