"""Level II: each word's strings of units merged into a row of phones, and like phones into one."""

import statistics
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import torch

from segscore.decoding.phone_loop import PhoneLoop
from segscore.discovery.agreement import confusion, string_distances
from segscore.discovery.merging import (
    Sounds,
    mergers,
    phone_sounds,
    renumber_classes,
    rough_classes,
)
from segscore.discovery.networks import PhoneInventory, Strings, strings_within, subphone_durations
from segscore.discovery.samples import Sample
from segscore.discovery.subphones import LONGEST_SEGMENT
from segscore.formats.store import Arrays
from segscore.kernels.segment_scores import Gaussians, Trajectories
from segscore.models.context import FILLER, FIRST_UNIT
from segscore.settings.discovery import Discovery
from segscore.training.alignments import WORD, Alignment
from segscore.training.fitting import Growth, fit
from segscore.training.trainer import Trainer

EXAMPLES = 25  # segments that each trajectory needs
_STATES = 3
_UNITS_IN_A_PHONE = (1.4, 2.0)  # II-a
_ROUNDS = 3
_ROUGH = 4  # times the most phones allowed; Ward's method is too slow to start from more
# No later level can part two phones again, so fewer must be clearly less confusing to win.
_TOLERANCE = 1.5
_SIZES, _SHRINK = 3, 0.7  # II-c: how many numbers of phones are tried, each this share of the last


def find_phones(
    trainer: Trainer, labelled: Alignment, units: int, judges: Sequence[Sample], settings: Discovery
) -> tuple[PhoneInventory, float]:
    """The phones of `labelled`'s words, and their confusion (II-d, II-e)."""
    bank = fit(trainer, _blank(units, trainer.size), labelled, durations=subphone_durations)
    growth = Growth(min(settings.trajectories, 2), EXAMPLES, settings.seed)
    sequences, spellings = defaultdict(list), list(trainer.words)
    for labels in map(labelled.labels, labelled.batches):
        strings = strings_within(labels, labels.words)
        for word, string in zip(labels.words[:, WORD], strings, strict=True):
            sequences[spellings[word]].append(string)

    candidates: list[PhoneInventory] = []
    for length in _UNITS_IN_A_PHONE:
        phones = PhoneInventory(*_divide_words(sequences, length), bank, labelled.mllt)
        for _ in range(_ROUNDS):
            alignment = trainer.align(phones.model(trainer))
            phones = phones.refit(trainer, alignment, growth)
        candidates += _merge_phones(
            phones, phone_sounds(trainer, alignment, phones.count), settings
        )

    scores = trainer.run_step(_judge_candidates, trainer, candidates, judges)["scores"].tolist()
    good = [i for i, score in enumerate(scores) if score <= _TOLERANCE * min(scores)]
    best = max(good, key=lambda i: candidates[i].count)
    return candidates[best], scores[best]


def _judge_candidates(
    trainer: Trainer, candidates: list[PhoneInventory], judges: Sequence[Sample]
) -> Arrays:
    words, runtime = np.array([sample.word for sample in judges]), trainer.machine.runtime
    scores = []
    for each in candidates:
        heard, costs = transcribe_samples(trainer, each, judges), 1 - np.eye(each.count)
        scores.append(confusion(string_distances(heard, costs, runtime), words))
    return {"scores": np.array(scores)}


def transcribe_samples(
    trainer: Trainer, phones: PhoneInventory, samples: Sequence[Sample]
) -> list[list[int]]:
    """Each sample as the best string of any phones, heard without knowing its word."""
    model, machine = phones.model(trainer), trainer.machine
    numbers = {name: i for i, name in enumerate(model.phones)}
    frames = [machine.upload(sample.frames) for sample in samples]
    heard = PhoneLoop(model, machine).decode(frames)
    return [[numbers[name] for name in each.phones] for each in heard]


def _merge_phones(
    phones: PhoneInventory, sounds: Sounds, settings: Discovery
) -> Iterator[PhoneInventory]:
    """`phones` at each size that is tried, or at the least size that keeps words apart."""
    if phones.count > (rough := _ROUGH * settings.phones):
        classes = rough_classes(sounds, phones.words, rough, settings.seed)
        phones, sounds = phones.merge(classes), sounds.merge(classes)
    size = phones.count + 1
    wanted = {max(round(min(phones.count, settings.phones) * _SHRINK**i), 2) for i in range(_SIZES)}
    for classes in mergers(sounds, phones.words):
        if (size := size - 1) in wanted:
            yield phones.merge(renumber_classes(classes))
        if size == min(wanted):
            return
    if size not in wanted:
        yield phones.merge(renumber_classes(classes))


def _divide_words(
    sequences: dict[str, list[tuple[int, ...]]], length: float
) -> tuple[dict[str, tuple[int, ...]], Strings]:
    """Each word with phones of its own, of about `length` units, that share its strings equally."""
    words, first = {}, 0
    strings: Strings = Counter()
    for word, own in sorted(sequences.items()):
        count = max(round(statistics.median(map(len, own)) / length), 1)
        words[word] = tuple(range(first, first + count))
        for string in own:
            for i in range(count):
                start, end = (edge * len(string) // count for edge in (i, i + 1))
                strings[first + i, string[start : max(end, start + 1)]] += 1
        first += count
    return words, strings


def _blank(subphones: int, size: int) -> Trajectories:
    units = subphones + FIRST_UNIT
    return Trajectories(
        Gaussians(torch.zeros(units, _STATES, size), torch.ones(units, _STATES, size)),
        counts=torch.ones(units, dtype=torch.long),
        log_weights=torch.zeros(units),
        durations=torch.zeros(units, LONGEST_SEGMENT),
        states=torch.where(torch.arange(units) > FILLER, _STATES, 1),
    )
