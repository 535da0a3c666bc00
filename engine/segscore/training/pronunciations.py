"""What the search should know besides the units: how words are said, and its own weights."""

import dataclasses
import math
from collections import Counter

import numpy as np

from segscore.kernels.segment_scores import Trajectories
from segscore.kernels.segment_scores.aligned import DURATION, START
from segscore.lexicons.lexicon import Lexicon, Pronunciation
from segscore.models.model import DecodingDefaults
from segscore.settings.training import Training
from segscore.training.alignments import PHONE, WORD, Alignment
from segscore.training.stages import System
from segscore.training.trainer import Trainer
from segscore.training.worker import Worker

# Spliced frames share their evidence. This brings their scores to the scale of plain frames, which
# beams, confidences and the filler's costs are all set for.
_SCALE = 0.65
_DECODING = DecodingDefaults(lm_weight=10.0, insertion_penalty=8.0, beam=120.0, stride=1)
_HOLD = -10.0  # a tied segment is short, so repeating one is common

Said = Counter[tuple[int, tuple[int, ...]]]  # how often each word was said with these phones


def train_probabilities(trainer: Trainer, system: System, settings: Training) -> System:
    """Learn pronunciation and silence probabilities, and set the search's scale and defaults."""
    said: Said = Counter()
    joins = np.ones(2)
    for words, own in trainer.map_batches(_count, system.alignment):
        said.update(words)
        joins += own
    model = system.model
    numbers = {phone: i for i, phone in enumerate(system.model.phones)}
    entries = {}
    for word, variants in model.lexicon.entries.items():
        keys = [(trainer.words[word], tuple(numbers[p] for p in v.phones)) for v in variants]
        # The lexicon's own weights are the prior. As in Kaldi, the likeliest variant costs nothing.
        counts = [said[key] + math.exp(v.weight) for key, v in zip(keys, variants, strict=True)]
        entries[word] = tuple(
            Pronunciation(v.phones, round(math.log(count / max(counts)), 3) if count else v.weight)
            for v, count in zip(variants, counts, strict=True)
        )

    def scale_weights(bank: Trajectories) -> Trajectories:
        assert bank.state_weights is not None
        return dataclasses.replace(bank, state_weights=_SCALE * bank.state_weights)

    assert system.tying
    pause_cost = round(_DECODING.lm_weight * max(math.log(joins[0] / joins[1]), 0), 2)
    model = dataclasses.replace(
        model,
        acoustics=scale_weights(model.acoustics),
        adapted=model.adapted and scale_weights(model.adapted),
        duration_weight=_SCALE * model.duration_weight,
        context=dataclasses.replace(
            system.tying.make_context(model.phones, _HOLD), pause_cost=pause_cost
        ),
        lexicon=Lexicon(entries),
        decoding=_DECODING,
    )
    return dataclasses.replace(system, model=model)


def _count(_: Worker, alignment: Alignment, number: int) -> tuple[Said, tuple[int, int]]:
    """Count a batch's pronunciations, its words that run on into the next, and the others."""
    phones, words = alignment.read_labels(number)[1:3]
    firsts = np.searchsorted(phones[:, START], words[:, START])
    spoken = (tuple(part.tolist()) for part in np.split(phones[:, PHONE], firsts[1:]))
    joined = int((words[:-1, START] + words[:-1, DURATION] == words[1:, START]).sum())
    said = Counter(zip(words[:, WORD].tolist(), spoken, strict=False))
    return said, (joined, len(words) - joined)
