"""Bottleneck features: a small network learns the tied units, and its narrowest layer is kept.

The trajectories then model that layer. Each example is heard through a random distortion of the
spectrum, so that a few speakers stand in for many.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable

import numpy as np
import torch
from torch import Tensor
from torchaudio.functional import create_dct

from segscore.features.affine import identity
from segscore.features.projection import NETWORK_STEP, Projection, splice_frames
from segscore.features.spectra import to_log_spectrum
from segscore.formats.store import Arrays
from segscore.models.context import FILLER, SILENCE
from segscore.runtime.executor import progress
from segscore.settings.training import Training
from segscore.training.alignments import Alignment
from segscore.training.descent import Descent, initialise_state
from segscore.training.lda import estimate_lda
from segscore.training.stages import System
from segscore.training.trainer import Trainer
from segscore.training.worker import Worker

_REACH = 2  # spliced frames on each side
_HIDDEN = (384, 384, 384)
_FEATURES = 40
_RATE = 6e-3
_WARMING_STEPS = 100
_SHARES = 2  # of a step, which threads take in parallel
_SHARE = 512  # examples in each
_ROUND_STEPS = 2000  # between checkpoints
_HELD_VALUES = 80_000_000  # of the frames that a round draws from: about six hours
_PAUSES = 0.4  # the share of silent frames that are drawn from
_DISTORTIONS = 512
_IN_A_SHARE = 32  # distortions
_WARP = 1 / 23  # of the mel scale: about a tenth in frequency
_MASKED = 0.5  # the share of distortions that also hide a band
_CHANNEL = 0.15  # deviation of the offset that CMVN may have left


def train_bottleneck(trainer: Trainer, system: System, settings: Training) -> System:
    """Train the network on the system's alignment, and move the system to its features."""
    if not settings.epochs:
        return system
    plain = dataclasses.replace(system.alignment, mllt=identity(trainer.size))
    sizes = [(2 * _REACH + 1) * trainer.size, *_HIDDEN, _FEATURES, len(system.parents)]
    state = initialise_state(sizes, torch.Generator().manual_seed(settings.seed))
    steps = math.ceil(settings.epochs * trainer.frames / (_SHARES * _SHARE))
    with progress(trainer.machine.runtime, steps, "steps", trainer.stage) as advance:
        for first in range(0, steps, _ROUND_STEPS):
            state = trainer.run_step(_run_round, trainer, plain, state, first, steps, settings.seed)
            advance(min(_ROUND_STEPS, steps - first))
    network = tuple(layer.cpu() for layer in Descent(state, trainer.machine).weights[:-1])
    frames = trainer.run_and_store(functools.partial(run_network, network), plain)
    alignment = dataclasses.replace(plain, mllt=identity(_FEATURES), bottleneck=frames)
    system = dataclasses.replace(system, model=dataclasses.replace(system.model, network=network))
    return system.move_to(estimate_lda(trainer, system.model.acoustics, alignment, 0, _FEATURES))


def run_network(
    network: tuple[Tensor, ...], worker: Worker, alignment: Alignment, number: int
) -> Arrays:
    """Run a batch's frames through the network's layers."""
    projection = Projection(network).to(worker.machine.device)
    return {"frames": projection(worker.load_batch(alignment, number)[1]).cpu().numpy()}


