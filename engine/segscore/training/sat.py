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
from segscore.training.fitting import Growth, fit
from segscore.training.mllt import can_estimate_mllt
from segscore.training.stages import System
from segscore.training.trainer import Trainer
from segscore.training.worker import Worker

_MORE_STATES = 2


def train_sat(trainer: Trainer, system: System, settings: Training) -> System:
    speakers = {utterance.speaker for utterance in trainer.utterances} - {None}
    bank, alignment = system.model.acoustics, system.alignment
    several = 1 < len(speakers) < len(trainer.utterances) / 2
    if not (settings.adaptive and several and can_estimate_mllt(trainer, bank)):
        return system
    growth = Growth.asked(settings, *((8, 25) if system.many else (16, 6)))
    bank = with_states(bank, bank.emissions.shape[1] + _MORE_STATES)
    for done in range(3):
        if done != 1:
            maps = trainer.stored(functools.partial(_fmllr, bank), alignment)
            alignment = dataclasses.replace(alignment, maps=maps)
        bank = fit(trainer, bank, alignment, system.parents, growth, 3, None, system.smoothing)
    model = dataclasses.replace(system.model, adapted=bank)
    return dataclasses.replace(system, model=model, adapted=alignment)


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
