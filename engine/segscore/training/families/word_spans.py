"""Where each word of the transcripts was said, with or without a lexicon."""

import numpy as np

from segscore.errors import InputError
from segscore.lexicons.lexicon import Lexicon, Pronunciation
from segscore.models.model import Model
from segscore.settings.training import Training
from segscore.training.alignments import Alignment
from segscore.training.monophones import train_monophones
from segscore.training.trainer import Trainer

MOST_WORDS = 5000  # each has units of its own, and family=word has a table of every pair
_PART_FRAMES = 10
_MOST_PARTS = 12
_SHARING_ROUNDS = 10


def align_words(trainer: Trainer, lexicon: Lexicon, settings: Training) -> tuple[Model, Alignment]:
    """Train a rough model of every word, and align every original batch with it.

    A word that `lexicon` lacks is spelt with phones of its own, one for each ten frames or so.
    """
    if not trainer.words:
        raise InputError("the transcripts cannot be used: all are empty")
    if len(trainer.words) > MOST_WORDS:
        raise InputError(
            f"family={settings.family} learns at most {MOST_WORDS} whole words, and the "
            f"transcripts have {len(trainer.words)}. Use a lexicon with family=diphone, or with "
            "family=microphoneme diphones=true."
        )
    entries = dict(lexicon.entries)
    if lacking := [word for word in trainer.words if word not in entries]:
        parts = (_estimate_word_lengths(trainer) / _PART_FRAMES).round().clip(1, _MOST_PARTS)
        for word in lacking:
            # No phone of a lexicon has a space.
            phones = tuple(f"{word} {i}" for i in range(int(parts[trainer.words[word]])))
            entries[word] = (Pronunciation(phones),)
    whole = Lexicon(entries)
    model, alignment = train_monophones(trainer, whole, whole.phones, settings, sources=False)
    if len(alignment.batches) < len(trainer.store.originals):
        alignment = trainer.align(model, trainer.store.originals)
    return model, alignment


def _estimate_word_lengths(trainer: Trainer) -> np.ndarray:
    """Estimate each word's mean frames, as its share of its utterances' loud frames."""
    numbers: list[int] = []
    owners: list[int] = []
    frames: list[int] = []
    for batch in map(trainer.store.read, trainer.store.originals):
        for said, (start, end) in zip(batch.transcripts, batch.spans, strict=True):
            numbers += [trainer.words[word] for word in said]
            owners += [len(frames)] * len(said)
            frames.append(batch.loud[start:end].sum())
    words = np.array(numbers, np.int64)
    places = np.array(owners, np.int64)
    loud = np.array(frames)
    lengths = np.ones(len(trainer.words))
    counts = np.bincount(words, minlength=len(lengths)).clip(min=1)
    for _ in range(_SHARING_ROUNDS):
        shares = lengths[words] / np.bincount(places, lengths[words])[places]
        lengths = (np.bincount(words, shares * loud[places], len(lengths)) / counts).clip(min=1)
    return lengths