def _run_round(
    trainer: Trainer, alignment: Alignment, state: Arrays, first: int, steps: int, seed: int
) -> Arrays:
    """Run the round that begins with step `first` of `steps`, and return the optimiser's state."""
    random = np.random.default_rng([seed, first])
    descent = Descent(state, trainer.machine)
    frames, units = _load_examples(trainer, alignment, random)
    kept = (units > FILLER) | (units == SILENCE) & (random.random(len(units)) < _PAUSES)
    upload = trainer.machine.upload
    pool = np.flatnonzero(kept)
    classes = upload(units)
    distortions = upload(_draw_distortions(trainer, random))
    static = distortions.shape[1]

    def draw() -> tuple[np.ndarray, ...]:
        """A share's numbers. The host draws them, so that every device hears the same examples."""
        places = random.choice(pool, _SHARE)
        maps = random.choice(_DISTORTIONS, _IN_A_SHARE)
        return places, maps, random.standard_normal((_SHARE, 1, static), np.float32)

    def examples(drawn: Iterable[np.ndarray]) -> tuple[Tensor, Tensor]:
        places, maps, channels = map(upload, drawn)
        inputs = splice_frames(frames, places, _REACH, NETWORK_STEP).view(len(maps), -1, static)
        inputs = torch.bmm(inputs, distortions[maps]).view(len(places), -1, trainer.size)
        inputs[..., :static].add_(channels, alpha=_CHANNEL)
        return inputs.flatten(1), classes[places].long()

    for step in range(first, min(first + _ROUND_STEPS, steps) if len(pool) else 0):
        rate = _RATE * min((step + 1) / _WARMING_STEPS, 1 - step / steps)
        shares = [draw() for _ in range(_SHARES)]
        if not trainer.machine.on_host:  # as one, for half the launches
            shares = [tuple(map(np.concatenate, zip(*shares, strict=True)))]
        descent.step([functools.partial(examples, share) for share in shares], step, rate)
    return descent.export_state()


def _load_examples(
    trainer: Trainer, alignment: Alignment, random: np.random.Generator
) -> tuple[Tensor, np.ndarray]:
    """Load the frames [N, F] of as many random batches as may be held, and the unit of each."""
    trainer.store.forget()
    order = random.permutation(alignment.batches)
    ends = np.array(trainer.store.sizes)[order].cumsum()
    ends = ends[: max(np.searchsorted(ends, _HELD_VALUES // trainer.size), 1)].tolist()
    frames = torch.empty(ends[-1], trainer.size, device=trainer.machine.device)
    units = np.full(ends[-1], FILLER, np.int16)
    for number, start, end in zip(order.tolist(), [0, *ends], ends, strict=False):
        frames[start:end] = trainer.machine.upload(trainer.store.read(number).frames)
        unit, first, length = alignment.read_labels(number).segments.T
        places = np.arange(length.sum()) + np.repeat(first + length - length.cumsum(), length)
        units[start + places] = np.repeat(unit, length)
    return frames, units


def _draw_distortions(trainer: Trainer, random: np.random.Generator) -> Tensor:
    """Draw random maps [n, C, C] of the static features, which serve their deltas too.

    Warping the mel scale and hiding a band are both linear in the log spectrum. Features that are
    not a spectrum's are left as they are.
    """
    front = trainer.front_end.settings
    static = trainer.size // (1 + (front.deltas or 0))
    bins = front.mel_bins or 1
    if not front.sample_rate or front.features not in ("mfcc", "logmel"):
        return torch.eye(static).expand(_DISTORTIONS, -1, -1)
    dct = create_dct(bins, bins, "ortho").double().numpy()  # [bins, order]
    to_bins = to_log_spectrum(front, trainer.prior[1, :static])
    place = np.arange(bins)
    order = np.arange(bins)[:, None]
    cosines = dct * np.sqrt((2 - (place == 0)) / bins)  # which interpolate between the bins
    bends = np.stack(
        [
            1 - np.exp(-5 * (place + 1) / bins),  # a longer or shorter vocal tract
            0.4 * np.sin(2 * np.pi * place / bins),
            0.3 * np.sin(3 * np.pi * place / bins),
        ]
    )
    maps = []
    back = np.linalg.pinv(to_bins)
    for _ in range(_DISTORTIONS):
        moved = (place + _WARP * bins * random.uniform(-1, 1, 3) @ bends).clip(0, bins - 1)
        warp = cosines @ np.cos(np.pi / bins * (moved + 0.5) * order)
        if random.random() < _MASKED:
            warp *= 1 - np.exp(-((12 * (place / bins - random.random())) ** 2))
        whole = to_bins @ warp @ back
        maps.append(whole / np.linalg.norm(whole, axis=0))  # as CMVN would
    return torch.tensor(np.array(maps), dtype=torch.float32)
