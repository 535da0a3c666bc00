"""Mixtures grow, in features that MLLT decorrelates."""

import dataclasses
import functools

import torch

from segscore.features.affine import compose_affine
from segscore.features.blocks import spread
from segscore.formats.store import Arrays
from segscore.kernels.segment_scores import Trajectories
from segscore.models.mllt import mllt_sums, mllt_transform
from segscore.models.transforms import TransformStatistics, can_adapt
from segscore.settings.training import Training
from segscore.training.alignments import Alignment
from segscore.training.fitting import Growth
from segscore.training.passes import Sums
from segscore.training.stages import System
from segscore.training.trainer import Trainer
from segscore.training.worker import Worker

_MLLT_BATCHES = 12
_LEAST_MLLT_FRAMES = 100  # for each feature


def train_mllt(trainer: Trainer, system: System, settings: Training) -> System:
    """Grow the mixtures of whole phones, estimating MLLT in the first rounds."""
    growth = Growth.from_settings(settings, *((4, 50) if system.many else (16, 6)))
    system = system.fit(trainer)
    for done in range(max(3, growth.doublings)):
        system = (apply_mllt(trainer, system) if done < 3 else system).fit(trainer, 3, growth)
        if done == 1:
            system = system.realign(trainer)
    return system.fit(trainer, 2)


def apply_mllt(trainer: Trainer, system: System) -> System:
    """Move the system to the MLLT that suits its units, if there is enough speech."""
    bank = system.model.acoustics
    if not can_estimate_mllt(trainer, bank):
        return system
    return system.move_to(estimate_mllt(trainer, bank, system.alignment))


def can_estimate_mllt(trainer: Trainer, bank: Trajectories) -> bool:
    """Tell whether there is enough speech to learn a linear map of the features from `bank`."""
    return can_adapt(bank) and trainer.frames >= _LEAST_MLLT_FRAMES * trainer.size


def estimate_mllt(trainer: Trainer, bank: Trajectories, alignment: Alignment) -> Alignment:
    """Give `alignment` the MLLT that suits `bank`. Fit `bank` again afterwards."""

    mllt = torch.from_numpy(trainer.run_step(_solve_mllt, trainer, bank, alignment)["map"])
    return dataclasses.replace(alignment, mllt=mllt)


def _solve_mllt(trainer: Trainer, bank: Trajectories, alignment: Alignment) -> Arrays:
    some = dataclasses.replace(alignment, batches=spread(alignment.batches, _MLLT_BATCHES))
    mllt = mllt_transform(bank, *trainer.sum_batches(functools.partial(_accumulate, bank), some))
    return {"map": compose_affine(alignment.mllt, mllt).numpy()}


def _accumulate(bank: Trajectories, worker: Worker, alignment: Alignment, number: int) -> Sums:
    stats = worker.make_once(TransformStatistics, bank, worker.machine.device)
    return mllt_sums(
        stats, worker.load_batch(alignment, number)[1], alignment.read_labels(number).segments
    )
