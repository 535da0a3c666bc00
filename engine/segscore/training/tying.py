"""Tied units: which segment of which phone, in which contexts, each unit stands for."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from segscore.kernels.segment_scores.aligned import DURATION, START, UNIT
from segscore.models.context import (
    EDGE,
    FIRST_UNIT,
    HOLD,
    PLACES,
    SPECIAL_NAMES,
    ContextDependency,
    ContextRule,
)
from segscore.training.alignments import LEFT, PHONE, RIGHT, Labels


class Shape(NamedTuple):
    """A root of the tree is one segment of one phone: the root phone · segments + slot."""

    segments: int = 1  # of each phone
    across_words: bool = False  # and then a phone's place in its word counts too

    def cut(self, labels: Labels) -> Labels:
        """Each phone as equal segments, of the unit root + 2. They overlap if it is too short."""
        count = self.segments
        if count == 1:
            return labels
        phone, start, length = (labels.phones[:, [column]] for column in (PHONE, START, DURATION))
        edges = (2 * length * np.arange(count + 1) + count) // (2 * count)
        firsts = np.minimum(edges[:, :-1], length - 1)
        units = FIRST_UNIT + phone * count + np.arange(count)
        parts = np.stack([units, start + firsts, np.maximum(edges[:, 1:] - firsts, 1)], 2)
        pauses = labels.segments[labels.segments[:, UNIT] < FIRST_UNIT]
        return labels._replace(segments=np.concatenate([pauses, parts.reshape(-1, 3)]))

    def contexts(self, labels: Labels) -> tuple[np.ndarray, np.ndarray]:
        """Which segments are speech, and the (root, left, right, place) of each. -1 is `EDGE`."""
        phones, speech = labels.phones, labels.segments[:, UNIT] >= FIRST_UNIT
        left, right, place = phones[:, LEFT], phones[:, RIGHT], np.zeros(len(phones), np.int64)
        if self.across_words and len(phones):
            place = np.array([1, 0, 2, 3])[(left < 0) + 2 * (right < 0)]  # in `PLACES`
            joined = phones[:-1, START] + phones[:-1, DURATION] == phones[1:, START]
            left = np.append(-1, np.where(joined, phones[:-1, PHONE], -1))
            right = np.append(np.where(joined, phones[1:, PHONE], -1), -1)
        owners = np.searchsorted(phones[:, START], labels.segments[speech, START], "right") - 1
        roots = labels.segments[speech, UNIT] - FIRST_UNIT
        return speech, np.stack([roots, left[owners], right[owners], place[owners]], 1)


class Tying(NamedTuple):
    """The tree's leaves in the order of their roots. Leaf i is the unit i + 2."""

    shape: Shape
    roots: np.ndarray  # [L]
    left: np.ndarray  # [L, P+1] a mask over the phones, with `EDGE` last
    right: np.ndarray
    places: np.ndarray  # [L, 4]

    @property
    def parents(self) -> np.ndarray:
        """[U]: the unit without context that each unit was split from."""
        return np.concatenate([np.arange(FIRST_UNIT), self.roots + FIRST_UNIT])

    def names(self, phones: Sequence[str]) -> tuple[str, ...]:
        """`AH.2/5` is the fifth leaf of the second segment of AH."""
        names = list(SPECIAL_NAMES)
        for root, count in enumerate(np.bincount(self.roots).tolist()):
            phone, slot = divmod(root, self.shape.segments)
            name = phones[phone] + f".{slot + 1}" * (self.shape.segments > 1)
            names += [name] if count == 1 else [f"{name}/{i + 1}" for i in range(count)]
        return tuple(names)

    def context(self, phones: Sequence[str], hold: float = HOLD) -> ContextDependency:
        def among(symbols: Sequence[str], mask: np.ndarray) -> frozenset[str] | None:
            return None if mask.all() else frozenset(itertools.compress(symbols, mask))

        count, sides = self.shape.segments, [*phones, EDGE]
        slots: list[dict[str, tuple[ContextRule, ...]]] = [
            dict.fromkeys(phones, ()) for _ in range(count)
        ]
        for unit, (root, left, right, places) in enumerate(zip(*self[1:], strict=True), FIRST_UNIT):
            phone, slot = divmod(int(root), count)
            # Only the middle segment may repeat, since every arc costs search time.
            network = ((0, 1, unit, 0.0), (1, 1, unit, hold))[: 1 + (slot == count // 2)]
            rule = ContextRule(
                network, among(sides, left), among(sides, right), among(PLACES, places)
            )
            slots[slot][phones[phone]] += (rule,)
        return ContextDependency(tuple(slots), self.shape.across_words)

    def tie(self, labels: Labels) -> Labels:
        """Labels of roots, in these units."""
        segments, (speech, contexts) = labels.segments.copy(), self.shape.contexts(labels)
        units, roots = np.zeros(len(contexts), np.int64), contexts[:, 0].copy()
        bounds = np.searchsorted(self.roots, np.arange(self.roots[-1] + 2)).tolist()
        for root, (first, end) in enumerate(itertools.pairwise(bounds)):
            _, left, right, place = contexts[own := np.flatnonzero(roots == root)].T
            fits = self.left[first:end, left] & self.right[first:end, right]
            units[own] = FIRST_UNIT + first + (fits & self.places[first:end, place]).argmax(0)
        segments[speech, UNIT] = units
        return labels._replace(segments=segments)


def renumber_units(units: np.ndarray, labels: Labels) -> Labels:
    """With `units[u]` for each unit u."""
    segments = labels.segments.copy()
    segments[:, UNIT] = units[segments[:, UNIT]]
    return labels._replace(segments=segments)
