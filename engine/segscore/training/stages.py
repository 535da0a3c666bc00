"""A recipe as a list of stages, each of which takes the training so far one step further."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from segscore.models.model import Model
from segscore.settings.training import Training
from segscore.training.alignments import Alignment
from segscore.training.estimation import HEAVY, LIGHT, Smoothing
from segscore.training.trainer import Trainer


@dataclass(frozen=True)
class System:
    """What one stage hands to the next, like one of Kaldi's `exp` folders."""

    model: Model
    alignment: Alignment
    parents: np.ndarray  # [U] the unit without context that each unit was split from
    adapted: Alignment | None = None  # with each speaker's fMLLR, for `model.adapted`

    @property
    def many(self) -> bool:
        """Whether there are enough units in context to be slow to score, and to need smoothing."""
        return len(self.parents) > max(64, self.parents.max() + 1)

    @property
    def smoothing(self) -> Smoothing:
        return HEAVY if self.many else LIGHT


Stage = Callable[[Trainer, System, Training], System]
