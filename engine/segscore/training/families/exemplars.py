"""A few recordings of each word that stand for all of them."""

import heapq
import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from segscore.formats.store import Arrays
from segscore.kernels.segment_scores.aligned import DURATION, START
from segscore.settings.training import Training
from segscore.training.alignments import WORD, Alignment
from segscore.training.clustering import k_means
from segscore.training.trainer import Trainer

_SKETCH = 6  # states in the fixed-length summary that examples are compared by
_CANDIDATES = 12  # examples that are held for each one that may be chosen
_LEAST_EXAMPLES = 3  # for each one that is chosen


class Exemplars(NamedTuple):
    """The chosen examples, sorted by word."""

    words: np.ndarray  # [n] places in the trainer's `words`
    lengths: np.ndarray  # [n] states of each
    means: np.ndarray  # [Σ lengths, F]
    sketches: np.ndarray  # [V, 6, F] each word's mean example, stretched linearly


class _Example(NamedTuple):
    lot: float  # those with the highest are held
    batch: int
    start: int
    frames: int
    room: float  # its share of its utterance, pauses included
    sketch: np.ndarray


def choose_exemplars(
    trainer: Trainer,
    alignment: Alignment,
    settings: Training,
    stride: int,
    pace: int,
) -> Exemplars:
    """Choose up to `settings.variants` medoids of each word, with a state for `stride` frames.

    A frame may advance by up to `pace` states. If the word's fastest example has room for no
    medoid, it is chosen too, so that all the speech can still be aligned.
    """

    inputs = settings.variants, settings.seed, stride, pace
    return Exemplars(**trainer.run_step(_pick_exemplars, trainer, alignment, *inputs))


def _pick_exemplars(
    trainer: Trainer, alignment: Alignment, variants: int, seed: int, stride: int, pace: int
) -> Arrays:
    def count_states(example: _Example) -> int:
        return max(1, round(example.frames / stride))

    random = np.random.default_rng(seed)
    held, fastest = _sample(trainer, alignment, _CANDIDATES * variants, random)
    chosen = []
    sketches = []
    for word in sorted(held):
        sketches.append(np.mean([example.sketch for example in held[word]], 0))
        typical = _find_medoids(held[word], variants, random)
        if count_least_frames(min(map(count_states, typical)), pace) > fastest[word].room:
            typical.append(fastest[word])
        chosen += [(word, example) for example in typical]
    means = {}
    for number in alignment.batches:
        frames = alignment.read_batch(number).frames
        for i, (_, each) in enumerate(chosen):
            if each.batch == number:
                means[i] = _stretch_frames(frames[each.start :][: each.frames], count_states(each))
    return Exemplars(
        np.array([word for word, _ in chosen]),
        np.array([count_states(example) for _, example in chosen]),
        np.concatenate([means[i] for i in range(len(chosen))]),
        np.array(sketches),
    )._asdict()


def count_least_frames(states: int, pace: int) -> int:
    """Count the frames that it takes to get from the first state to the last."""
    return 1 + math.ceil((states - 1) / pace)


def _sample(
    trainer: Trainer, alignment: Alignment, most: int, random: np.random.Generator
) -> tuple[dict[int, list[_Example]], dict[int, _Example]]:
    """Draw up to `most` examples of each word, and find the one with the least room."""
    held: dict[int, list[_Example]] = defaultdict(list)
    fastest: dict[int, _Example] = {}
    for number in alignment.batches:
        batch = alignment.read_batch(number)
        words = alignment.read_labels(number).words
        owners = np.searchsorted(batch.edges, words[:, START], "right") - 1
        spoken = np.bincount(owners, words[:, DURATION])[owners]
        rooms = words[:, DURATION] * np.diff(batch.edges)[owners] / spoken
        rows = words[:, [WORD, START, DURATION]].tolist()
        for (word, start, frames), room in zip(rows, rooms.tolist(), strict=True):
            sketch = _stretch_frames(batch.frames[start : start + frames], _SKETCH)
            example = _Example(random.random(), number, start, frames, room, sketch)
            (heapq.heappush if len(held[word]) < most else heapq.heappushpop)(held[word], example)
            if word not in fastest or room < fastest[word].room:
                fastest[word] = example
    if not held:
        raise trainer.explain_failure(alignment)
    return held, fastest


def _find_medoids(
    examples: list[_Example], most: int, random: np.random.Generator
) -> list[_Example]:
    points = np.array([example.sketch.ravel() for example in examples])
    centres, labels = k_means(points, min(most, -(-len(examples) // _LEAST_EXAMPLES)), random)
    # An example of a usual length warps to the others best.
    logs = np.log([example.frames for example in examples])
    oddness = (logs - (np.bincount(labels, logs) / np.bincount(labels))[labels]) ** 2
    gaps = ((points - centres[labels]) ** 2).mean(1) + oddness
    return [examples[np.where(labels == c, gaps, np.inf).argmin()] for c in range(len(centres))]


def _stretch_frames(frames: np.ndarray, states: int) -> np.ndarray:
    """Take the means [states, F] of equal parts. Where there are too few frames, they repeat."""
    edges = np.arange(states + 1) * len(frames) // states
    sizes = np.diff(edges).clip(min=1)[:, None]
    return (np.add.reduceat(frames, edges[:-1]) / sizes).astype(np.float32)
