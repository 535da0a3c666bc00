"""family=microphoneme (Vintsyuk): a learnt alphabet, and transcriptions of words or diphones in it.

Each place in each transcription starts as a unit of its own. Learning then takes turns: align the
speech, give each place the microphoneme that fits its frames best, and fit the microphonemes.
"""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import torch

from segscore.formats.store import Arrays
from segscore.kernels.segment_scores import Gaussians, Trajectories
from segscore.lexicons.lexicon import Lexicon, Pronunciation
from segscore.models.context import (
    FILLER,
    FIRST_UNIT,
    SPECIAL_NAMES,
    ContextDependency,
    ContextRule,
    chain,
)
from segscore.models.model import Model
from segscore.settings.training import Training
from segscore.training.alignments import Alignment
from segscore.training.clustering import k_means
from segscore.training.durations import fit_bounds
from segscore.training.families.phone_parts import Inventory
from segscore.training.families.templates import Warping, learn_templates, list_template_units
from segscore.training.fitting import Growth, fit, gather_statistics
from segscore.training.labelling import learn_sources
from segscore.training.monophones import train_monophones
from segscore.training.trainer import Trainer
from segscore.training.tying import renumber_units

_LONGEST = 16
_PLACES = Warping(3, _LONGEST, functools.partial(chain, hold=True), 1)
_TURNS = 2
_TYINGS = 8
_LEAST_FRAMES = 20  # of speech for each microphoneme
_PRIOR_FRAMES = 20.0  # of the pooled variance
_OUTSIDE = 0.005  # the share of a microphoneme's examples that each of its bounds may leave out


def train_microphoneme(
    trainer: Trainer, lexicon: Lexicon, phones: tuple[str, ...], settings: Training
) -> tuple[Model, Alignment]:
    if settings.diphones:
        return _transcribe_diphones(trainer, lexicon, phones, settings)
    places, alignment, exemplars = learn_templates(trainer, lexicon, settings, _PLACES)
    model, letters = _learn_alphabet(trainer, places, alignment, settings, lambda each: each)
    names = model.unit_names
    entries = {}
    for word, templates in list_template_units(trainer, exemplars).items():
        spelt = (tuple(names[letters[place]] for place in each) for each in templates)
        entries[word] = tuple(map(Pronunciation, dict.fromkeys(spelt)))
    topologies = ((names[unit], chain([unit], hold=True)) for unit in range(FIRST_UNIT, len(names)))
    context = ContextDependency.plain(topologies)
    model = dataclasses.replace(model, context=context, lexicon=Lexicon(entries))
    alignment = trainer.align(model)
    sources = learn_sources(trainer, model, alignment)
    return dataclasses.replace(model, sources=sources), alignment


def _transcribe_diphones(
    trainer: Trainer, lexicon: Lexicon, phones: tuple[str, ...], settings: Training
) -> tuple[Model, Alignment]:
    """Treat the diphone a-b as three places: a's exit toward b, b's entry from a, and b's body."""
    plain, alignment = train_monophones(trainer, lexicon, phones, settings)
    alignment = trainer.complete_alignment(plain, alignment)
    inventory = Inventory(alignment, phones, reach=1)
    places = inventory.make_model(plain, "microphoneme", _LONGEST, hold=True)
    bank = places.acoustics
    alignment = alignment.relabel(inventory.cut)
    for _ in range(_TURNS):
        examples = inventory.pool_examples(alignment)
        bank = fit(trainer, bank, examples, inventory.parents, durations=_allow_any_duration)
        places = dataclasses.replace(places, acoustics=bank)
        alignment = trainer.align(places)
    model, letters = _learn_alphabet(trainer, places, alignment, settings, inventory.pool_examples)

    def respell(rule: ContextRule) -> ContextRule:
        return rule._replace(network=tuple((a, b, letters[u], w) for a, b, u, w in rule.network))

    slots = (
        {phone: tuple(map(respell, rules)) for phone, rules in slot.items()}
        for slot in places.context.slots
    )
    model = dataclasses.replace(model, context=ContextDependency(tuple(slots)))
    return model, trainer.align(model)


