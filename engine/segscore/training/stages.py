"""A recipe as a list of stages, each of which takes the training so far one step further."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from segscore.kernels.segment_scores import Trajectories
from segscore.models.model import Model
from segscore.settings.training import Training
from segscore.training.aligning import force_align
from segscore.training.alignments import Alignment
from segscore.training.durations import fit_histogram
from segscore.training.estimation import HEAVY, LIGHT
from segscore.training.fitting import Growth, fit
from segscore.training.trainer import Trainer
from segscore.training.tying import Shape, Tying

_FEW_UNITS = 64  # cost little to score, and have many examples each


@dataclass(frozen=True)
class System:
    """What one stage hands to the next, like one of Kaldi's `exp` folders."""

    model: Model
    alignment: Alignment
    shape: Shape
    tying: Tying | None = None  # None while each phone is one unit
    adapted: Alignment | None = None  # with each speaker's fMLLR, for `model.adapted`

    @property
    def parents(self) -> np.ndarray:
        return self.tying.parents if self.tying else np.arange(self.model.acoustics.units)

    @property
    def many(self) -> bool:
        """Whether there are enough units in context to be slow to score, and to need smoothing."""
        return bool(self.tying) and len(self.parents) > _FEW_UNITS

    def tie(self, tying: Tying, bank: Trajectories) -> "System":
        """Take `bank` for the leaves of `tying`. The alignment's units must be their roots."""
        phones = self.model.phones
        pause_cost = self.model.context.pause_cost
        model = dataclasses.replace(
            self.model,
            acoustics=bank,
            context=dataclasses.replace(tying.make_context(phones), pause_cost=pause_cost),
            unit_names=tying.name_units(phones),
        )
        alignment = self.alignment.relabel(tying.tie)
        return dataclasses.replace(self, model=model, alignment=alignment, tying=tying)

    def replace_units(self, bank: Trajectories) -> "System":
        return dataclasses.replace(self, model=dataclasses.replace(self.model, acoustics=bank))

    def move_to(self, alignment: Alignment) -> "System":
        """Move to `alignment`'s features, to which the units are yet to be fitted."""
        model = dataclasses.replace(self.model, mllt=alignment.mllt)
        return dataclasses.replace(self, model=model, alignment=alignment)

    def fit(self, trainer: Trainer, passes: int = 1, growth: Growth | None = None) -> "System":
        durations = (
            functools.partial(fit_histogram, self.parents) if self.shape.segments > 1 else None
        )
        bank = fit(
            trainer,
            self.model.acoustics,
            self.alignment,
            self.parents,
            growth,
            passes,
            durations,
            HEAVY if self.many else LIGHT,
        )
        return self.replace_units(bank)

    def realign(self, trainer: Trainer) -> "System":
        space = dataclasses.replace(self.alignment, stored=None, changes=())
        stored = trainer.run_and_store(
            functools.partial(force_align, self.model, trainer.words), space
        )
        alignment = dataclasses.replace(space, stored=stored, sure=self.shape.segments > 1)
        return dataclasses.replace(self, alignment=alignment)


Stage = Callable[[Trainer, System, Training], System]
