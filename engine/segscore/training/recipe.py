"""Training any family: the lexicon and chapters, then its own recipe, then the finished model."""

import dataclasses
import logging
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from segscore.errors import InputError, format_count
from segscore.features.front_ends import FrontEnd
from segscore.kernels.machine import Machine
from segscore.kernels.segment_scores.aligned import UNIT
from segscore.lexicons.lexicon import Lexicon
from segscore.models.model import Model
from segscore.records.utterances import Failure, Utterance
from segscore.runtime.executor import Executor
from segscore.runtime.resources import limit_threads, own_runtime
from segscore.settings.jobs import Sharding
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.training import Training
from segscore.training.adaptation import adapt_model, require_adaptable
from segscore.training.alignments import PHONE, Alignment
from segscore.training.chapters import Cutter
from segscore.training.encoder_layers import fit_encoder
from segscore.training.estimation import broaden_silence
from segscore.training.families.diphones import train_diphone
from segscore.training.families.discrete import train_discrete
from segscore.training.families.microphonemes import train_microphoneme
from segscore.training.families.stm import refine_front_end, train_stm
from segscore.training.families.templates import train_word
from segscore.training.trainer import Trainer

# From the words that the transcripts use and all the lexicon's phones, to a model and its
# alignment of every original batch. A recipe that learns its own lexicon leaves that in the model.
Recipe = Callable[[Trainer, Lexicon, tuple[str, ...], Training], tuple[Model, Alignment]]
RECIPES: dict[str, Recipe] = {
    "stm": train_stm,
    "microphoneme": train_microphoneme,
    "discrete": train_discrete,
    "diphone": train_diphone,
    "word": train_word,
}

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Trained:
    model: Model
    failures: list[Failure]
    metrics: dict[str, Any]
    damaged: list[Failure] = dataclasses.field(default_factory=list)  # of which a part was read


def train_model(
    utterances: Sequence[Utterance],
    lexicon: Lexicon | None,
    settings: Training,
    runtime: Runtime,
    reading: Reading,
    work: Path,
    cache: Path | None = None,
    sharding: Sharding | None = None,
    init: Model | None = None,
) -> Trained:
    """Train a model of any family, or adapt one.

    Args:
        utterances: The corpus, with its transcripts.
        lexicon: Its words' pronunciations. A family of whole words needs none, nor does `init`.
        settings: The recipe and the front end.
        runtime: The device and threads.
        reading: How the audio is read.
        work: A folder for checkpoints. A second call with it goes on where the first one stopped.
        cache: A folder that keeps features from one job to the next.
        sharding: How large passes are divided among processes.
        init: A model to adapt to the corpus, in place of training a new one.
    """
    if init:
        require_adaptable(init, settings)
        lexicon = init.fit_lexicon(lexicon or init.lexicon)[0]
    elif lexicon is None and not settings.whole_words:
        raise InputError(f"family={settings.family} needs a lexicon")
    else:
        lexicon = lexicon.convert_units(settings.units) if lexicon else Lexicon({})
        lexicon = lexicon if settings.stress else lexicon.strip_stress()
    sharding = sharding or Sharding()
    given = lexicon if lexicon.entries else None
    machine = Machine(own_runtime(runtime, sharding))
    sharded = Executor(work, runtime, sharding).with_lasting_processes()
    # BLAS keeps to one thread, as it does in a shard, so that no product depends on the cores.
    with sharded as executor, limit_threads(1), machine.exact():
        front: Training | FrontEnd = refine_front_end(settings, utterances)
        cutter = Cutter(lexicon, machine, reading, cache, executor)
        utterances, uncut, damaged, notes = cutter.cut(utterances, init)
        if init:
            front = init.front_end
        elif settings.encoder:
            front, more = fit_encoder(utterances, lexicon, settings, machine, reading, work, cache)
            notes |= more
        prior = init.prior if init else None
        trainer = Trainer(utterances, given, front, machine, reading, work, cache, executor, prior)
        heard = Lexicon({w: v for w, v in lexicon.entries.items() if w in trainer.words})
        unknown = 0 if settings.whole_words else _count_unknown_words(trainer, heard)
        kept = heard if settings.vocabulary == "heard" else lexicon
        if init:
            model, alignment = adapt_model(trainer, init, heard)
            trained = _measure_model(trainer, dataclasses.replace(model, lexicon=kept), alignment)
        else:
            model, alignment = RECIPES[settings.family](trainer, heard, kept.phones, settings)
            if model.family == "stm":  # which may have learnt how likely each pronunciation is
                kept = Lexicon(kept.entries | model.lexicon.entries)
            if model.family == "stm" or model.lexicon is heard:
                model = dataclasses.replace(model, lexicon=kept, units=settings.units)
            trained = finish_model(trainer, model, alignment)
    notes["unknown_words"] = unknown
    failures = sorted(trained.failures + uncut)
    return Trained(trained.model, failures, trained.metrics | notes, trained.damaged + damaged)


