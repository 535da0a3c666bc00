"""Boosted maximum mutual information (Povey and others, 2008): units learn from their mistakes.

Each utterance is searched twice: with its transcript, and with a free loop of words. The Gaussians
then move toward the segments of the first lattice, and away from those of the second.
"""

import dataclasses
import functools
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from segscore.decoding.viterbi import Task, Viterbi, ViterbiBatch, first_stride
from segscore.graphs.compiler import Compiler
from segscore.graphs.labels import UnitGraph
from segscore.graphs.words import build_word_loop_graph
from segscore.kernels.backends import HOST, upload
from segscore.kernels.compiling import kernel
from segscore.kernels.segment_scores import Gaussians, Trajectories
from segscore.kernels.segment_scores.aligned import START
from segscore.kernels.semi_markov import Lattice
from segscore.kernels.semi_markov.lattice import edge_posteriors
from segscore.models.acoustic import DecodingDefaults
from segscore.models.context import FILLER
from segscore.models.model import Model
from segscore.settings.training import Training
from segscore.training.aligning import ALIGNING_BEAM
from segscore.training.alignments import Alignment
from segscore.training.passes import Pass, Sums
from segscore.training.stages import System
from segscore.training.trainer import Trainer
from segscore.training.worker import Worker

_ROUNDS = 3
_MOST_BATCHES = 60  # in one round: about three hours
_COMMON_WORDS = 300  # are in every loop, beside the words of its own batch
_MARGIN = 90.0  # of both lattices
_SCALE = 0.03  # of scores, so that rivals within the margin have some weight
# For each frame that a rival gives to the wrong phone. Adapted units make far fewer mistakes on
# their own speakers than on new ones, so their rivals need more help.
_BOOST = 0.075
_ADAPTED_BOOST = 0.3
_LEAST_SHARE = 0.003
_CAUTION = 1.0  # E of the extended Baum-Welch update
_PRIOR_FRAMES = 20.0  # its τ
_VARIANCE_STEP = (0.7, 1.5)  # the most that a round may scale a variance by

Heard = tuple[Lattice, np.ndarray]  # with the unit of each edge


