"""Context-dependent units: a decision tree for each phone, over its neighbours within the word.

Questions are clusters of phones that sound alike. A split must raise the likelihood of held-out
speech, so a small corpus gets few. Every context reaches a leaf, heard or not.
"""

import dataclasses
import functools
import heapq
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from segscore.features.blocks import spread
from segscore.kernels.segment_scores import Gaussians, Trajectories
from segscore.kernels.segment_scores.aligned import DURATION, START, UNIT, Assigner
from segscore.models.context import EDGE, FIRST_UNIT, SPECIAL_NAMES, ContextDependency, Rule, chain
from segscore.settings.training import Training
from segscore.training.alignments import LEFT, PHONE, RIGHT, Alignment, Labels
from segscore.training.checkpoints import Arrays
from segscore.training.estimation import heaviest
from segscore.training.stages import System
from segscore.training.trainer import Trainer
from segscore.training.worker import Worker

# With fewer segments for each phone, larger mixtures serve better than contexts do.
_LEAST_FOR_CONTEXTS = 200
_LEAST_EXAMPLES = 6
_LEAST_GAIN = 50.0
_PRIOR_FRAMES = 10.0
_MOST_UNITS = 1500


class Leaf(NamedTuple):
    """Masks over the phones, with the word's edge last."""

    phone: int
    left: np.ndarray
    right: np.ndarray


class Contexts:
    """The leaves of every phone's tree. Leaf i is the unit i + 2."""

    def __init__(self, leaves: Sequence[Leaf], phones: Sequence[str]) -> None:
        self._leaves, self._phones = leaves, phones
        self.parents = np.array([*range(FIRST_UNIT), *(leaf.phone + FIRST_UNIT for leaf in leaves)])

    def names(self) -> list[str]:
        names = []
        for phone, group in itertools.groupby(leaf.phone for leaf in self._leaves):
            name, count = self._phones[phone], len(list(group))
            names += [name] if count == 1 else [f"{name}/{i + 1}" for i in range(count)]
        return names

    def context(self) -> ContextDependency:
        def side(mask: np.ndarray) -> frozenset[str] | None:
            return (
                None if mask.all() else frozenset(itertools.compress([*self._phones, EDGE], mask))
            )

        slot: dict[str, tuple[Rule, ...]] = dict.fromkeys(self._phones, ())
        for unit, (phone, left, right) in enumerate(self._leaves, FIRST_UNIT):
            slot[self._phones[phone]] += (Rule(chain([unit], hold=True), side(left), side(right)),)
        return ContextDependency((slot,))

    def relabel(self, labels: Labels) -> Labels:
        """Labels of plain phones, in these units."""
        segments = labels.segments.copy()
        speech, contexts = _in_context(labels)
        units = np.zeros(len(contexts), np.int64)
        for unit, (phone, left, right) in enumerate(self._leaves, FIRST_UNIT):
            own = np.flatnonzero(contexts[:, 0] == phone)
            units[own[left[contexts[own, 1]] & right[contexts[own, 2]]]] = unit
        segments[speech, UNIT] = units
        return labels._replace(segments=segments)


def train_tree(trainer: Trainer, system: System, settings: Training) -> System:
    model, alignment = system.model, system.alignment
    some = spread(trainer.store.originals, 50)
    spoken = np.concatenate([alignment.labels(n).phones[:, PHONE] for n in some])
    if not settings.contexts or len(spoken) < _LEAST_FOR_CONTEXTS * max(len(set(spoken)), 1):
        return system
    contexts = grow_trees(trainer, model.acoustics, alignment, model.phones)
    model = dataclasses.replace(
        model,
        acoustics=heaviest(model.acoustics).select(torch.from_numpy(contexts.parents)),
        context=contexts.context(),
        unit_names=(*SPECIAL_NAMES, *contexts.names()),
    )
    return System(model, alignment.relabelled(contexts.relabel), contexts.parents)


def grow_trees(
    trainer: Trainer, bank: Trajectories, alignment: Alignment, phones: Sequence[str]
) -> Contexts:
    """`bank` and `alignment` have one unit for each of `phones`."""

    def compute() -> Arrays:
        keys, sums, counts = _statistics(trainer, bank, alignment)
        leaves = _split(keys, sums, counts, _questions(bank), len(phones))
        return dict(zip(Leaf._fields, map(np.array, zip(*leaves, strict=True)), strict=True))

    arrays = trainer.remember(compute)
    return Contexts(list(map(Leaf, *(arrays[name] for name in Leaf._fields))), phones)


def _in_context(labels: Labels) -> tuple[np.ndarray, np.ndarray]:
    """Which segments are phones, and the (phone, left, right) of each."""
    speech = labels.segments[:, UNIT] >= FIRST_UNIT
    places = np.searchsorted(labels.phones[:, START], labels.segments[speech, START], "right") - 1
    return speech, labels.phones[places][:, [PHONE, LEFT, RIGHT]]


