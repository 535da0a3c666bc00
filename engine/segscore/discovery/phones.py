"""Level II: each word's strings of units merged into a row of phones, and like phones into one."""

import statistics
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import torch

from segscore.decoding.phone_loop import PhoneLoop
from segscore.discovery.agreement import compare_strings, measure_confusion
from segscore.discovery.merging import (
    Sounds,
    gather_sounds,
    merge_roughly,
    merge_stepwise,
    renumber_classes,
)
from segscore.discovery.networks import (
    PhoneInventory,
    Strings,
    fit_subphone_durations,
    list_strings,
)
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
_SIZES = 3  # II-c: how many numbers of phones are tried
_SHRINK = 0.7  # each is this share of the last


def find_phones(
    trainer: Trainer, labelled: Alignment, units: int, judges: Sequence[Sample], settings: Discovery
) -> tuple[PhoneInventory, float]:
    """Find the phones of `labelled`'s words, and their confusion (II-d, II-e)."""
    bank = fit(
        trainer, _make_blank_units(units, trainer.size), labelled, durations=fit_subphone_durations
    )
    growth = Growth(min(settings.trajectories, 2), EXAMPLES, settings.seed)
    sequences = defaultdict(list)
    spellings = list(trainer.words)
    for labels in map(labelled.read_labels, labelled.batches):
        strings = list_strings(labels, labels.words)
        for word, string in zip(labels.words[:, WORD], strings, strict=True):
            sequences[spellings[word]].append(string)

    candidates: list[PhoneInventory] = []
    for length in _UNITS_IN_A_PHONE:
        phones = PhoneInventory(*_divide_words(sequences, length), bank, labelled.mllt)
        for _ in range(_ROUNDS):
            alignment = trainer.align(phones.make_model(trainer))
            phones = phones.refit(trainer, alignment, growth)
        candidates += _merge_phones(
            phones, gather_sounds(trainer, alignment, phones.count), settings
        )

    scores = trainer.run_step(_judge_candidates, trainer, candidates, judges)["scores"].tolist()
    good = [i for i, score in enumerate(scores) if score <= _TOLERANCE * min(scores)]
    best = max(good, key=lambda i: candidates[i].count)
    return candidates[best], scores[best]


def _judge_candidates(
    trainer: Trainer, candidates: list[PhoneInventory], judges: Sequence[Sample]
) -> Arrays:
    words = np.array([sample.word for sample in judges])
    runtime = trainer.machine.runtime
    scores = []
    for each in candidates:
        heard = transcribe_samples(trainer, each, judges)
        costs = 1 - np.eye(each.count)
        scores.append(measure_confusion(compare_strings(heard, costs, runtime), words))
    return {"scores": np.array(scores)}


def transcribe_samples(
    trainer: Trainer, phones: PhoneInventory, samples: Sequence[Sample]
) -> list[list[int]]:
    """Hear each sample as the best string of any phones, without knowing its word."""
    model = phones.make_model(trainer)
    machine = trainer.machine
    numbers = {name: i for i, name in enumerate(model.phones)}
    frames = [machine.upload(sample.frames) for sample in samples]
    heard = PhoneLoop(model, machine).decode(frames)
    return [[numbers[name] for name in each.phones] for each in heard]


def _merge_phones(
    phones: PhoneInventory, sounds: Sounds, settings: Discovery
) -> Iterator[PhoneInventory]:
    """Yield `phones` at each size that is tried, or at the least size that keeps words apart."""
    rough = _ROUGH * settings.phones
    if phones.count > rough:
        classes = merge_roughly(sounds, phones.words, rough, settings.seed)
        phones = phones.merge(classes)
        sounds = sounds.merge(classes)
    size = phones.count + 1
    wanted = {max(round(min(phones.count, settings.phones) * _SHRINK**i), 2) for i in range(_SIZES)}
    for classes in merge_stepwise(sounds, phones.words):
        size -= 1
        if size in wanted:
            yield phones.merge(renumber_classes(classes))
        if size == min(wanted):
            return
    if size not in wanted:
        yield phones.merge(renumber_classes(classes))


def _divide_words(
    sequences: dict[str, list[tuple[int, ...]]], length: float
) -> tuple[dict[str, tuple[int, ...]], Strings]:
    """Give each word its own phones, of about `length` units, which share its strings equally."""
    words = {}
    first = 0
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


def _make_blank_units(subphones: int, size: int) -> Trajectories:
    units = subphones + FIRST_UNIT
    return Trajectories(
        Gaussians(torch.zeros(units, _STATES, size), torch.ones(units, _STATES, size)),
        counts=torch.ones(units, dtype=torch.long),
        log_weights=torch.zeros(units),
        durations=torch.zeros(units, LONGEST_SEGMENT),
        states=torch.where(torch.arange(units) > FILLER, _STATES, 1),
    )
