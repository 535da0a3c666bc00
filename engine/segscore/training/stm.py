"""The recipe for stochastic trajectory models: contexts, a projection, and adapted units."""

import dataclasses

import numpy as np
import torch

from segscore.formats.lexicon import Lexicon
from segscore.models.adaptation import can_adapt
from segscore.models.model import Model
from segscore.models.spelling import SPECIAL_NAMES
from segscore.settings.training import Training
from segscore.training.alignments import Alignment
from segscore.training.contexts import grow_trees
from segscore.training.estimation import resized, with_states
from segscore.training.fitting import Growth, adapted, fit, reprojected
from segscore.training.monophones import train_monophones
from segscore.training.trainer import Trainer

_LEAN, _MORE_STATES = 2, 2
_MOST_PERTURBED_SECONDS = 3 * 3600
_LEAST_PROJECTED_FRAMES = 100  # for each feature


def train_stm(
    trainer: Trainer, lexicon: Lexicon, phones: tuple[str, ...], settings: Training
) -> tuple[Model, Alignment]:
    model, alignment = train_monophones(trainer, lexicon, phones, settings)
    small = trainer.seconds < _MOST_PERTURBED_SECONDS
    if settings.perturb and small and trainer.front_end.sample_rate:
        trainer.perturb([1 - settings.perturb, 1 + settings.perturb])
    if len(alignment.pages) < len(trainer.shelf.pages):
        alignment = trainer.align(model)

    bank, parents = model.acoustics, np.arange(model.acoustics.units)
    if settings.contexts:
        contexts = grow_trees(trainer, bank, alignment, phones)
        parents, alignment = contexts.parents, alignment.relabelled(contexts.relabel)
        bank = bank.select(torch.from_numpy(parents))
        single = np.where(parents < len(SPECIAL_NAMES), bank.counts.numpy(), 1)
        bank = resized(bank, bank.log_weights.exp().numpy() + 9, single, np.random.default_rng(0))
        names = (*SPECIAL_NAMES, *contexts.names())
        model = dataclasses.replace(model, spelling=contexts.spelling(), unit_names=names)

    frames = trainer.seconds / model.frame_seconds
    linear = can_adapt(bank) and frames >= _LEAST_PROJECTED_FRAMES * trainer.size
    # The first pass must be fast, so its mixtures are half the size of the adapted ones.
    growth = Growth(-(-settings.trajectories // _LEAN), _LEAN * settings.examples, settings.seed)
    bank = fit(trainer, bank, alignment, parents)
    for done in range(max(3, (growth.most - 1).bit_length())):
        if linear and done < 3:
            alignment = reprojected(trainer, bank, alignment)
        bank = fit(trainer, bank, alignment, parents, growth, passes=3)
        model = dataclasses.replace(model, acoustics=bank, projection=alignment.projection)
        if done in (0, 2):
            alignment = trainer.align(model)
    model = dataclasses.replace(model, acoustics=fit(trainer, bank, alignment, parents, passes=2))

    speakers = {utterance.speaker for utterance in trainer.utterances} - {None}
    if settings.adaptive and linear and 1 < len(speakers) < len(trainer.utterances) / 2:
        model = _with_adapted_units(trainer, model, alignment, parents, settings)
    return model, alignment


def _with_adapted_units(
    trainer: Trainer, model: Model, alignment: Alignment, parents: np.ndarray, settings: Training
) -> Model:
    """Speaker-adaptive training: speakers' maps and the units are estimated in turn."""
    bank = with_states(model.acoustics, settings.states + _MORE_STATES)
    growth = Growth(settings.trajectories, settings.examples, settings.seed)
    for done in range(3):
        alignment = adapted(trainer, bank, alignment)
        bank = fit(trainer, bank, alignment, parents, growth, passes=3)
        model = dataclasses.replace(model, adapted=bank)
        if done == 1:
            alignment = trainer.align(model, speaker_maps=alignment.speaker_maps)
    return model
