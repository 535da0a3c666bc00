"""Speaker-adaptive training: speakers' fMLLR and a second set of units are estimated in turn."""

import dataclasses
import functools
import itertools

import numpy as np
import torch

from segscore.kernels.segment_scores import Trajectories
from segscore.kernels.segment_scores.aligned import START
from segscore.models.fmllr import Fmllr
from segscore.settings.training import Training
from segscore.training.alignments import Alignment
from segscore.training.checkpoints import Arrays
from segscore.training.estimation import with_states
from segscore.training.fitting import Growth
from segscore.training.mllt import can_estimate_mllt
from segscore.training.stages import System
from segscore.training.trainer import Trainer
from segscore.training.triphones import tied_growth
from segscore.training.worker import Worker

_MORE_STATES = 2


def train_sat(trainer: Trainer, system: System, settings: Training) -> System:
    speakers = {utterance.speaker for utterance in trainer.utterances} - {None}
    bank = system.model.acoustics
    several = 1 < len(speakers) < len(trainer.utterances) / 2
    if not (settings.adaptive and several and can_estimate_mllt(trainer, bank)):
        return system
    growth, more = Growth.asked(settings, *((8, 25) if system.many else (16, 6))), _MORE_STATES
    if system.shape.segments > 1:
        growth, more = tied_growth(system, settings), 0
    bank = with_states(bank, bank.emissions.shape[1] + more)
    own = dataclasses.replace(system, model=dataclasses.replace(system.model, acoustics=bank))
    for done in range(3):
        if done != 1:
            maps = trainer.stored(functools.partial(_fmllr, own.model.acoustics), own.alignment)
            own = own.in_space(dataclasses.replace(own.alignment, maps=maps))
        own = own.fitted(trainer, 3, growth)
    model = dataclasses.replace(system.model, adapted=own.model.acoustics)
    return dataclasses.replace(system, model=model, adapted=own.alignment)


def _fmllr(bank: Trajectories, worker: Worker, alignment: Alignment, number: int) -> Arrays:
    batch = dataclasses.replace(alignment, maps=None).batch(number)
    segments, size = alignment.labels(number).segments, batch.frames.shape[1]
    edges = batch.edges[batch.blocks].tolist()
    found = np.zeros((len(edges) - 1, size + 1, size), np.float32)
    before = alignment.fmllr(number) if alignment.maps else [None] * len(found)
    for i, (start, end) in enumerate(itertools.pairwise(edges)):
        own = segments[(segments[:, START] >= start) & (segments[:, START] < end)]
        own[:, START] -= start
        frames = torch.from_numpy(batch.frames[start:end])
        found[i] = worker.once(Fmllr, bank).estimate([(frames, own)], before[i])
    return {"maps": found}
