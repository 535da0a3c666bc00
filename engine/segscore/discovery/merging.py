"""Merging phones that sound alike, for as long as every word keeps a transcription of its own."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch

from segscore.discovery.networks import Transcriptions
from segscore.kernels.segment_scores.aligned import DURATION, START
from segscore.training.alignments import PHONE, Alignment
from segscore.training.clustering import k_means
from segscore.training.trainer import Trainer
from segscore.training.worker import Worker

_POINTS = np.array([1, 3, 5]) / 6  # the places in a phone at which its sound is taken


class Sounds(NamedTuple):
    sums: np.ndarray  # [P, 3F] over each phone's examples
    counts: np.ndarray  # [P]

    def merge(self, into: np.ndarray) -> "Sounds":
        sums = np.zeros((into.max() + 1, self.sums.shape[1]))
        np.add.at(sums, into, self.sums)
        return Sounds(sums, np.bincount(into, self.counts))


def gather_sounds(trainer: Trainer, alignment: Alignment, count: int) -> Sounds:
    """Sum the sound of each of `count` phones over its examples."""
    sounds = Sounds(np.zeros((count, len(_POINTS) * trainer.size)), np.zeros(count))
    for phones, frames in trainer.map_batches(_sample_sounds, alignment):
        np.add.at(sounds.sums, phones, frames)
        np.add.at(sounds.counts, phones, 1)
    return sounds


def _sample_sounds(_: Worker, alignment: Alignment, number: int) -> tuple[np.ndarray, np.ndarray]:
    phones = alignment.read_labels(number).phones
    frames = alignment.read_batch(number).frames
    places = phones[:, [START]] + (phones[:, [DURATION]] * _POINTS).astype(np.int64)
    return phones[:, PHONE], frames[places].reshape(-1, len(_POINTS) * frames.shape[1])


def merge_stepwise(sounds: Sounds, words: Transcriptions) -> Iterator[np.ndarray]:
    """Yield each phone's class [P]: its own, and then that after each merger by Ward's method.

    A merger that would spell two words alike is passed over (II-e, III-d). A class is named by
    one of its phones. Only each class's nearest neighbour is kept, so memory is linear in P.
    """
    sizes = np.maximum(sounds.counts, 0.5)
    centres = sounds.sums / sizes[:, None]
    norms = np.square(centres).sum(1)
    classes = np.arange(len(sizes))
    strings = _DistinctStrings(words, len(sizes))
    barred: list[list[int]] = [[phone] for phone in range(len(sizes))]
    # A partner of -1 is yet to be found. Mergers only raise costs, so the old cost is a bound.
    partners = np.full(len(sizes), -1)
    costs = np.zeros(len(sizes))
    yield classes.copy()
    while costs.min() < np.inf:
        a = int(costs.argmin())
        b = int(partners[a])
        if b < 0:
            products = (torch.from_numpy(centres) @ torch.from_numpy(centres[a])).numpy()
            row = (norms + norms[a] - 2 * products) / (1 / sizes + 1 / sizes[a])
            row[classes[barred[a]]] = np.inf
            partners[a] = row.argmin()
            costs[a] = row.min()
        elif strings.merge(a, b):
            centres[a] = (sizes[a] * centres[a] + sizes[b] * centres[b]) / (sizes[a] + sizes[b])
            sizes[a] += sizes[b]
            barred[a] += barred[b]
            classes[classes == b] = a
            norms[a] = np.square(centres[a]).sum()
            norms[b] = costs[b] = np.inf
            partners[(partners == a) | (partners == b)] = -1
            yield classes.copy()
        else:
            barred[a].append(b)
            partners[a] = -1


def merge_roughly(sounds: Sounds, words: Transcriptions, most: int, seed: int) -> np.ndarray:
    """Put the phones [P] in about `most` classes by k-means, in linear time. Words stay apart."""
    sizes = np.maximum(sounds.counts, 0.5)
    _, clusters = k_means(sounds.sums / sizes[:, None], most, np.random.default_rng(seed), sizes)
    strings = _DistinctStrings(words, len(sizes))
    classes = np.arange(len(sizes))
    firsts: dict[int, int] = {}
    for phone, cluster in enumerate(clusters.tolist()):
        first = firsts.setdefault(cluster, phone)
        if first != phone and strings.merge(first, phone):
            classes[phone] = first
    return renumber_classes(classes)


def renumber_classes(classes: np.ndarray) -> np.ndarray:
    """Number the classes from 0, in the order of their first phones."""
    _, firsts, places = np.unique(classes, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[places]


class _DistinctStrings:
    """The words' transcriptions, and which of them each symbol is in."""

    def __init__(self, words: Transcriptions, symbols: int) -> None:
        self._strings = list(words.values())
        self._taken = set(self._strings)
        self._users: list[set[int]] = [set() for _ in range(symbols)]
        for i, string in enumerate(self._strings):
            for symbol in string:
                self._users[symbol].add(i)

    def merge(self, a: int, b: int) -> bool:
        """Write `a` for `b`, unless two strings would then be equal."""
        new = {i: tuple(a if s == b else s for s in self._strings[i]) for i in self._users[b]}
        if len(set(new.values())) < len(new) or not self._taken.isdisjoint(new.values()):
            return False
        for i, string in new.items():
            self._taken.remove(self._strings[i])
            self._taken.add(string)
            self._strings[i] = string
        self._users[a] |= self._users[b]
        return True
