"""`init=MODEL`: a trained model moved toward a new corpus. Its front end, tree and durations stay.

A model with a network is trained a little more, slowly. In any other, MAP estimation moves each
Gaussian only as far as its new examples warrant.
"""

import copy
import dataclasses
import functools

import numpy as np
import torch

from segscore.errors import InputError
from segscore.features.affine import identity
from segscore.features.network_projection import NetworkProjection
from segscore.features.projection import Projection
from segscore.formats.store import Arrays
from segscore.kernels.segment_scores import Gaussians, Trajectories
from segscore.kernels.segment_scores.aligned import UNIT, Statistics
from segscore.lexicons.lexicon import Lexicon
from segscore.models.context import FILLER
from segscore.models.model import Model
from segscore.models.segment_model import SegmentModel
from segscore.settings.keys import spell
from segscore.settings.training import Training
from segscore.training.aligning import force_align
from segscore.training.alignments import Alignment
from segscore.training.end_to_end.descent import Schedule
from segscore.training.end_to_end.rounds import fit_in_rounds, plan_updates
from segscore.training.fitting import gather_statistics
from segscore.training.sat import adapt_alignment
from segscore.training.trainer import Trainer
from segscore.training.worker import Worker

_FREE_KEYS = ("vocabulary", "seed")
_ROUNDS = 2
# What the first model counts for: frames for a mean and for a variance, and a unit's segments.
_MEAN_PRIOR = 10.0
_VARIANCE_PRIOR = 100.0
_WEIGHT_PRIOR = 30.0
_SOFTNESS = 1.0
# For a network.
_EPOCHS = 8.0
_RATE = 6e-4


def require_adaptable(first: Model, settings: Training) -> None:
    """Refuse a model, or a key, that `init=` cannot work with."""
    if first.family != "stm":
        raise InputError(f"init= needs a model of the family stm, but this one is {first.family}")
    for field in dataclasses.fields(settings):
        value = getattr(settings, field.name)
        if field.name not in _FREE_KEYS and value != field.default:
            cause = "the model keeps its own features and units"
            raise InputError(f"{field.name}={spell(value)} cannot be used with init=: {cause}")


def adapt_model(trainer: Trainer, first: Model, heard: Lexicon) -> tuple[Model, Alignment]:
    """Adapt `first` to the corpus. Return it with the words `heard`, and its last alignment."""
    trainer.stage = "init"
    space = Alignment(trainer.store, trainer.store.batches, identity(trainer.size))
    if first.network:
        return _tune_network(trainer, dataclasses.replace(first, lexicon=heard), space)
    if first.bottleneck:
        run = functools.partial(_project_batch, Projection(first.bottleneck))
        space = dataclasses.replace(space, bottleneck=trainer.run_and_store(run, space))
    space = dataclasses.replace(space, mllt=first.mllt, sure=True)
    model = dataclasses.replace(first, lexicon=heard)
    for _ in range(_ROUNDS):
        stored = trainer.run_and_store(functools.partial(force_align, model, trainer.words), space)
        alignment = dataclasses.replace(space, stored=stored)
        bank = trainer.update_units(_adapt_units, first.acoustics, model.acoustics, alignment)
        model = dataclasses.replace(model, acoustics=bank)
    if first.adapted:  # or adapt=true would forget the new corpus
        adapted = adapt_alignment(trainer, model, alignment)
        bank = trainer.update_units(_adapt_units, first.adapted, first.adapted, adapted)
        model = dataclasses.replace(model, adapted=bank)
    return model, alignment


def _tune_network(trainer: Trainer, model: Model, space: Alignment) -> tuple[Model, Alignment]:
    """Align the corpus with the model, and go on training its network and units from there."""
    assert model.network
    run = functools.partial(_project_batch, NetworkProjection(model.network, model.mllt.numpy()))
    outputs = dataclasses.replace(
        space,
        bottleneck=trainer.run_and_store(run, space),
        mllt=identity(model.network.shape.outputs),
    )
    stored = trainer.run_and_store(functools.partial(force_align, model, trainer.words), outputs)
    alignment = dataclasses.replace(space, mllt=model.mllt, stored=stored)
    if not any((alignment.read_labels(n).segments[:, UNIT] > FILLER).any() for n in space.batches):
        raise trainer.explain_failure(alignment)
    updates, chunks = plan_updates(trainer, _EPOCHS)
    schedule = Schedule(updates, chunks, _RATE, first_mmi=updates, seed=0)
    tuned = SegmentModel.from_units(
        copy.deepcopy(model.network), model.acoustics, model.unit_counts
    )
    network, units = fit_in_rounds(trainer, alignment, tuned, schedule, None)
    return dataclasses.replace(model, network=network, acoustics=units), alignment


def _project_batch(
    projection: Projection | NetworkProjection, worker: Worker, alignment: Alignment, number: int
) -> Arrays:
    frames = worker.load_batch(alignment, number)[1]
    return {"frames": projection.to(worker.machine.device)(frames).cpu().numpy()}


def _adapt_units(
    trainer: Trainer, first: Trajectories, latest: Trajectories, alignment: Alignment
) -> Trajectories:
    return estimate_map(first, gather_statistics(trainer, latest, alignment, _SOFTNESS))


def estimate_map(prior: Trajectories, statistics: Statistics) -> Trajectories:
    """Pool `prior`, counted as a few examples, with new statistics (Gauvain and Lee)."""
    assert isinstance(prior.emissions, Gaussians)
    means = prior.emissions.means.double()
    variances = prior.emissions.variances.double()
    size = means.shape[2]
    squares, totals, counts = torch.from_numpy(statistics.sums).split([size, size, 1], 2)
    means = (totals + _MEAN_PRIOR * means) / (counts + _MEAN_PRIOR)
    scatter = (squares - 2 * means * totals + counts * means**2).clamp(min=0)
    variances = (scatter + _VARIANCE_PRIOR * variances) / (counts + _VARIANCE_PRIOR)
    variances = variances.maximum(prior.emissions.variances / 4)

    owners = prior.owners.numpy()
    shares = statistics.segments + _WEIGHT_PRIOR * prior.log_weights.double().exp().numpy()
    log_weights = np.log(shares / np.bincount(owners, shares)[owners])
    return dataclasses.replace(
        prior,
        emissions=Gaussians(means.float(), variances.float()),
        log_weights=torch.tensor(log_weights, dtype=torch.float32),
    )
