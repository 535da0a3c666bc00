"""Diphones as phones in three parts: an entry, a steady body and an exit.

The diphone a-b is a's exit toward b followed by b's entry from a, so a phone boundary lies inside
it. A diphone that training never saw is a's exit toward anything and b's entry from anything.
"""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import torch

from segscore.kernels.segment_scores import Gaussians, Trajectories
from segscore.kernels.segment_scores.aligned import UNIT
from segscore.models.context import (
    EDGE,
    FIRST_UNIT,
    HOLD,
    SPECIAL_NAMES,
    ContextDependency,
    ContextRule,
    chain,
)
from segscore.models.model import Model
from segscore.training.alignments import Alignment, Labels, make_table

ENTRY, BODY, EXIT, WHOLE = range(4)
ANY = -2  # as a neighbour; -1 is the edge of a word

_MOST_CONTEXTS = 6000
_FAST = 0.1  # this share of a phone's examples may be too short for its transitions and a body
_LONGEST_WHOLE = 12


class PhonePart(NamedTuple):
    kind: int
    phone: int
    left: int = ANY
    right: int = ANY


class Inventory:
    """The parts that an alignment has examples of. Part i is the unit i + 2.

    An entry or exit lasts `reach` frames, or fewer in a short phone. A phone of `passed` is one
    `WHOLE` part between any two phones that it was heard between.
    """

    def __init__(
        self, alignment: Alignment, phones: Sequence[str], reach: int, passed: Collection[str] = ()
    ) -> None:
        self._phones = phones
        lengths: dict[PhonePart, Counter[int]] = defaultdict(Counter)
        heard: Counter[PhonePart] = Counter()
        for labels in map(alignment.read_labels, alignment.batches):
            for phone, _, frames, left, right in labels.phones.tolist():
                lengths[PhonePart(BODY, phone)][frames] += 1
                if phones[phone] in passed and min(left, right) >= 0:
                    lengths[PhonePart(WHOLE, phone, left, right)][frames] += 1
                    heard[PhonePart(WHOLE, phone, left, right)] += 1
                heard.update(
                    [PhonePart(ENTRY, phone, left=left), PhonePart(EXIT, phone, right=right)]
                )
        plain = [
            PhonePart(kind, phone) for phone in range(len(phones)) for kind in (ENTRY, BODY, EXIT)
        ]
        self.parts = plain + sorted(part for part, _ in heard.most_common(_MOST_CONTEXTS))
        self._units = {part: unit for unit, part in enumerate(self.parts, FIRST_UNIT)}

        fast = [
            _find_quantile(lengths[PhonePart(BODY, phone)], _FAST) for phone in range(len(phones))
        ]
        self._reaches = ((np.array(fast) - 1) // 2).clip(1, reach).tolist()

        def states(part: PhonePart) -> int:
            if part.kind == WHOLE:
                return min(_find_quantile(lengths[part], 0.5), _LONGEST_WHOLE)
            return 1 if part.kind == BODY else self._reaches[part.phone]

        self.states = np.array([1] * FIRST_UNIT + [states(part) for part in self.parts])
        self.moving = np.array([False] * FIRST_UNIT + [part.kind != BODY for part in self.parts])
        related = (
            self._units.get(PhonePart(*part[:2]), unit) for part, unit in self._units.items()
        )
        self.parents = np.array([*range(FIRST_UNIT), *related])

    def make_model(self, plain: Model, family: str, longest: int, hold: bool = False) -> Model:
        """Give the monophone model `plain` these parts as units, which are yet to be fitted."""
        bank = self._make_blank_units(plain.acoustics, longest)
        names = tuple(self.name_units())
        return dataclasses.replace(
            plain, family=family, acoustics=bank, unit_names=names, context=self.make_context(hold)
        )

    def name_units(self) -> list[str]:
        """Name the parts. `(a)b` is b's entry from a, and `b(c)` its exit toward c.

        `*` is any phone, and `#` a word's edge.
        """
        symbols = [*self._phones, "*", "#"]
        names = list(SPECIAL_NAMES)
        for kind, phone, left, right in self.parts:
            before = f"({symbols[left]})" * (kind in (ENTRY, WHOLE))
            after = f"({symbols[right]})" * (kind in (EXIT, WHOLE))
            names.append(before + symbols[phone] + after)
        return names

    def make_context(self, hold: bool = False) -> ContextDependency:
        """Spell phones in parts. At a cost, a body may repeat or be left out.

        With `hold`, any other part may repeat too.
        """

        def side(phone: int) -> frozenset[str] | None:
            return None if phone == ANY else frozenset([(*self._phones, EDGE)[phone]])

        first: dict[str, tuple[ContextRule, ...]] = dict.fromkeys(self._phones, ())
        last = dict(first)
        # The first rule that matches counts, so the narrowest go first.
        for part in sorted(self.parts, key=lambda part: part[2:].count(ANY)):
            phone = self._phones[part.phone]
            unit = self._units[part]
            sides = (side(part.left), side(part.right))
            body = self._units[PhonePart(BODY, part.phone)]
            if part.kind == ENTRY:
                usual = (0, 2, unit, 0.0), (2, 1, body, 0.0)
                costly = (1, 1, body, HOLD), (0, 1, unit, HOLD), *[(2, 2, unit, HOLD)] * hold
                first[phone] += (ContextRule(usual + costly, *sides),)
            elif part.kind == EXIT:
                last[phone] += (ContextRule(chain([unit], hold), *sides),)
            elif part.kind == WHOLE:
                first[phone] += (ContextRule(chain([unit]), *sides),)
                last[phone] += (ContextRule((), *sides),)
        return ContextDependency((first, last))

    def _make_blank_units(self, plain: Trajectories, longest: int) -> Trajectories:
        """Make units to be fitted, with the silence and filler of the phones' own bank."""
        special = plain.select(torch.arange(FIRST_UNIT))
        assert isinstance(special.emissions, Gaussians)
        count = len(self.parts)
        shape = (-1, int(self.states.max()), -1)
        means, variances = (
            torch.cat([values[:, :1], values.new_ones(count, 1, values.shape[2])]).expand(shape)
            for values in (special.emissions.means, special.emissions.variances)
        )
        return Trajectories(
            Gaussians(means.contiguous(), variances.contiguous()),
            counts=torch.cat([special.counts, torch.ones(count, dtype=torch.long)]),
            log_weights=torch.cat([special.log_weights, torch.zeros(count)]),
            durations=torch.zeros(FIRST_UNIT + count, longest),
            states=torch.from_numpy(self.states),
            reduce=plain.reduce,
        )

    def cut(self, labels: Labels) -> Labels:
        """Turn labels of whole phones into labels of these parts."""
        segments = []
        for phone, start, frames, left, right in labels.phones.tolist():
            part = PhonePart(WHOLE, phone, left, right)
            if part in self._units:
                segments.append((self._units[part], start, frames))
            else:
                segments += self._divide_phone(part, start, frames)
        pauses = labels.segments[labels.segments[:, UNIT] < FIRST_UNIT]
        return labels._replace(segments=np.concatenate([pauses, make_table(segments, 3)]))

    def pool_examples(self, alignment: Alignment) -> Alignment:
        """Make each segment also an example of the parts that stand in for it elsewhere."""
        return alignment.relabel(self._copy_segments)

    def _copy_segments(self, labels: Labels) -> Labels:
        wholes = [unit for part, unit in self._units.items() if part.kind == WHOLE]
        passed = labels.segments[np.isin(labels.segments[:, UNIT], wholes)].tolist()
        parts = [
            s for u, *span in passed for s in self._divide_phone(self.parts[u - FIRST_UNIT], *span)
        ]
        segments = np.concatenate([labels.segments, make_table(parts, 3)])
        copies = segments[self.parents[segments[:, UNIT]] != segments[:, UNIT]]
        copies[:, UNIT] = self.parents[copies[:, UNIT]]
        return labels._replace(segments=np.concatenate([segments, copies]))

    def _divide_phone(
        self, whole: PhonePart, start: int, frames: int
    ) -> list[tuple[int, int, int]]:
        """Divide a phone into three segments, which overlap if it is too short for them."""
        _, phone, left, right = whole
        reach = min(self._reaches[phone], frames)
        edge = min(reach, (frames - 1) // 2)
        return [
            (self._find(PhonePart(ENTRY, phone, left=left)), start, reach),
            (self._units[PhonePart(BODY, phone)], start + edge, frames - 2 * edge),
            (self._find(PhonePart(EXIT, phone, right=right)), start + frames - reach, reach),
        ]

    def _find(self, part: PhonePart) -> int:
        return self._units.get(part) or self._units[PhonePart(*part[:2])]


def _find_quantile(lengths: Counter[int], share: float) -> int:
    ordered = sorted(lengths) or [1]
    totals = np.cumsum([lengths[frames] for frames in ordered])
    return ordered[np.searchsorted(totals, share * totals[-1])]
