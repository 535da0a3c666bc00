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
    """How phones divide into the tree's roots. A segment's root is phone · segments + slot."""

    segments: int = 1  # of each phone
    across_words: bool = False  # and then a phone's place in its word counts too

    def cut(self, labels: Labels) -> Labels:
        """Cut each phone into equal segments of the unit root + 2. In a short one they overlap."""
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

    def find_contexts(self, labels: Labels) -> tuple[np.ndarray, np.ndarray]:
        """Find the segments of speech, and each one's (root, left, right, place). -1 is `EDGE`."""
        phones = labels.phones
        speech = labels.segments[:, UNIT] >= FIRST_UNIT
        left = phones[:, LEFT]
        right = phones[:, RIGHT]
        place = np.zeros(len(phones), np.int64)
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

    def name_units(self, phones: Sequence[str]) -> tuple[str, ...]:
        """Name each unit: `AH.2/5` is the fifth leaf of the second segment of AH."""
        names = list(SPECIAL_NAMES)
        for root, count in enumerate(np.bincount(self.roots).tolist()):
            phone, slot = divmod(root, self.shape.segments)
            name = phones[phone] + f".{slot + 1}" * (self.shape.segments > 1)
            names += [name] if count == 1 else [f"{name}/{i + 1}" for i in range(count)]
        return tuple(names)

    def make_context(self, phones: Sequence[str], hold: float = HOLD) -> ContextDependency:
        def select_symbols(symbols: Sequence[str], mask: np.ndarray) -> frozenset[str] | None:
            return None if mask.all() else frozenset(itertools.compress(symbols, mask))

        count = self.shape.segments
        sides = [*phones, EDGE]
        slots: list[dict[str, tuple[ContextRule, ...]]] = [
            dict.fromkeys(phones, ()) for _ in range(count)
        ]
        for unit, (root, left, right, places) in enumerate(zip(*self[1:], strict=True), FIRST_UNIT):
            phone, slot = divmod(int(root), count)
            # Only the middle segment may repeat, since every arc costs search time.
            network = ((0, 1, unit, 0.0), (1, 1, unit, hold))[: 1 + (slot == count // 2)]
            rule = ContextRule(
                network,
                select_symbols(sides, left),
                select_symbols(sides, right),
                select_symbols(PLACES, places),
            )
            slots[slot][phones[phone]] += (rule,)
        return ContextDependency(tuple(slots), self.shape.across_words)

    def tie(self, labels: Labels) -> Labels:
        """Turn labels of roots into labels of these units."""
        segments = labels.segments.copy()
        speech, contexts = self.shape.find_contexts(labels)
        units = np.zeros(len(contexts), np.int64)
        roots = contexts[:, 0].copy()
        bounds = np.searchsorted(self.roots, np.arange(self.roots[-1] + 2)).tolist()
        for root, (first, end) in enumerate(itertools.pairwise(bounds)):
            own = np.flatnonzero(roots == root)
            _, left, right, place = contexts[own].T
            fits = self.left[first:end, left] & self.right[first:end, right]
            units[own] = FIRST_UNIT + first + (fits & self.places[first:end, place]).argmax(0)
        segments[speech, UNIT] = units
        return labels._replace(segments=segments)


def renumber_units(units: np.ndarray, labels: Labels) -> Labels:
    """Put `units[u]` in place of each unit u."""
    segments = labels.segments.copy()
    segments[:, UNIT] = units[segments[:, UNIT]]
    return labels._replace(segments=segments)