def train_mmi(trainer: Trainer, system: System, settings: Training) -> System:
    """Run the rounds of MMI. Each is a checkpoint, and takes other batches if there are any."""
    model = system.model
    rounds = settings.discriminative
    if rounds is None:  # tied segments are many times slower to search
        rounds = _ROUNDS if system.shape.segments == 1 else 0
    if not rounds:
        return system
    counts = Counter(w for i in range(len(trainer.utterances)) for w in trainer.list_words(i))
    common = frozenset(word for word, _ in counts.most_common(_COMMON_WORDS))
    for name, alignment in (("adapted", system.adapted), ("acoustics", system.alignment)):
        if alignment is None:
            continue
        step = max(round(alignment.copies), -(-len(alignment.batches) // _MOST_BATCHES))
        for done in range(rounds):
            some = dataclasses.replace(alignment, batches=alignment.batches[done % step :: step])
            work = functools.partial(_accumulate, model, name == "adapted", system.parents, common)
            bank = trainer.update_units(_run_round, getattr(model, name), work, some)
            changed: dict[str, Any] = {name: bank}
            model = dataclasses.replace(model, **changed)
    return dataclasses.replace(system, model=model)


def _run_round(
    trainer: Trainer, bank: Trajectories, work: Pass, alignment: Alignment
) -> Trajectories:
    if not alignment.batches:
        return bank
    return update_means(bank, *trainer.sum_batches(work, alignment, search=True))


def _accumulate(
    model: Model,
    adapted: bool,
    parents: np.ndarray,
    common: frozenset[str],
    worker: Worker,
    alignment: Alignment,
    number: int,
) -> Sums:
    """Sum a batch under its transcripts, and under a loop of its own words and `common`."""
    batch, frames = worker.load_batch(alignment, number)
    known = model.lexicon.entries.keys()
    viterbi = worker.make_once(Viterbi, model, worker.machine, None, adapted, first_stride(model))
    assigner = worker.prepare_assigner(
        model.adapted if adapted and model.adapted else model.acoustics
    )
    transcribed = worker.prepare_graphs(model.context, model.lexicon)
    usable = {i: words for i, words in enumerate(batch.transcripts) if known >= set(words)}
    loop = build_word_loop_graph(sorted(common.union(*usable.values()) & known))
    free = worker.make_once(Compiler, model.context, model.lexicon).compile(
        loop, model.decoding.lm_weight
    )
    graphs = {i: transcribed(words) for i, words in usable.items()}
    sides = (assigner.empty(), assigner.empty())
    boost = _ADAPTED_BOOST if adapted else _BOOST
    for side, (segments, shares) in zip(
        sides,
        _weigh_segments(viterbi, frames, batch.spans, graphs, free, parents, boost),
        strict=False,
    ):
        assigner.add(side, frames, segments, shares=shares)
    return [side.sums for side in sides]


def _weigh_segments(
    viterbi: Viterbi,
    frames: Tensor,
    spans: list[tuple[int, int]],
    graphs: dict[int, UnitGraph],
    free: UnitGraph,
    parents: np.ndarray,
    boost: float,
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Find a batch's segments [n, 3] and their posteriors, under `graphs` and then `free`."""
    own = [Task(frames[slice(*spans[i])], graph) for i, graph in graphs.items()]
    right = viterbi.run(own, ALIGNING_BEAM, _make_lattices)
    rivals = viterbi.run(
        [Task(task.frames, free) for task in own], DecodingDefaults.beam, _make_lattices
    )
    found: tuple[list[Any], ...] = ([], [])
    for i, *both in zip(graphs, right, rivals, strict=True):
        if not all(both):
            continue
        start, end = spans[i]
        agreement = np.zeros((end - start + 1, parents.max() + 1))
        for side, (lattice, units) in zip(found, filter(None, both), strict=True):
            segments, shares = weigh_edges(lattice[:-1], units, parents, agreement, _SCALE, boost)
            if side is found[0]:
                _count_agreement(segments, shares, parents, agreement)
            segments[:, START] += start
            side.append((segments, shares))
    return [
        _merge_segments(*map(np.concatenate, zip(*side, strict=True))) for side in found if side
    ]


def _make_lattices(search: ViterbiBatch) -> Sequence[Heard | None]:
    lattices = search.lattices(_MARGIN, range(len(search.tasks)))
    return [
        lattice and (lattice, task.graph.graph.units[lattice.arcs])
        for lattice, task in zip(lattices, search.tasks, strict=True)
    ]


def _merge_segments(segments: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Keep once each segment that many words share, unless it has next to no weight."""
    keys = np.ravel_multi_index(tuple(segments.T), segments.max(0, initial=0) + 1)
    _, first, places = np.unique(keys, return_index=True, return_inverse=True)
    totals = np.bincount(places, shares)
    return segments[first[totals > _LEAST_SHARE]], totals[totals > _LEAST_SHARE]


@kernel
def weigh_edges(
    lattice: tuple[np.ndarray, ...],  # a `Lattice`'s arrays, with E edges
    units: np.ndarray,  # [E] int; negative for an edge with none
    parents: np.ndarray,  # [U] int, the phone of each unit
    agreement: np.ndarray,  # [T+1, P] float64
    scale: float,
    boost: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the segments [n, 3] of a lattice's edges, and their posteriors [n].

    `agreement[t, p]` is how many of the first t frames belong to the phone p. A segment loses
    `boost` for each of its frames that does, so paths with more mistakes weigh more.
    """
    frames, _, _, finals, sources, targets, _, scores = lattice
    weights = scale * scores
    for e in range(len(weights)):
        if units[e] >= 0:
            right = agreement[:, parents[units[e]]]
            weights[e] -= boost * (right[frames[targets[e]]] - right[frames[sources[e]]])
    posteriors = edge_posteriors(lattice, weights, scale * finals)
    count = 0
    segments = np.empty((len(weights), 3), np.int64)
    shares = np.empty(len(weights))
    for e in range(len(weights) - 1, -1, -1):
        source = sources[e]
        target = targets[e]
        share = posteriors[e]
        if units[e] >= 0 and share > _LEAST_SHARE / 30:
            segments[count, 0] = units[e]
            segments[count, 1] = frames[source]
            segments[count, 2] = frames[target] - frames[source]
            shares[count] = share
            count += 1
    return segments[:count], shares[:count]


@kernel
def _count_agreement(
    segments: np.ndarray, shares: np.ndarray, parents: np.ndarray, agreement: np.ndarray
) -> None:
    """Fill in `weigh_edges`'s `agreement`, which is zeros, from the transcript's segments."""
    for i, (unit, start, duration) in enumerate(segments):
        for t in range(start, start + duration):
            agreement[t + 1, parents[unit]] += shares[i]
    for t in range(1, len(agreement)):
        for phone in range(agreement.shape[1]):
            agreement[t, phone] += agreement[t - 1, phone]


def update_means(bank: Trajectories, right: Any, rivals: Any) -> Trajectories:
    """Make the extended Baum-Welch update from two `Statistics.sums`. Only speech moves."""
    assert isinstance(bank.emissions, Gaussians)
    toward = torch.as_tensor(right)
    away = torch.as_tensor(rivals)
    size = bank.emissions.shape[2]
    old = bank.emissions.means, bank.emissions.variances, bank.owners
    means, variances, owners = (upload(each, toward.device) for each in old)
    own = torch.cat([variances + means**2, means, torch.ones_like(means[..., :1])], 2)
    sums = toward - away + (_PRIOR_FRAMES + _CAUTION * away[..., -1:]) * own
    squares, moved = (sums[..., :-1] / sums[..., -1:]).split(size, 2)
    spread = (squares - moved**2).float().clamp(*(limit * variances for limit in _VARIANCE_STEP))
    speech = (owners > FILLER)[:, None, None]
    emissions = Gaussians(moved.float().where(speech, means), spread.where(speech, variances))
    return dataclasses.replace(bank, emissions=emissions.to(HOST))