def finish_model(trainer: Trainer, model: Model, alignment: Alignment) -> Trained:
    """Make a new model ready to be saved, from its alignment of every original batch."""
    model = dataclasses.replace(
        model,
        acoustics=model.acoustics if model.network else broaden_silence(model.acoustics),
        adapted=model.adapted and broaden_silence(model.adapted),
        unit_counts=np.zeros(model.acoustics.units, np.int64),
    )
    trained = _measure_model(trainer, model, alignment)
    unheard = trained.metrics["phones_without_examples"]
    if unheard and not model.whole_words:  # a learnt alphabet may well have spare letters
        message = "the speech has no examples of %s, which will match poorly: %s"
        listed = " ".join(unheard[:20]) + " ..." * (len(unheard) > 20)
        _log.warning(message, format_count(len(unheard), "phone"), listed)
    return trained


def _measure_model(trainer: Trainer, model: Model, alignment: Alignment) -> Trained:
    """Add the alignment's segments to the model's counts, and gather its metrics."""
    units = np.zeros(model.acoustics.units, np.int64)
    phones = np.zeros(len(model.phones), np.int64)
    for labels in map(alignment.read_labels, trainer.store.originals):
        units += np.bincount(labels.segments[:, UNIT], minlength=len(units))
        phones += np.bincount(labels.phones[:, PHONE], minlength=len(phones))
    if not phones.any():
        raise trainer.explain_failure(alignment)
    unheard = [phone for phone, count in zip(model.phones, phones, strict=True) if not count]
    model = dataclasses.replace(model, unit_counts=model.unit_counts + units)
    trainer.stage = "final"
    trainer.note_stage(model.acoustics, alignment)
    trainer.stages[-1]["log_likelihood"] = likelihood = trainer.measure_likelihood(alignment)
    metrics = {
        "log_likelihood": likelihood,
        "audio_seconds": round(trainer.seconds, 2),
        "units": model.acoustics.units,
        "trajectories": len(model.acoustics.log_weights),
        "phones_without_examples": unheard,
        "stages": trainer.stages,
    }
    return Trained(model, trainer.list_failures(alignment), metrics, trainer.store.damaged)


def _count_unknown_words(trainer: Trainer, heard: Lexicon) -> int:
    said = (word for i in range(len(trainer.utterances)) for word in trainer.list_words(i))
    unknown = Counter(word for word in said if word not in heard.entries)
    examples = ", ".join(word for word, _ in unknown.most_common(8))
    if not heard.entries:
        cause = f"the lexicon has none of their words, such as {examples}"
        raise InputError(f"the transcripts cannot be used: {cause if unknown else 'all are empty'}")
    if unknown:
        message = "%d words are not in the lexicon, so their speech is left out: %s"
        _log.warning(message, len(unknown), examples)
    return len(unknown)
