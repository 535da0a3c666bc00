"""The stages that put phones in context: whole, or as tied segments with context across words."""

import dataclasses
import functools

import numpy as np
import torch

from segscore.features.blocks import spread
from segscore.kernels.segment_scores import Trajectories
from segscore.models.context import FIRST_UNIT
from segscore.settings.training import Training
from segscore.training.alignments import PHONE, Alignment
from segscore.training.estimation import keep_heaviest
from segscore.training.fitting import Growth
from segscore.training.lda import estimate_lda
from segscore.training.mllt import apply_mllt
from segscore.training.monophones import make_blank_phones
from segscore.training.stages import System
from segscore.training.trainer import Trainer
from segscore.training.tree import grow_tree
from segscore.training.tying import Shape, Tying, renumber_units

# With fewer segments for each phone, larger mixtures serve better than contexts do.
_LEAST_FOR_CONTEXTS = 200
_MOST_WHOLE = 1500  # leaves of a tree of whole phones
_MOST_TIED = 6000  # leaves of a tree of tied segments
_TIED_LEAVES = 2.7  # for the square root of the segments heard
_LONGEST = 8  # frames of a tied segment: one vector, for the search
_LDA_FEATURES = 40
_PAUSE_TRAJECTORIES = 32


def tie_phones(trainer: Trainer, system: System, settings: Training) -> System:
    """Split whole phones by their neighbours within the word, if there are enough examples."""
    bank = system.model.acoustics
    spoken = count_phones(trainer, system.alignment, len(system.model.phones))
    if not settings.contexts or spoken.sum() < _LEAST_FOR_CONTEXTS * max((spoken > 0).sum(), 1):
        return system
    tying = grow_whole_phones(trainer, bank, system.alignment)
    return system.tie(tying, keep_heaviest(bank).select(torch.from_numpy(tying.parents)))


def grow_whole_phones(trainer: Trainer, bank: Trajectories, alignment: Alignment) -> Tying:
    """Grow a tree from `bank` and `alignment`, which have one unit for each phone."""
    spoken = count_phones(trainer, alignment, bank.units - FIRST_UNIT)
    most = min(_MOST_WHOLE, len(spoken) + 2 * spoken.sum() ** 0.5)
    return grow_tree(trainer, bank, alignment, Shape(), len(spoken), most)


def train_lda_mllt(trainer: Trainer, system: System, settings: Training) -> System:
    """Train a small system of tied segments, whose alignment the later stages learn from."""
    weight = settings.duration_weight / system.shape.segments  # a phone's segments share it
    model = dataclasses.replace(system.model, duration_weight=weight)
    alignment = system.alignment.relabel(system.shape.cut)
    system = dataclasses.replace(system, model=model, alignment=alignment)
    system = _tie_units(trainer, system, settings, 0.5, _LDA_FEATURES, reach=1).fit(trainer)
    for _ in range(2):
        system = apply_mllt(trainer, system).fit(trainer, 3, Growth(2, 50, settings.seed))
    return system.realign(trainer)


def train_triphones(trainer: Trainer, system: System, settings: Training) -> System:
    """Grow the final tree and its mixtures."""
    roots = system.alignment.relabel(functools.partial(renumber_units, system.parents))
    system = _tie_units(trainer, dataclasses.replace(system, alignment=roots), settings, 1)
    growth = plan_tied_growth(system, settings)
    system = system.fit(trainer)
    for done in range(max(growth.doublings + 1, 4)):
        if done in (0, 1, 3):
            system = apply_mllt(trainer, system)
        system = system.fit(trainer, 3, growth)
        if done == 1:
            system = system.realign(trainer)
    return system.fit(trainer)


def plan_tied_growth(system: System, settings: Training) -> Growth:
    growth = Growth.from_settings(settings, 16, 40)
    return dataclasses.replace(growth, pauses=_PAUSE_TRAJECTORIES)


def _tie_units(
    trainer: Trainer,
    system: System,
    settings: Training,
    share: float,
    features: int | None = None,
    reach: int = 0,
) -> System:
    """Make blank units for `share` of the leaves that the corpus supports; with `features`, LDA."""
    spoken = count_phones(trainer, system.alignment, len(system.model.phones))
    segments = system.shape.segments
    most = share * min(_TIED_LEAVES * (segments * spoken.sum()) ** 0.5, _MOST_TIED)
    states = -(-settings.states // segments)
    size = system.alignment.mllt.shape[1]

    def make_blank(units: int, size: int) -> Trajectories:
        longest = settings.max_duration or _LONGEST * (1 + (segments < 3))
        return make_blank_phones(units, states, size, longest, settings)

    most *= settings.contexts
    like = make_blank(1, size)
    tying = grow_tree(trainer, like, system.alignment, system.shape, len(spoken), most)
    size = min(features, size * (2 * reach + 1), size + 1) if features else size
    bank = make_blank(len(tying.roots), size)
    system = system.tie(tying, bank)
    if not features:
        return system
    return system.move_to(estimate_lda(trainer, bank, system.alignment, reach, size))


def count_phones(trainer: Trainer, alignment: Alignment, count: int) -> np.ndarray:
    """Count how often each phone [P] is spoken, perturbed copies aside."""
    originals = trainer.store.originals
    some = spread(originals, 50)
    heard = (np.bincount(alignment.read_labels(n).phones[:, PHONE], minlength=count) for n in some)
    return sum(heard, np.zeros(count)) * len(originals) / len(some)
