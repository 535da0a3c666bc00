"""What a model hears when each phone is spoken: the evidence for D'Orta's phonemic sources."""

import dataclasses
import functools
import itertools

import numpy as np

from segscore.decoding.phone_loop import PhoneLoop
from segscore.distance.sources import train_sources
from segscore.features.blocks import spread
from segscore.formats.store import Arrays
from segscore.kernels.segment_scores.aligned import DURATION, START
from segscore.models.context import FIRST_UNIT
from segscore.models.model import Model
from segscore.models.sources import PhonemicSources
from segscore.training.alignments import PHONE, Alignment
from segscore.training.trainer import Trainer
from segscore.training.worker import Worker

_BATCHES = 12


def learn_sources(trainer: Trainer, model: Model, alignment: Alignment) -> PhonemicSources:
    """Learn phonemic sources from `model`'s mistakes on the speech that it aligned.

    Where each phone is one unit, each aligned segment is labelled with its best unit (equation 13).
    That shows only substitutions, so each utterance is also decoded as a free string of phones. A
    plain model is the best one to ask: a rich one makes few mistakes on its own training speech.
    """

    some = dataclasses.replace(alignment, batches=spread(alignment.batches, _BATCHES))

    arrays = trainer.run_step(_count_confusions, trainer, model, some)
    return PhonemicSources.from_arrays(model.phones, arrays)


def _count_confusions(trainer: Trainer, model: Model, alignment: Alignment) -> Arrays:
    work = functools.partial(_recognize_phones, model)
    pairs = itertools.chain(*trainer.map_batches(work, alignment))
    return train_sources(list(pairs), model.phones).arrays()


def _recognize_phones(
    model: Model, worker: Worker, alignment: Alignment, number: int
) -> list[tuple[list[str], list[str]]]:
    """Pair the phones that each utterance has with those that are heard."""
    batch, frames = worker.load_batch(alignment, number)
    labels = alignment.read_labels(number)
    phones = np.array(model.phones)
    loop = worker.make_once(PhoneLoop, model, worker.machine)
    decoded = loop.decode([frames[start:end] for start, end in batch.spans])
    cuts = np.searchsorted(labels.phones[:, START], batch.edges[1:-1])
    spoken = [part.tolist() for part in np.split(phones[labels.phones[:, PHONE]], cuts)]
    pairs = [
        (said, string)
        for said, (string, path), words in zip(spoken, decoded, batch.transcripts, strict=False)
        if said and path and set(words) <= model.lexicon.entries.keys()
    ]
    if model.unit_names[FIRST_UNIT:] == model.phones and len(labels.phones):
        segments = labels.phones[:, : DURATION + 1].copy()
        segments[:, DURATION] = np.minimum(segments[:, DURATION], model.acoustics.longest)
        scores = worker.prepare_assigner(model.acoustics).unit_scores(frames, segments)
        best = phones[scores[:, FIRST_UNIT:].argmax(1)]
        pairs += zip(spoken, (part.tolist() for part in np.split(best, cuts)), strict=True)
    return pairs
