"""The recipe for stochastic trajectory models."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from segscore.formats.lexicon import Lexicon
from segscore.formats.utterances import Utterance
from segscore.models.model import Model
from segscore.settings.training import Training
from segscore.training.alignments import Alignment
from segscore.training.mllt import train_mllt
from segscore.training.mmi import train_mmi
from segscore.training.monophones import train_monophones
from segscore.training.sat import train_sat
from segscore.training.stages import Stage, System
from segscore.training.trainer import Trainer
from segscore.training.tree import train_tree

_MOST_PERTURBED_SECONDS = 3 * 3600


def fine_front_end(settings: Training, utterances: Sequence[Utterance]) -> Training:
    """For one speaker, a finer spectrum: between speakers its detail is noise, within one not."""
    speakers = {utterance.speaker for utterance in utterances}
    chosen = (settings.family, settings.features, settings.cepstra, settings.mel_bins)
    if len(speakers) > 1 or None in speakers or chosen != ("stm", "mfcc", None, None):
        return settings
    return dataclasses.replace(settings, cepstra=20, mel_bins=40)


def perturb(trainer: Trainer, system: System, settings: Training) -> System:
    small = trainer.seconds < _MOST_PERTURBED_SECONDS
    if settings.perturb and small and trainer.front_end.settings.sample_rate:
        trainer.perturb([1 - settings.perturb, 1 + settings.perturb])
    return dataclasses.replace(system, alignment=trainer.completed(system.model, system.alignment))


# What follows the monophones.
STAGES: dict[str, Stage] = {
    "perturb": perturb,
    "tree": train_tree,
    "mllt": train_mllt,
    "sat": train_sat,
    "mmi": train_mmi,
}


def train_stm(
    trainer: Trainer, lexicon: Lexicon, phones: tuple[str, ...], settings: Training
) -> tuple[Model, Alignment]:
    model, alignment = train_monophones(trainer, lexicon, phones, settings)
    system = System(model, alignment, np.arange(model.acoustics.units))
    for name, stage in STAGES.items():
        trainer.stage = name
        system = stage(trainer, system, settings)
    return system.model, system.alignment
