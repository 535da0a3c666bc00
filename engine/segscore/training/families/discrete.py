"""family=discrete (Vintsyuk's level zero): a vector quantiser, and tables p(code | unit)."""

import dataclasses
import functools

import numpy as np
import torch

from segscore.features.affine import compose_affine, identity
from segscore.features.blocks import spread
from segscore.formats.store import Arrays
from segscore.kernels.segment_scores import Gaussians, Tables, Trajectories
from segscore.kernels.segment_scores.aligned import DURATION, START, UNIT
from segscore.lexicons.lexicon import Lexicon
from segscore.models.context import FILLER, SILENCE
from segscore.models.model import Model
from segscore.settings.training import Training
from segscore.training.alignments import Alignment
from segscore.training.clustering import k_means
from segscore.training.durations import fit_log_normal
from segscore.training.fitting import fit, gather_statistics
from segscore.training.mllt import can_estimate_mllt, estimate_mllt
from segscore.training.monophones import train_monophones
from segscore.training.trainer import Trainer
from segscore.training.triphones import grow_whole_phones

_SAMPLED_FRAMES = 60_000
_SAMPLED_BATCHES = 40
_PAUSE_SHARE = 0.1  # of the sample, however much of the corpus is silence
_LEAST_FRAMES = 5  # for each code
_ALIGNMENTS = 2
# A code says less than its frame, so tables are weighted up to the scale of Gaussian scores, which
# beams, the filler's costs and the weights of durations and language models are all set for.
_WEIGHT = 3.0
_PRIOR_FRAMES = 30.0
_BLUR = 2.0
_FLOOR = 0.003


def train_discrete(
    trainer: Trainer, lexicon: Lexicon, phones: tuple[str, ...], settings: Training
) -> tuple[Model, Alignment]:
    model, alignment = train_monophones(trainer, lexicon, phones, settings)
    trainer.stage = "discrete"
    alignment = trainer.complete_alignment(model, alignment)
    gaussians = model.acoustics
    parents = np.arange(model.acoustics.units)
    if can_estimate_mllt(trainer, gaussians):
        alignment = estimate_mllt(trainer, gaussians, alignment)
        gaussians = fit(trainer, gaussians, alignment, passes=2)
    alignment = _whiten(alignment, gaussians)
    if settings.contexts:
        tying = grow_whole_phones(trainer, gaussians, alignment)
        parents = tying.parents
        alignment = alignment.relabel(tying.tie)
        model = dataclasses.replace(
            model, context=tying.make_context(phones), unit_names=tying.name_units(phones)
        )

    arrays = trainer.run_step(_train_quantiser, alignment, settings.alphabet, settings.seed)
    bank = _make_blank_tables(
        gaussians.select(torch.from_numpy(parents)), torch.from_numpy(arrays["codebook"])
    )
    model = dataclasses.replace(model, family="discrete", mllt=alignment.mllt)
    for _ in range(_ALIGNMENTS):
        counted = trainer.update_units(_count_codes, bank, alignment, parents)
        model = dataclasses.replace(model, acoustics=counted)
        alignment = trainer.align(model)
    return model, alignment


def _whiten(alignment: Alignment, bank: Trajectories) -> Alignment:
    """Scale each feature by its spread within a state, so that noise does not pick the code."""
    assert isinstance(bank.emissions, Gaussians)
    deviations = bank.emissions.variances[bank.owners > FILLER].mean((0, 1)).sqrt()
    scaling = identity(len(deviations)) / deviations
    return dataclasses.replace(alignment, mllt=compose_affine(alignment.mllt, scaling))


def _train_quantiser(alignment: Alignment, alphabet: int, seed: int) -> Arrays:
    random = np.random.default_rng(seed)
    batches = spread(alignment.batches, _SAMPLED_BATCHES)
    sample = []
    for number in batches:
        frames = alignment.read_batch(number).frames
        segments = alignment.read_labels(number).segments
        pause = np.zeros(len(frames), bool)
        for start, length in segments[segments[:, UNIT] == SILENCE][:, [START, DURATION]].tolist():
            pause[start : start + length] = True
        speech = random.permutation(frames[~pause])[: _SAMPLED_FRAMES // len(batches)]
        sample += [speech, random.permutation(frames[pause])[: 1 + int(_PAUSE_SHARE * len(speech))]]
    points = np.concatenate(sample)
    most = max(2, min(alphabet, len(points) // _LEAST_FRAMES))
    return {"codebook": k_means(points, most, random)[0]}


def _make_blank_tables(like: Trajectories, codebook: torch.Tensor) -> Trajectories:
    """Make one table for each state of `like`'s units. A table needs no mixture."""
    assert like.state_weights is not None
    return dataclasses.replace(
        like,
        emissions=Tables(torch.zeros(*like.state_weights.shape, len(codebook)), codebook),
        counts=torch.ones_like(like.counts),
        log_weights=torch.zeros(like.units),
        state_weights=like.state_weights * _WEIGHT,
    )


def _quantise(tables: Tables, frames: np.ndarray) -> np.ndarray:
    parts = [tables.codes(part) for part in torch.from_numpy(frames).split(4096)]
    return torch.cat(parts).float().numpy()[:, None]


def _count_codes(
    trainer: Trainer, bank: Trajectories, alignment: Alignment, parents: np.ndarray
) -> Trajectories:
    """Estimate relative frequencies, smoothed toward nearby codes and toward the unit's phone."""
    tables = bank.emissions
    assert isinstance(tables, Tables)

    statistics = gather_statistics(
        trainer, bank, alignment, observe=functools.partial(_quantise, tables)
    )
    counts = torch.from_numpy(statistics.sums)
    groups = torch.from_numpy(parents)
    squares = torch.cdist(tables.codebook.double(), tables.codebook.double()) ** 2
    spacing = squares.sort(1).values[:, :2].amax(1, True).clamp(min=1e-9)
    neighbours = (-_BLUR * squares / spacing).fill_diagonal_(-1e4).softmax(1)

    def smooth(own: torch.Tensor, prior: torch.Tensor, frames: float) -> torch.Tensor:
        return (own + frames * prior) / (own.sum(-1, True) + frames)

    overall = smooth(counts.sum((0, 1)), torch.tensor(1 / counts.shape[2]), counts.shape[2])
    related = torch.zeros_like(counts).index_add_(0, groups, counts)[groups]
    nearby = smooth((counts + related) @ neighbours, overall, 1)
    shares = smooth(counts, smooth(related, nearby, _PRIOR_FRAMES), _PRIOR_FRAMES)
    log_probs = torch.lerp(shares, overall, _FLOOR).log().float()
    shift = trainer.front_end.frame_shift
    durations = fit_log_normal(statistics.durations, parents, bank.longest, frame_shift=shift)
    return dataclasses.replace(
        bank,
        emissions=Tables(log_probs, tables.codebook),
        durations=torch.tensor(durations, dtype=torch.float32),
    )
