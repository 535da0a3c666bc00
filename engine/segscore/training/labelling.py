"""What a model hears when each phone is spoken: the evidence for D'Orta's phonemic sources."""

import numpy as np

from segscore.decoding.phone_loop import PhoneLoop
from segscore.distance.sources import train_sources
from segscore.features.blocks import spread
from segscore.kernels.segment_scores.aligned import DURATION, START, Assigner
from segscore.models.context import FIRST_UNIT
from segscore.models.model import Model
from segscore.models.sources import PhonemicSources
from segscore.training.alignments import PHONE, Alignment
from segscore.training.checkpoints import Arrays
from segscore.training.trainer import Trainer

_BATCHES = 12


def phonemic_sources(trainer: Trainer, model: Model, alignment: Alignment) -> PhonemicSources:
    """Sources from `model`'s mistakes on the speech that it aligned.

    Where each phone is one unit, each aligned segment is labelled with its best unit (equation 13).
    That shows only substitutions, so each utterance is also decoded as a free string of phones. A
    plain model is the best one to ask: a rich one makes few mistakes on its own training speech.
    """

    def compute() -> Arrays:
        loop, phones = PhoneLoop(model, trainer.machine), np.array(model.phones)
        plain = model.unit_names[FIRST_UNIT:] == model.phones
        assigner, pairs = Assigner(model.acoustics), []
        for number in spread(alignment.batches, _BATCHES):
            batch, labels = alignment.batch(number), alignment.labels(number)
            frames = trainer.machine.upload(batch.frames)
            decoded = loop.decode([frames[start:end] for start, end in batch.spans])
            cuts = np.searchsorted(labels.phones[:, START], batch.edges[1:-1])
            spoken = [part.tolist() for part in np.split(phones[labels.phones[:, PHONE]], cuts)]
            known = (
                set(trainer.transcript(i)) <= model.lexicon.entries.keys() for i in batch.utterances
            )
            for said, (string, path), whole in zip(spoken, decoded, known, strict=False):
                if said and path and whole:
                    pairs.append((said, string))
            if plain and len(labels.phones):
                segments = labels.phones[:, : DURATION + 1].copy()
                segments[:, DURATION] = np.minimum(segments[:, DURATION], model.acoustics.longest)
                best = assigner.unit_scores(batch.frames, segments)[:, FIRST_UNIT:].argmax(1)
                heard = (part.tolist() for part in np.split(phones[best], cuts))
                pairs += zip(spoken, heard, strict=True)
        return train_sources(pairs, model.phones).arrays()

    return PhonemicSources.from_arrays(model.phones, trainer.checkpoints.remember(compute))
