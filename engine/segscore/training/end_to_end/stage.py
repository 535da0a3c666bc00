"""The stage that trains a network and its segments together, from the recipe's alignment."""

import dataclasses
import itertools
import math
from collections import Counter

import numpy as np
import torch

from segscore.features.frame_network import SUBSAMPLING
from segscore.kernels.segment_scores.aligned import DURATION, START, UNIT
from segscore.kernels.semi_markov import Graph
from segscore.models.acoustic import DecodingDefaults
from segscore.models.context import FIRST_UNIT
from segscore.models.segment_model import LONGEST, STORED_SCALE, SegmentModel
from segscore.settings.training import Training
from segscore.training.alignments import PHONE, Alignment, Labels
from segscore.training.durations import fit_histogram
from segscore.training.end_to_end.chunks import join_pauses, list_said
from segscore.training.end_to_end.descent import Schedule
from segscore.training.end_to_end.inputs import switch_to_inputs
from segscore.training.end_to_end.mmi_graphs import HOLD, build_denominator
from segscore.training.end_to_end.rounds import fit_in_rounds, plan_updates
from segscore.training.end_to_end.transfer import make_first_network
from segscore.training.monophones import make_blank_phones
from segscore.training.stages import System
from segscore.training.trainer import Trainer
from segscore.training.tree import grow_tree
from segscore.training.triphones import count_phones
from segscore.training.tying import Shape

_LEAVES = 1.4  # for the square root of the phones heard
_MOST_LEAVES = 2000
_MOST_STATES = 3  # a usual phone lasts three steps
_TREE_FRAMES = 32  # of a phone, that the tree's statistics take
# The epochs for an hour of speech, and the learning rate. More hours take fewer epochs.
_FROM_NOTHING = 80.0, 6e-3
_FROM_ENGLISH = 16.0, 3e-3
_MMI_SHARE = 0.4  # of the updates
_DURATION_WEIGHT = 4.0
_USUAL_EPOCHS = 35.0


def train_end_to_end(trainer: Trainer, system: System, settings: Training) -> System:
    """Replace the system's features and units. Its phones' times and its lexicon are kept."""
    system = _tie_whole_phones(trainer, system, settings)
    assert system.tying
    alignment = switch_to_inputs(trainer, system.alignment, settings)
    frames, lengths, denominator = _count_units(alignment, len(system.parents))

    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(settings.seed)
        network = make_first_network(settings, alignment.mllt.shape[1])
        sizes = len(frames), settings.trajectories or 1, min(settings.states, _MOST_STATES)
        means = 0.05 * torch.randn(*sizes, network.shape.outputs)
        durations = torch.from_numpy(fit_histogram(system.parents, lengths))
        model = SegmentModel(network, means, durations, frames)

    hourly, rate = _FROM_ENGLISH if settings.transfer else _FROM_NOTHING
    epochs = settings.epochs or hourly / math.sqrt(max(trainer.seconds / 3600, 1))
    updates, chunks = plan_updates(trainer, epochs)
    schedule = Schedule(updates, chunks, rate, int(updates * (1 - _MMI_SHARE)), settings.seed)
    network, units = fit_in_rounds(trainer, alignment, model, schedule, denominator)

    context = system.tying.make_context(system.model.phones, STORED_SCALE * HOLD)
    trained = dataclasses.replace(
        system.model,
        front_end=trainer.front_end,
        prior=trainer.prior,
        mllt=alignment.mllt,
        network=network,
        acoustics=units,
        duration_weight=_DURATION_WEIGHT,
        context=dataclasses.replace(context, pause_cost=system.model.context.pause_cost),
        decoding=_choose_decoding(epochs),
    )
    return dataclasses.replace(system, model=trained, alignment=alignment)


def _choose_decoding(epochs: float) -> DecodingDefaults:
    """Weigh the language model above `STORED_SCALE`, since a network is too sure of new speech.

    The more often it has heard its corpus, the surer it is. A heavier language model favours fewer
    words, and so needs less of a penalty.
    """
    heavier = min(max(epochs / _USUAL_EPOCHS, 1) ** 0.7, 2)
    return DecodingDefaults(
        lm_weight=round(12.0 * heavier, 1),
        insertion_penalty=round(18.0 * (2 - heavier), 1),
        beam=round(160.0 * heavier, 1),
        stride=SUBSAMPLING,
    )


def _tie_whole_phones(trainer: Trainer, system: System, settings: Training) -> System:
    """Grow a tree in which a phone is one unit, and label the alignment with its leaves."""
    shape = Shape(1, across_words=settings.contexts)
    alignment = system.alignment.relabel(_join_segments)
    spoken = count_phones(trainer, alignment, len(system.model.phones))
    most = min(_LEAVES * spoken.sum() ** 0.5, _MOST_LEAVES) * settings.contexts
    like = make_blank_phones(1, _MOST_STATES, alignment.mllt.shape[1], _TREE_FRAMES, settings)
    tying = grow_tree(trainer, like, alignment, shape, len(spoken), most)
    system = dataclasses.replace(system, alignment=alignment, shape=shape)
    return system.tie(tying, system.model.acoustics)


def _join_segments(labels: Labels) -> Labels:
    """Make each phone one segment, whose unit is its root in the tree."""
    pauses = labels.segments[labels.segments[:, UNIT] < FIRST_UNIT]
    phones = labels.phones[:, [PHONE, START, DURATION]] + [FIRST_UNIT, 0, 0]
    return labels._replace(segments=np.concatenate([pauses, phones]))


def _count_units(alignment: Alignment, size: int) -> tuple[np.ndarray, np.ndarray, Graph]:
    """Count each unit's frames [U] and its lengths in steps [U, D]; and make the denominator."""
    frames = np.zeros(size)
    lengths = np.zeros((size, LONGEST))
    pairs: Counter[tuple[int, int]] = Counter()
    for labels in map(alignment.read_labels, alignment.batches):
        _, units, durations = join_pauses(labels.segments)
        frames += np.bincount(units, durations, size)
        steps = np.rint(durations / SUBSAMPLING).astype(np.int64).clip(1, LONGEST)
        np.add.at(lengths, (units, steps - 1), 1)
        said = list_said(units, durations).tolist()
        pairs.update(pair for pair in itertools.pairwise(said) if pair[0] != pair[1])
    table = np.array(list(pairs), np.int64).reshape(-1, 2)
    return frames, lengths, build_denominator(table, np.array([*pairs.values()]), size)
