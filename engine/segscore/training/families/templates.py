"""family=word: whole-word templates under Itakura's constraints, the diphone paper's baseline."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch

from segscore.kernels.segment_scores import Gaussians, Trajectories
from segscore.lexicons.lexicon import Lexicon, Pronunciation
from segscore.models.context import FIRST_UNIT, SPECIAL_NAMES, ContextDependency, Topology, chain
from segscore.models.model import Model
from segscore.models.sources import PhonemicSources
from segscore.settings.training import Training
from segscore.training.alignments import Alignment
from segscore.training.durations import LONGEST_PAUSE, make_fixed_durations
from segscore.training.families.exemplars import Exemplars, choose_exemplars
from segscore.training.families.word_spans import align_words
from segscore.training.fitting import gather_statistics
from segscore.training.trainer import Trainer

_AVERAGINGS = 2
_CONFUSION_NATS = 4.0  # a word that fits each frame this much worse is heard 1/e times as often
_GAP = 0.02  # the probability that a word is lost, or that one is added


class Warping(NamedTuple):
    """How a template's states meet the frames."""

    stride: int  # frames of the example in one state
    longest: int  # frames that one state may take
    topology: Callable[[Sequence[int]], Topology]
    pace: int  # states that one frame may advance by


def make_itakura_topology(units: Sequence[int]) -> Topology:
    """Go from the first unit to the last, by steps of one or two.

    With units that last one frame or two, these are Itakura's constraints: each frame advances by
    0, 1 or 2 states, and never by 0 twice running.
    """
    arcs = chain(units)
    return arcs + tuple((arcs[i - 1][0], *arcs[i][1:]) for i in range(2, len(units)))


ITAKURA = Warping(1, 2, make_itakura_topology, 2)


def train_word(
    trainer: Trainer, lexicon: Lexicon, phones: tuple[str, ...], settings: Training
) -> tuple[Model, Alignment]:
    model, alignment, exemplars = learn_templates(trainer, lexicon, settings, ITAKURA)
    return dataclasses.replace(model, sources=_make_sources(model, exemplars.sketches)), alignment


def learn_templates(
    trainer: Trainer, lexicon: Lexicon, settings: Training, warping: Warping
) -> tuple[Model, Alignment, Exemplars]:
    """Learn a model in which each word is one phone, and each state of a template is a unit.

    A template starts as a typical example, and becomes the mean of those that it matches best.
    """
    rough, alignment = align_words(trainer, lexicon, settings)
    trainer.stage = "templates"
    exemplars = choose_exemplars(trainer, alignment, settings, warping.stride, warping.pace)
    names = list(SPECIAL_NAMES)
    topologies = {}
    for word, templates in list_template_units(trainer, exemplars).items():
        topologies[word] = _join_in_parallel(map(warping.topology, templates))
        for number, units in enumerate(templates, 1):
            names += [f"{word}/{number}.{state}" for state in range(1, len(units) + 1)]
    # The brackets keep a word apart from the phones of any lexicon that is given later.
    context = ContextDependency.plain((f"[{word}]", each) for word, each in topologies.items())
    words = Lexicon({word: (Pronunciation((f"[{word}]",)),) for word in topologies})
    bank = _make_bank(rough.acoustics, torch.from_numpy(exemplars.means), warping.longest)
    model = trainer.make_model(
        settings.family, bank, names, context, words, settings.duration_weight
    )

    for _ in range(_AVERAGINGS):
        bank = trainer.update_units(_average_states, bank, trainer.align(model))
        model = dataclasses.replace(model, acoustics=bank)
    return model, trainer.align(model), exemplars


def list_template_units(trainer: Trainer, exemplars: Exemplars) -> dict[str, list[range]]:
    """List the units of each template of each word."""
    words = list(trainer.words)
    edges = (FIRST_UNIT + np.cumsum([0, *exemplars.lengths])).tolist()
    templates: dict[str, list[range]] = {}
    for word, (first, end) in zip(exemplars.words, itertools.pairwise(edges), strict=True):
        templates.setdefault(words[word], []).append(range(first, end))
    return templates


def _join_in_parallel(topologies: Iterable[Topology]) -> Topology:
    arcs: list[tuple[int, int, int, float]] = []
    taken = 0
    for topology in topologies:
        arcs += [(a + taken * (a > 1), b + taken * (b > 1), u, w) for a, b, u, w in topology]
        taken += max(max(arc[:2]) for arc in topology) - 1
    return tuple(arcs)


def _make_bank(rough: Trajectories, means: torch.Tensor, longest: int) -> Trajectories:
    """Take `rough`'s silence and filler, and add a unit for each mean.

    All share one variance, so a template's score is a weighted Euclidean distance.
    """
    assert isinstance(rough.emissions, Gaussians)
    special = int(rough.first[FIRST_UNIT])
    count = len(means)
    variance = rough.emissions.variances[special:].mean((0, 1))
    durations = torch.full((FIRST_UNIT + count, max(longest, LONGEST_PAUSE)), -torch.inf)
    durations[:FIRST_UNIT] = torch.from_numpy(make_fixed_durations(durations.shape[1]))
    durations[FIRST_UNIT:, :longest] = 0
    return Trajectories(
        Gaussians(
            torch.cat([rough.emissions.means[:special, 0], means])[:, None],
            torch.cat([rough.emissions.variances[:special, 0], variance.expand_as(means)])[:, None],
        ),
        counts=torch.cat([rough.counts[:FIRST_UNIT], torch.ones(count, dtype=torch.long)]),
        log_weights=torch.cat([rough.log_weights[:special], torch.zeros(count)]),
        durations=durations,
        reduce=rough.reduce,
    )


def _average_states(trainer: Trainer, bank: Trajectories, alignment: Alignment) -> Trajectories:
    """Average each state's frames. Its old mean counts as one, so a skipped state keeps it."""
    assert isinstance(bank.emissions, Gaussians)
    special = int(bank.first[FIRST_UNIT])
    means = bank.emissions.means.clone()
    sums = torch.from_numpy(gather_statistics(trainer, bank, alignment).sums[special:])
    means[special:] = (sums[..., trainer.size : -1] + means[special:]) / (sums[..., -1:] + 1)
    return dataclasses.replace(bank, emissions=Gaussians(means, bank.emissions.variances))


def _make_sources(model: Model, sketches: np.ndarray) -> PhonemicSources:
    """Let likeness stand in for confusion, since templates never mistake their own examples."""
    assert isinstance(model.acoustics.emissions, Gaussians)
    deviations = model.acoustics.emissions.variances[-1].sqrt()
    points = (torch.from_numpy(sketches) / deviations).flatten(1).double()
    losses = torch.cdist(points, points) ** 2 / (2 * sketches.shape[1])
    heard = (-losses / _CONFUSION_NATS).clamp(min=-50).softmax(1).numpy()
    symbols = tuple(variants[0].phones[0] for variants in model.lexicon.entries.values())
    gaps = np.full(len(symbols), _GAP)
    return PhonemicSources(symbols, heard * (1 - _GAP) ** 2, gaps * (1 - _GAP), gaps / len(gaps))
