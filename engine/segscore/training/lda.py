"""LDA: spliced frames to the few directions in which the tied states differ most."""

import dataclasses
import functools

import numpy as np
import torch
from torch import Tensor

from segscore.features.affine import identity
from segscore.features.projection import splice_frames
from segscore.formats.store import Arrays
from segscore.kernels.backends import add_rows
from segscore.kernels.segment_scores import Trajectories
from segscore.kernels.segment_scores.aligned import DURATION, UNIT
from segscore.models.context import FILLER
from segscore.training.alignments import Alignment
from segscore.training.estimation import make_blank_units
from segscore.training.trainer import Trainer
from segscore.training.worker import Worker

_RIDGE = 1e-3  # deltas are sums of their neighbours, so spliced frames have no full rank


def estimate_lda(
    trainer: Trainer, like: Trajectories, alignment: Alignment, reach: int, size: int
) -> Alignment:
    """Move `alignment` to `size` features, each with mean 0 and variance 1 over speech.

    `alignment` must have no LDA yet. The classes are the states of `like`'s units, and a frame is
    spliced with `reach` on each side.
    """
    width = alignment.mllt.shape[1]
    plain = dataclasses.replace(alignment, mllt=identity(width))
    classes = make_blank_units(like.units, like.emissions.shape[1], width, like.longest)

    arrays = trainer.run_step(_solve_lda, trainer, classes, plain, reach, size)
    return dataclasses.replace(plain, mllt=torch.from_numpy(arrays["map"]))


def _solve_lda(
    trainer: Trainer, classes: Trajectories, plain: Alignment, reach: int, size: int
) -> Arrays:
    work = functools.partial(_accumulate, classes, reach)
    counts, totals, scatter = (part.cpu() for part in trainer.sum_batches(work, plain))
    mean = totals.sum(0) / counts.sum()
    overall = scatter / counts.sum() - mean.outer(mean) + _RIDGE * torch.eye(len(mean))
    between = (totals / counts.clamp(min=1)[:, None]).T @ totals / counts.sum()
    whiten = torch.linalg.inv(torch.linalg.cholesky(overall)).T
    _, directions = torch.linalg.eigh(whiten.T @ (between - mean.outer(mean)) @ whiten)
    linear = whiten @ directions.flip(1)[:, :size]
    return {"map": torch.cat([linear, -mean[None] @ linear]).float().numpy()}


def _accumulate(
    classes: Trajectories, reach: int, worker: Worker, alignment: Alignment, number: int
) -> list[Tensor]:
    """Count and sum each class's frames, and sum the outer products of them all."""
    frames = worker.load_batch(alignment, number)[1]
    segments = alignment.read_labels(number).segments
    segments = segments[segments[:, UNIT] > FILLER]
    segments[:, DURATION] = np.minimum(segments[:, DURATION], classes.longest)
    rows = worker.prepare_assigner(classes).rows(frames, segments)
    scored = (rows >= 0).nonzero()[:, 0]
    x = splice_frames(frames, scored, reach)
    rows = rows[scored]
    count = classes.units * classes.emissions.shape[1]
    totals = add_rows(x.new_zeros(count, x.shape[1]), rows, x)
    return [each.double() for each in (rows.bincount(minlength=count), totals, x.T @ x)]