def _learn_alphabet(
    trainer: Trainer,
    places: Model,
    alignment: Alignment,
    settings: Training,
    examples: Callable[[Alignment], Alignment],
) -> tuple[Model, list[int]]:
    """Give `places` microphonemes for units, yet to be spelt. Also return each place's."""
    own = places.acoustics
    trainer.stage = "alphabet"
    for _ in range(_TURNS):
        bank, letters = _tie_places(trainer, own, examples(alignment), settings)
        shared = bank.select(torch.from_numpy(letters))
        alignment = trainer.align(dataclasses.replace(places, acoustics=shared))

    alignment = alignment.relabel(functools.partial(renumber_units, letters))

    growth = Growth.from_settings(settings)
    for _ in range(max(1, growth.doublings)):
        bank = fit(trainer, bank, alignment, None, growth, 3, _bound_durations)
    names = (*SPECIAL_NAMES, *(f"m{i:04}" for i in range(1, bank.units - FILLER)))
    return dataclasses.replace(places, acoustics=bank, unit_names=names), letters.tolist()


def _allow_any_duration(counts: np.ndarray) -> np.ndarray:
    return fit_bounds(np.zeros_like(counts))


def _bound_durations(counts: np.ndarray) -> np.ndarray:
    # A segment that is too long can be cut in two, but one that is too short has no remedy.
    both = fit_bounds(counts, _OUTSIDE, _OUTSIDE)
    upper = fit_bounds(counts, above=_OUTSIDE)
    return np.where(counts.cumsum(1) > 0, upper, both)


def _tie_places(
    trainer: Trainer, own: Trajectories, alignment: Alignment, settings: Training
) -> tuple[Trajectories, np.ndarray]:
    """Make an alphabet for the places that are `own`'s units, and find their units [U] in it."""
    assert isinstance(own.emissions, Gaussians)
    special = int(own.first[FIRST_UNIT])
    old = own.emissions

    inputs = settings.alphabet, settings.seed
    arrays = trainer.run_step(_cluster_places, trainer, own, alignment, *inputs)
    found = {name: torch.from_numpy(values) for name, values in arrays.items()}
    bank = own.select(torch.arange(FIRST_UNIT + len(found["means"])))
    emissions = Gaussians(
        torch.cat([old.means[:special], found["means"].float()]),
        torch.cat([old.variances[:special], found["variances"].float()]),
    )
    letters = np.concatenate([np.arange(FIRST_UNIT), found["letters"].numpy() + FIRST_UNIT])
    return dataclasses.replace(bank, emissions=emissions), letters


def _cluster_places(
    trainer: Trainer, own: Trajectories, alignment: Alignment, alphabet: int, seed: int
) -> Arrays:
    assert isinstance(own.emissions, Gaussians)
    special = int(own.first[FIRST_UNIT])
    sums = torch.from_numpy(gather_statistics(trainer, own, alignment).sums[special:, 0])
    most = max(1, min(alphabet, int(sums[:, -1].sum()) // _LEAST_FRAMES))
    # One frame of its own Gaussian, so that a place with no examples has a microphoneme too.
    means = own.emissions.means[special:, 0]
    variances = own.emissions.variances[special:, 0]
    sums += torch.cat([means**2 + variances, means, torch.ones(len(means), 1)], 1)
    points = sums[:, trainer.size : -1] / sums[:, -1:] / variances.mean(0).sqrt()
    random = np.random.default_rng(seed)
    letters = torch.from_numpy(k_means(points.numpy(), most, random, sums[:, -1].numpy())[1])
    for _ in range(_TYINGS):
        forms = _estimate_elements(sums, letters).linear(torch.zeros(()))[:, 0].T
        best = torch.cat([(part @ forms).argmax(1) for part in sums.split(4096)])
        letters = best.unique(return_inverse=True)[1]
    elements = _estimate_elements(sums, letters)
    arrays = {"letters": letters, "means": elements.means, "variances": elements.variances}
    return {name: values.numpy() for name, values in arrays.items()}


def _estimate_elements(sums: torch.Tensor, letters: torch.Tensor) -> Gaussians:
    """Estimate the standard element of each microphoneme from its places' Σ[x², x, 1]."""
    pooled = sums.new_zeros(int(letters.max()) + 1, sums.shape[1]).index_add_(0, letters, sums)
    squares, totals, counts = pooled.split(sums.shape[1] // 2, 1)
    scatter = squares - totals**2 / counts
    variances = (scatter + _PRIOR_FRAMES * scatter.sum(0) / counts.sum()) / (counts + _PRIOR_FRAMES)
    return Gaussians((totals / counts)[:, None], variances[:, None])
