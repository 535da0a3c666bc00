"""The recipe for stochastic trajectory models."""

import dataclasses
from collections.abc import Sequence

from segscore.lexicons.lexicon import Lexicon
from segscore.models.model import Model
from segscore.records.utterances import Utterance
from segscore.settings.training import Training
from segscore.training.alignments import Alignment
from segscore.training.boundaries import train_boundaries
from segscore.training.end_to_end.stage import train_end_to_end
from segscore.training.end_to_end.transfer import choose_transfer
from segscore.training.mllt import train_mllt
from segscore.training.mmi import train_mmi
from segscore.training.monophones import train_monophones
from segscore.training.pronunciations import train_probabilities
from segscore.training.sat import train_sat
from segscore.training.stages import Stage, System
from segscore.training.trainer import Trainer
from segscore.training.triphones import tie_phones, train_lda_mllt, train_triphones
from segscore.training.tying import Shape

_MOST_PERTURBED_SECONDS = 3 * 3600
# Tied segments need either: the least seconds of speech, with the least different words in it.
_TIED_FROM = ((2 * 3600, 0), (20 * 60, 1000))
_TRANSFER_FROM = 20 * 60  # seconds of any words, on which the English network is trained further


def refine_front_end(settings: Training, utterances: Sequence[Utterance]) -> Training:
    """Give one speaker a finer spectrum. Between speakers, its detail would be noise."""
    speakers = {utterance.speaker for utterance in utterances}
    chosen = (settings.family, settings.features, settings.cepstra, settings.mel_bins)
    several = len(speakers) > 1 or None in speakers
    if several or settings.encoder or chosen != ("stm", "mfcc", None, None):
        return settings
    return dataclasses.replace(settings, cepstra=20, mel_bins=40)


def suits_tied_segments(seconds: float, words: int) -> bool:
    """Tell whether a corpus gains by tied segments.

    Whole phones decode several times as fast, and suffice for few words or little speech.
    """
    return any(seconds >= least and words >= fewest for least, fewest in _TIED_FROM)


def perturb(trainer: Trainer, system: System, settings: Training) -> System:
    small = trainer.seconds < _MOST_PERTURBED_SECONDS
    if settings.perturb and small and trainer.front_end.settings.sample_rate:
        trainer.perturb([1 - settings.perturb, 1 + settings.perturb])
    return dataclasses.replace(
        system, alignment=trainer.complete_alignment(system.model, system.alignment)
    )


# What follows the monophones.
WHOLE_PHONES: dict[str, Stage] = {
    "perturb": perturb,
    "tree": tie_phones,
    "mllt": train_mllt,
    "sat": train_sat,
    "mmi": train_mmi,
    "boundaries": train_boundaries,
}
TIED_SEGMENTS: dict[str, Stage] = {
    "perturb": perturb,
    "lda_mllt": train_lda_mllt,
    "triphones": train_triphones,
    "sat": train_sat,
    "probabilities": train_probabilities,
    "mmi": train_mmi,
    "boundaries": train_boundaries,
}
END_TO_END: dict[str, Stage] = {
    "perturb": perturb,
    "lda_mllt": train_lda_mllt,
    "probabilities": train_probabilities,
    "network": train_end_to_end,
    "boundaries": train_boundaries,
}


def choose_recipe(trainer: Trainer, settings: Training) -> tuple[dict[str, Stage], Training]:
    """Return the stages for this corpus, and settings whose `segments` and `transfer` are set."""
    if settings.encoder:
        # A phone has room for two segments of its frames. It has done our own network's work, and
        # is too slow to hear copies.
        settings = dataclasses.replace(
            settings, segments=settings.segments or 2, epochs=0, perturb=0
        )
    tied = settings.contexts and suits_tied_segments(trainer.seconds, len(trainer.words))
    transfer = choose_transfer(settings, trainer.front_end.settings, trainer.seconds)
    if settings.epochs is None:
        enough = tied or (settings.contexts and transfer and trainer.seconds >= _TRANSFER_FROM)
        network = settings.transfer or (enough and not settings.segments)
    else:
        network = settings.epochs > 0
    # Before a network, these are the segments of the model that aligns the corpus for it.
    segments = settings.segments or (3 if tied or network else 1)
    stages = WHOLE_PHONES if segments == 1 else END_TO_END if network else TIED_SEGMENTS
    transfer = transfer and stages is END_TO_END
    return stages, dataclasses.replace(settings, segments=segments, transfer=transfer)


def train_stm(
    trainer: Trainer, lexicon: Lexicon, phones: tuple[str, ...], settings: Training
) -> tuple[Model, Alignment]:
    """Train monophones, and then run the stages that suit the corpus and the settings."""
    stages, settings = choose_recipe(trainer, settings)
    segments = settings.segments or 1
    shape = Shape(segments, across_words=segments > 1 and settings.contexts)
    system = System(*train_monophones(trainer, lexicon, phones, settings), shape)
    for name, stage in stages.items():
        trainer.stage = name
        before = system
        system = stage(trainer, system, settings)
        if system.adapted is not before.adapted and system.model.adapted and system.adapted:
            trainer.note_stage(system.model.adapted, system.adapted)
        elif system is not before:
            trainer.note_stage(system.model.acoustics, system.alignment)
    return system.model, system.alignment
