"""The recipe for stochastic trajectory models: contexts, MLLT, and adapted units."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch

from segscore.features.blocks import spread
from segscore.formats.lexicon import Lexicon
from segscore.formats.utterances import Utterance
from segscore.kernels.segment_scores import Trajectories
from segscore.models.context import SPECIAL_NAMES
from segscore.models.model import Model
from segscore.settings.training import Training
from segscore.training.alignments import PHONE, Alignment
from segscore.training.estimation import HEAVY, LIGHT, heaviest, with_states
from segscore.training.fitting import Growth, adapted, can_estimate_mllt, estimate_mllt, fit
from segscore.training.mmi import train_mmi
from segscore.training.monophones import train_monophones
from segscore.training.trainer import Trainer
from segscore.training.tree import grow_trees

# With fewer segments for each phone, larger mixtures serve better than contexts do.
_LEAST_FOR_CONTEXTS = 200
# The most trajectories of a unit, and the segments that each needs. A first pass must be fast.
_PLAIN, _IN_CONTEXT, _ADAPTED = (16, 6), (4, 50), (8, 25)
_FEW_UNITS = 64  # cost little to score, in context or not
_MORE_STATES = 2  # of adapted units
_MOST_PERTURBED_SECONDS = 3 * 3600


def fine_front_end(settings: Training, utterances: Sequence[Utterance]) -> Training:
    """For one speaker, a finer spectrum: between speakers its detail is noise, within one not."""
    speakers = {utterance.speaker for utterance in utterances}
    chosen = (settings.family, settings.features, settings.cepstra, settings.mel_bins)
    if len(speakers) > 1 or None in speakers or chosen != ("stm", "mfcc", None, None):
        return settings
    return dataclasses.replace(settings, cepstra=20, mel_bins=40)


def train_stm(
    trainer: Trainer, lexicon: Lexicon, phones: tuple[str, ...], settings: Training
) -> tuple[Model, Alignment]:
    model, alignment = train_monophones(trainer, lexicon, phones, settings)
    small = trainer.seconds < _MOST_PERTURBED_SECONDS
    if settings.perturb and small and trainer.front_end.settings.sample_rate:
        trainer.perturb([1 - settings.perturb, 1 + settings.perturb])
    alignment = trainer.completed(model, alignment)

    bank, parents = model.acoustics, np.arange(model.acoustics.units)
    spoken = np.concatenate(
        [alignment.labels(n).phones[:, PHONE] for n in spread(trainer.store.originals, 50)]
    )
    split = settings.contexts and len(spoken) >= _LEAST_FOR_CONTEXTS * max(len(set(spoken)), 1)
    if split:
        contexts = grow_trees(trainer, bank, alignment, phones)
        parents, alignment = contexts.parents, alignment.relabelled(contexts.relabel)
        bank = heaviest(bank).select(torch.from_numpy(parents))
        names = (*SPECIAL_NAMES, *contexts.names())
        model = dataclasses.replace(model, context=contexts.context(), unit_names=names)

    linear = can_estimate_mllt(trainer, bank)
    many = split and bank.units > _FEW_UNITS
    growth = Growth.asked(settings, *(_IN_CONTEXT if many else _PLAIN))
    refit = functools.partial(fit, trainer, parents=parents, smoothing=HEAVY if many else LIGHT)
    bank = refit(bank, alignment)
    for done in range(max(3, growth.doublings)):
        if linear and done < 3:
            alignment = estimate_mllt(trainer, bank, alignment)
        bank = refit(bank, alignment, growth=growth, passes=3)
        model = dataclasses.replace(model, acoustics=bank, mllt=alignment.mllt)
        if done == 1:
            alignment = trainer.align(model)
    model = dataclasses.replace(model, acoustics=refit(bank, alignment, passes=2))

    speakers = {utterance.speaker for utterance in trainer.utterances} - {None}
    if settings.adaptive and linear and 1 < len(speakers) < len(trainer.utterances) / 2:
        growth = Growth.asked(settings, *(_ADAPTED if many else _PLAIN))
        grow = functools.partial(refit, growth=growth, passes=3)
        model, mapped = _with_adapted_units(trainer, model, alignment, grow)
        model = train_mmi(trainer, model, mapped, parents, settings.discriminative)
    return train_mmi(trainer, model, alignment, parents, settings.discriminative), alignment


def _with_adapted_units(
    trainer: Trainer,
    model: Model,
    alignment: Alignment,
    grow: Callable[[Trajectories, Alignment], Trajectories],
) -> tuple[Model, Alignment]:
    """Speaker-adaptive training: speakers' maps and the units are estimated in turn."""
    bank = with_states(model.acoustics, model.acoustics.emissions.shape[1] + _MORE_STATES)
    for done in range(3):
        if done != 1:
            alignment = adapted(trainer, bank, alignment)
        bank = grow(bank, alignment)
    return dataclasses.replace(model, adapted=bank), alignment
