"""family=diphone (Vicenzi and Sciarra): templates that stretch only where the sound is steady."""

import dataclasses
import functools

import numpy as np

from segscore.errors import InputError, suggestion
from segscore.lexicons.lexicon import Lexicon
from segscore.models.model import Model
from segscore.settings.training import Training
from segscore.training.alignments import Alignment
from segscore.training.durations import fit_bounds
from segscore.training.families.phone_parts import Inventory
from segscore.training.fitting import Growth, fit
from segscore.training.monophones import train_monophones
from segscore.training.trainer import Trainer

_LONGEST = 32
_ALIGNMENTS = 3
_OUTSIDE = 0.02  # the share of a body's examples that each of its bounds may leave out


def train_diphone(
    trainer: Trainer, lexicon: Lexicon, phones: tuple[str, ...], settings: Training
) -> tuple[Model, Alignment]:
    passed = (settings.triphones or "").replace(",", " ").split()
    for phone in passed:
        if phone not in phones:
            hint = suggestion(phone, phones)
            raise InputError(f"triphones: the lexicon has no phone {phone}.{hint}")
    plain, alignment = train_monophones(trainer, lexicon, phones, settings)
    trainer.stage = "diphones"
    alignment = trainer.complete_alignment(plain, alignment)
    inventory = Inventory(alignment, phones, settings.transition // 2, passed)
    longest = max(settings.max_duration or _LONGEST, *inventory.states)
    model = inventory.make_model(plain, "diphone", longest)

    durations = functools.partial(_bound_durations, inventory.states, inventory.moving)
    alignment = alignment.relabel(inventory.cut)
    # A body's trajectories are the paper's clustered representatives.
    growth = Growth.from_settings(settings)
    for _ in range(max(_ALIGNMENTS, growth.doublings)):
        examples = inventory.pool_examples(alignment)
        bank = fit(trainer, model.acoustics, examples, inventory.parents, growth, 3, durations)
        model = dataclasses.replace(model, acoustics=bank)
        alignment = trainer.align(model)
    return model, alignment


def _bound_durations(states: np.ndarray, moving: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Give a transition exactly one frame for each state, and a body bounds from its `counts`."""
    fixed = np.where(np.arange(1, counts.shape[1] + 1) == states[:, None], 0, -np.inf)
    return np.where(moving[:, None], fixed, fit_bounds(counts, _OUTSIDE, _OUTSIDE))
