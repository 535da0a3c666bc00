"""Speaker-adaptive training: speakers' fMLLR and a second set of units are estimated in turn."""

import dataclasses
import functools
import itertools

import numpy as np
import torch

from segscore.features.affine import identity
from segscore.formats.store import Arrays
from segscore.kernels.segment_scores import Trajectories
from segscore.kernels.segment_scores.aligned import START
from segscore.models.fmllr import Fmllr
from segscore.models.model import Model
from segscore.settings.training import Training
from segscore.training.alignments import Alignment
from segscore.training.estimation import resample_states
from segscore.training.fitting import Growth
from segscore.training.mllt import can_estimate_mllt
from segscore.training.stages import System
from segscore.training.trainer import Trainer
from segscore.training.triphones import plan_tied_growth
from segscore.training.worker import Worker

_MORE_STATES = 2


def train_sat(trainer: Trainer, system: System, settings: Training) -> System:
    """Train the units that `adapt=true` uses, if the corpus has several speakers."""
    speakers = {utterance.speaker for utterance in trainer.utterances} - {None}
    bank = system.model.acoustics
    several = 1 < len(speakers) < len(trainer.utterances) / 2
    if not (settings.adaptive and several and can_estimate_mllt(trainer, bank)):
        return system
    growth = Growth.from_settings(settings, *((8, 25) if system.many else (16, 6)))
    own = system.replace_units(resample_states(bank, bank.emissions.shape[1] + _MORE_STATES))
    if system.shape.segments > 1:
        growth = plan_tied_growth(system, settings)
        own = system
    for done in range(3):
        own = (own if done == 1 else _apply_fmllr(trainer, own)).fit(trainer, 3, growth)
    model = dataclasses.replace(system.model, adapted=own.model.acoustics)
    return dataclasses.replace(system, model=model, adapted=own.alignment)


def adapt_alignment(trainer: Trainer, model: Model, alignment: Alignment) -> Alignment:
    """Move the alignment to the features that a finished model's `adapted` units score."""
    assert model.adapted
    own = alignment
    bank = model.adapted
    if tandem := model.tandem:
        own = dataclasses.replace(own, mllt=tandem.lda, bottleneck=None)
        bank = tandem.acoustics
    for _ in range(2):
        own = dataclasses.replace(
            own, maps=trainer.run_and_store(functools.partial(_estimate_fmllr, bank), own)
        )
    if not tandem:
        return own
    frames = trainer.run_and_store(functools.partial(_join_frames, own), alignment)
    size = model.adapted.emissions.shape[2]
    return dataclasses.replace(alignment, mllt=identity(size), bottleneck=frames)


def _join_frames(other: Alignment, worker: Worker, alignment: Alignment, number: int) -> Arrays:
    frames = [worker.load_batch(each, number)[1] for each in (alignment, other)]
    return {"frames": torch.cat(frames, 1).cpu().numpy()}


def _apply_fmllr(trainer: Trainer, system: System) -> System:
    maps = trainer.run_and_store(
        functools.partial(_estimate_fmllr, system.model.acoustics), system.alignment
    )
    return system.move_to(dataclasses.replace(system.alignment, maps=maps))


def _estimate_fmllr(
    bank: Trajectories, worker: Worker, alignment: Alignment, number: int
) -> Arrays:
    batch, frames = worker.load_batch(dataclasses.replace(alignment, maps=None), number)
    segments = alignment.read_labels(number).segments
    size = frames.shape[1]
    fmllr = worker.make_once(Fmllr, bank, worker.machine.device)
    speakers = []
    for start, end in itertools.pairwise(batch.edges[batch.blocks].tolist()):
        own = segments[(segments[:, START] >= start) & (segments[:, START] < end)]
        own[:, START] -= start
        speakers.append([(frames[start:end], own)])
    before = [*alignment.read_fmllr(number)] if alignment.maps else [None] * len(speakers)
    maps = map(fmllr.transform, fmllr.gather(speakers, before), before)
    return {
        "maps": np.array([each.numpy() for each in maps], np.float32).reshape(-1, size + 1, size)
    }
