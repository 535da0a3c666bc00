"""Phones as networks of subphonetic units, and the model that they make."""

import dataclasses
import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from segscore.kernels.segment_scores import Trajectories
from segscore.kernels.segment_scores.aligned import DURATION, START, UNIT
from segscore.lexicons.lexicon import Lexicon, Pronunciation
from segscore.models.context import (
    FILLER,
    HOLD,
    SILENCE,
    SPECIAL_NAMES,
    ContextDependency,
    Topology,
)
from segscore.models.model import Model
from segscore.training.alignments import PHONE, Alignment, Labels
from segscore.training.durations import fit_log_normal
from segscore.training.fitting import Growth, fit
from segscore.training.trainer import Trainer
from segscore.training.worker import Worker

Transcriptions = dict[str, tuple[int, ...]]
# How often each phone was heard as each string of subphonetic units.
Strings = Counter[tuple[int, tuple[int, ...]]]

FAMILY = "discovered"
_DEEPEST = 3  # units on a path through a network
_RARE = 0.02  # II-b: an arc is kept if this share of the phone's examples take it
_ARC_WEIGHT = 2.0  # of log P(arc)
_DURATION_WEIGHT = 3.0


class _Arc(NamedTuple):
    unit: int
    last: bool


@dataclass(frozen=True, eq=False)
class PhoneInventory:
    """Words spelt in phones, which are numbered from 0, and the units that those were heard as."""

    words: Transcriptions
    strings: Strings
    bank: Trajectories
    mllt: Tensor

    @property
    def count(self) -> int:
        return 1 + max(phone for phone, _ in self.strings)

    def make_networks(self) -> list[Topology]:
        heard: list[dict[tuple[int, ...], int]] = [{} for _ in range(self.count)]
        for (phone, string), count in sorted(self.strings.items()):
            heard[phone][string] = count
        return list(map(merge_strings, heard))

    def merge(self, into: np.ndarray) -> "PhoneInventory":
        """Phone p becomes `into[p]`."""
        strings: Strings = Counter()
        for (phone, string), count in self.strings.items():
            strings[int(into[phone]), string] += count
        return dataclasses.replace(self, words=rename_phones(self.words, into), strings=strings)

    def drop_spare_units(self) -> "PhoneInventory":
        """Drop the subphonetic units that no phone is heard as any more."""
        used = sorted({SILENCE, FILLER}.union(*(string for _, string in self.strings)))
        new = {unit: i for i, unit in enumerate(used)}
        strings = {(p, tuple(new[u] for u in own)): n for (p, own), n in self.strings.items()}
        bank = self.bank.select(torch.tensor(used))
        return dataclasses.replace(self, strings=Counter(strings), bank=bank)

    def make_model(self, trainer: Trainer) -> Model:
        """Make the model, in which phone p is `phones[p]`."""
        names = make_names("p", self.count)
        context = ContextDependency.plain(zip(names, self.make_networks(), strict=True))
        units = (*SPECIAL_NAMES, *make_names("u", self.bank.units - len(SPECIAL_NAMES)))
        lexicon = make_lexicon(self.words, names)
        model = trainer.make_model(FAMILY, self.bank, units, context, lexicon, _DURATION_WEIGHT)
        return dataclasses.replace(model, mllt=self.mllt)

    def refit(self, trainer: Trainer, alignment: Alignment, growth: Growth) -> "PhoneInventory":
        """Fit the networks and units to `alignment`. A phone that it lacks stays as it is."""
        strings: Strings = Counter()
        for part in trainer.map_batches(_count_strings, alignment):
            strings.update(part)
        heard = {phone for phone, _ in strings}
        strings.update({key: count for key, count in self.strings.items() if key[0] not in heard})
        bank = fit(
            trainer, self.bank, alignment, growth=growth, passes=3, durations=fit_subphone_durations
        )
        return PhoneInventory(self.words, strings, bank, alignment.mllt)


def fit_subphone_durations(counts: np.ndarray) -> np.ndarray:
    """Fit durations that allow a few frames, which is short for a phone but usual for a part."""
    return fit_log_normal(counts, np.arange(len(counts)), counts.shape[1], usual_shortest=0)


def merge_strings(strings: Mapping[tuple[int, ...], int]) -> Topology:
    """Make one network of these strings and their counts. A state is a number of units so far."""
    depths: dict[int, Counter[_Arc]] = defaultdict(Counter)
    for string, count in strings.items():
        path = string if len(string) <= _DEEPEST else (*string[: _DEEPEST - 1], string[-1])
        for depth, unit in enumerate(path):
            depths[depth][_Arc(unit, depth == len(path) - 1)] += count
    arcs = []
    total = depths[0].total()
    for depth, seen in sorted(depths.items()):
        least = min(_RARE * total, max(seen.values()))
        kept: dict[_Arc, float] = {arc: n for arc, n in seen.items() if n >= least}
        if not depth and not any(arc.last for arc in kept):  # fast speech must find a path
            kept[_Arc(seen.most_common(1)[0][0].unit, True)] = _RARE * total
        for (unit, last), n in sorted(kept.items()):
            weight = _ARC_WEIGHT * math.log(n / sum(kept.values()))
            arcs.append((depth + 1 if depth else 0, 1 if last else depth + 2, unit, weight))
        if all(arc.last for arc in kept):
            break
    held = max(strings, key=strings.__getitem__)[-1]
    return (*arcs, (1, 1, held, HOLD))


def make_names(prefix: str, count: int) -> list[str]:
    """Make names that sort as their numbers do. A lone last digit would be taken for stress."""
    return [f"{prefix}{i + 1:0{max(len(str(count)), 2)}}" for i in range(count)]


def rename_phones(words: Transcriptions, into: np.ndarray) -> Transcriptions:
    return {word: tuple(into[list(phones)].tolist()) for word, phones in words.items()}


def make_lexicon(words: Transcriptions, names: Sequence[str]) -> Lexicon:
    return Lexicon({w: (Pronunciation(tuple(names[p] for p in own)),) for w, own in words.items()})


def list_strings(labels: Labels, spans: np.ndarray) -> list[tuple[int, ...]]:
    """List the units of speech in each row of `labels.phones` or `labels.words`."""
    speech = labels.segments[labels.segments[:, UNIT] > FILLER]
    edges = np.searchsorted(
        speech[:, START], [spans[:, START], spans[:, START] + spans[:, DURATION]]
    )
    units = speech[:, UNIT].tolist()
    return [tuple(units[first:last]) for first, last in edges.T.tolist()]


def _count_strings(_: Worker, alignment: Alignment, number: int) -> Strings:
    labels = alignment.read_labels(number)
    phones = labels.phones[:, PHONE].tolist()
    return Counter(zip(phones, list_strings(labels, labels.phones), strict=True))