def _statistics(trainer: Trainer, bank: Trajectories, alignment: Alignment) -> list[np.ndarray]:
    """Contexts [C, 3], and for two halves of the corpus their sums [C, 2, Q, 2F+1] and counts."""
    _, states, size = bank.emissions.shape

    sums: dict[tuple[int, ...], np.ndarray] = {}
    counts: dict[tuple[int, ...], float] = {}
    for keys, parts, segments in trainer.each(functools.partial(_accumulate, bank), alignment):
        pairs = segments.reshape(-1, 2).sum(1)
        for key, part, count in zip(map(tuple, keys.tolist()), parts, pairs, strict=False):
            sums[key], counts[key] = sums.get(key, 0) + part, counts.get(key, 0) + count
    totals = np.array([*sums.values()]).reshape(-1, 2, states, 2 * size + 1)
    numbers = np.array([*counts.values()])
    contexts = np.array([*sums], np.int64).reshape(-1, 3)
    return [contexts, totals / alignment.copies, numbers / alignment.copies]


def _accumulate(
    bank: Trajectories, _: Worker, alignment: Alignment, number: int
) -> tuple[np.ndarray, ...]:
    batch, labels = alignment.batch(number), alignment.labels(number)
    (speech, contexts), (states, size) = _in_context(labels), bank.emissions.shape[1:]
    segments = labels.segments[speech]
    segments[:, DURATION] = np.minimum(segments[:, DURATION], bank.longest)
    # By utterance, so that a perturbed copy falls in the same half as its original.
    halves = batch.utterances[np.searchsorted(batch.edges, segments[:, START], "right") - 1] % 2
    keys, places = np.unique(contexts, axis=0, return_inverse=True)
    segments[:, UNIT], count = 2 * places + halves, 2 * max(len(keys), 1)
    ones = torch.ones(count, states, size)
    counts, durations = torch.ones(count, dtype=torch.long), torch.zeros(count, bank.longest)
    plain = Trajectories(
        Gaussians(ones, ones), counts, torch.zeros(count), durations, sampling=bank.sampling
    )
    statistics = (assigner := Assigner(plain)).empty()
    assigner.add(statistics, batch.frames, segments)
    return keys, statistics.sums.reshape(-1, 2, states, 2 * size + 1), statistics.segments


def _questions(bank: Trajectories) -> np.ndarray:
    """[·, P+1] masks: every cluster that Ward's method forms of the phones, and the word's edge."""
    assert isinstance(bank.emissions, Gaussians)
    centres = bank.mixed(bank.emissions.means)[FIRST_UNIT:].flatten(1).double()
    masks = [*np.eye(len(centres) + 1, dtype=bool)]
    live, sizes = list(range(len(centres))), torch.ones(len(centres))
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
    keys: np.ndarray, sums: np.ndarray, counts: np.ndarray, questions: np.ndarray, phones: int
) -> list[Leaf]:
    everything = np.ones(phones + 1, bool)
    leaves: dict[int, Leaf] = {}
    offers: list[tuple[float, int, int, int]] = []
    numbers = itertools.count()

    def add(leaf: Leaf) -> None:
        leaves[number := next(numbers)] = leaf
        inside = (keys[:, 0] == leaf.phone) & leaf.left[keys[:, 1]] & leaf.right[keys[:, 2]]
        answers = np.concatenate([questions[:, keys[inside, side]] for side in (1, 2)])
        yes = (answers * counts[inside]).sum(1)
        asked = np.flatnonzero(np.minimum(yes, counts[inside].sum() - yes) >= _LEAST_EXAMPLES)
        if len(asked):
            own = torch.from_numpy(sums[inside])
            one = torch.tensordot(torch.from_numpy(answers[asked]).double(), own, 1).numpy()
            whole = own.sum(0, keepdim=True).numpy()
            gains = _held_out(one, whole) + _held_out(whole - one, whole) - _held_out(whole, whole)
            if gains.max() > _LEAST_GAIN:
                best = divmod(int(asked[gains.argmax()]), len(questions))
                heapq.heappush(offers, (-gains.max(), number, *best))

    for phone in range(phones):
        add(Leaf(phone, everything, everything))
    while offers and len(leaves) < min(_MOST_UNITS, phones + 2 * counts.sum() ** 0.5):
        _, number, side, question = heapq.heappop(offers)
        phone, left, right = leaves.pop(number)
        for mask in (questions[question], ~questions[question]):
            add(Leaf(phone, left, right & mask) if side else Leaf(phone, left & mask, right))
    return sorted(leaves.values(), key=lambda leaf: leaf.phone)


def _held_out(sums: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """[n]: the log likelihood of each half of `sums` [n, 2, Q, 2F+1] under the other half."""
    size = sums.shape[3] // 2
    other = sums[:, ::-1] + _PRIOR_FRAMES * (whole / np.maximum(whole[..., -1:], 1e-9))[:, ::-1]
    other = other / np.maximum(other[..., -1:], 1e-9)
    mean = other[..., size:-1]
    variance = np.maximum(other[..., :size] - mean**2, 0.02)
    squares, totals, count = sums[..., :size], sums[..., size:-1], sums[..., -1:]
    misfit = (squares - 2 * mean * totals + count * mean**2) / variance + count * np.log(variance)
    return -misfit.sum((1, 2, 3)) / 2
