"""What the network hears: a finer spectrum than Gaussians can use, and no deltas."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from segscore.errors import InputError
from segscore.features.front_ends import make_front_end
from segscore.features.spectra import to_log_spectrum
from segscore.settings.training import Training
from segscore.training.alignments import Alignment
from segscore.training.trainer import Trainer

_BANDS = 40


def switch_to_inputs(trainer: Trainer, alignment: Alignment, settings: Training) -> Alignment:
    """Move the trainer, and the alignment of the original speech, to the network's inputs."""
    front = trainer.front_end.settings
    trainer.store.forget_kept()  # the network reads a stream of its own
    if front.sample_rate and front.features == "mfcc" and not settings.cepstra:
        # Other bands would have other end points, and so other frames than the alignment's.
        bands = settings.mel_bins or (front.mel_bins if front.endpoints else _BANDS)
        finer = dataclasses.replace(front, mel_bins=bands, cepstra=bands, deltas=0)
        sizes = [trainer.store.sizes[number] for number in trainer.store.originals]
        trainer.change_front_end(make_front_end(finer))
        if trainer.store.sizes != sizes:
            raise InputError("the corpus's audio changed while training ran")
    store = trainer.store
    return dataclasses.replace(
        alignment, store=store, batches=store.originals, mllt=_map_to_inputs(trainer), maps=None
    )


def describe_spectrum(trainer: Trainer) -> np.ndarray | None:
    """Return the mean and variance [2, M] of each band, if the features are a mel spectrum's."""
    front = trainer.front_end.settings
    if not front.sample_rate or front.features not in ("mfcc", "logmel"):
        return None
    mean, variance = trainer.prior[:, : _count_static(trainer)]
    bands = to_log_spectrum(front, variance)
    return np.stack([mean / np.sqrt(variance) @ bands, (bands**2).sum(0)])


def _map_to_inputs(trainer: Trainer) -> Tensor:
    """Make the affine map from frames after CMVN to bands with a variance near 1."""
    static = _count_static(trainer)
    rows = np.eye(static)
    if (spectrum := describe_spectrum(trainer)) is not None:
        bands = to_log_spectrum(trainer.front_end.settings, trainer.prior[1, :static])
        rows = bands / np.sqrt(spectrum[1])
    return torch.tensor(np.pad(rows, ((0, trainer.size + 1 - static), (0, 0))), dtype=torch.float32)


def _count_static(trainer: Trainer) -> int:
    return trainer.size // (1 + (trainer.front_end.settings.deltas or 0))
