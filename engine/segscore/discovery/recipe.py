"""The three levels in turn, and then the training of the model that they found."""

import dataclasses
import logging
import statistics
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from segscore.discovery.feedback import learn_metric
from segscore.discovery.merging import gather_sounds
from segscore.discovery.networks import PhoneInventory, make_lexicon, make_names
from segscore.discovery.phonemes import Phonemes, find_phonemes, make_context_rules
from segscore.discovery.phones import EXAMPLES, find_phones
from segscore.discovery.samples import choose_judges, choose_samples, group_isolated_words
from segscore.discovery.subphones import find_subphones, label_subphones
from segscore.errors import examples
from segscore.kernels.machine import Machine
from segscore.lexicons.lexicon import Lexicon
from segscore.models.model import Model
from segscore.records.utterances import Utterance
from segscore.runtime.resources import limit_threads
from segscore.settings.discovery import Discovery
from segscore.settings.runtime import Reading, Runtime
from segscore.training.fitting import Growth
from segscore.training.labelling import learn_sources
from segscore.training.mllt import can_estimate_mllt, estimate_mllt
from segscore.training.recipe import Trained, finish_model
from segscore.training.trainer import Trainer

_FEW = 10  # a word with fewer recordings also needs copies at other speeds
_SPEEDS = (0.9, 1.1)
_ROUNDS = 3

_log = logging.getLogger(__name__)


def discover_model(
    utterances: Sequence[Utterance],
    settings: Discovery,
    runtime: Runtime,
    reading: Reading,
    work: Path,
    cache: Path | None = None,
) -> Trained:
    """Learn units and a lexicon from recordings of single words.

    The arguments are those of `train_model`, and a second call with the same `work` folder goes on
    from where the first one stopped.
    """
    words = group_isolated_words(utterances)
    machine = Machine(runtime)
    chosen = choose_samples(words)
    lexicon = Lexicon(dict.fromkeys(words, ()))  # it only gives each word its one spelling
    with limit_threads(1), machine.exact():  # so that no product depends on the cores
        trainer = Trainer(chosen, lexicon, settings, machine, reading, work / "levels", cache)
        few = statistics.median(map(len, words.values())) < _FEW
        speeds = _SPEEDS if few and trainer.front_end.settings.sample_rate else ()
        trainer.perturb(speeds)
        held = choose_judges(trainer)
        growth = Growth(settings.trajectories, EXAMPLES, settings.seed)

        metric = None
        for done in range(settings.feedback + 1):
            trainer.stage = "subphones"
            subphones = find_subphones(trainer, held, settings, metric)
            labelled = label_subphones(trainer, subphones)
            units = len(subphones.centres)
            trainer.stage = "phones"
            phones, score = find_phones(trainer, labelled, units, held, settings)
            alignment = trainer.align(phones.make_model(trainer))
            phones = phones.refit(trainer, alignment, growth)
            sounds = gather_sounds(trainer, alignment, phones.count)
            phonemes = find_phonemes(trainer, phones, sounds, held, settings.phonemes)
            if done < settings.feedback:
                metric = learn_metric(trainer, labelled, units, alignment, phonemes.classes)

        if len(chosen) < len(utterances):
            front_end = trainer.front_end.settings
            trainer = Trainer(utterances, lexicon, front_end, machine, reading, work / "all", cache)
            trainer.perturb(speeds)
        trainer.stage = "phonemes"
        phones = dataclasses.replace(phones, words=phonemes.spell_in_phones())
        model = _make_phonemic_model(trainer, _train_phones(trainer, phones, growth), phonemes)
        alignment = trainer.align(model, trainer.store.originals)
        model = dataclasses.replace(model, sources=learn_sources(trainer, model, alignment))
        trained = finish_model(trainer, model, alignment)
    if phonemes.count > settings.phonemes:
        message = "the words could not be kept apart with %d phonemes, so there are %d"
        _log.warning(message, settings.phonemes, phonemes.count)
    users = Counter(phoneme for own in phonemes.words.values() for phoneme in set(own))
    metrics = {
        "unknown_words": _count_unlearnt_words(trainer, phonemes),
        "level_1": {
            "threshold": round(subphones.threshold, 4),
            "slope_weight": subphones.slope_weight,
            "subphones": units,
            "confusion": round(subphones.confusion, 5),
        },
        "level_2": {"phones": phones.count, "confusion": round(score, 5)},
        "level_3": {
            "phonemes": phonemes.count,
            "shared_phonemes": sum(count > 1 for count in users.values()),
            "disagreement": round(phonemes.disagreement, 5),
        },
    }
    return dataclasses.replace(trained, metrics=trained.metrics | metrics)


def _train_phones(trainer: Trainer, phones: PhoneInventory, growth: Growth) -> PhoneInventory:
    for _ in range(_ROUNDS):
        alignment = trainer.align(phones.make_model(trainer))
        if can_estimate_mllt(trainer, phones.bank):
            alignment = estimate_mllt(trainer, phones.bank, alignment)
        phones = phones.refit(trainer, alignment, growth)
    return phones


def _make_phonemic_model(trainer: Trainer, phones: PhoneInventory, phonemes: Phonemes) -> Model:
    names = make_names("P", phonemes.count)
    phones = phones.drop_spare_units()
    context = make_context_rules(phonemes.choices, phones.make_networks(), names)
    lexicon = make_lexicon(phonemes.words, names)
    return dataclasses.replace(phones.make_model(trainer), context=context, lexicon=lexicon)


def _count_unlearnt_words(trainer: Trainer, phonemes: Phonemes) -> int:
    if left := [word for word in trainer.words if word not in phonemes.words]:
        message = "%d words have no usable recording of their own, so they are not learnt: %s"
        _log.warning(message, len(left), examples(left))
    return len(left)
