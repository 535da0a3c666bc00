"""Which recordings the lexicon is learnt from, and which of them judge each level's candidates."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from segscore.errors import InputError
from segscore.features.blocks import spread
from segscore.features.vad import end_points
from segscore.lexicons.lexicon import fold
from segscore.records.utterances import Utterance
from segscore.text.transcripts import tokenise
from segscore.training.feature_store import Batch
from segscore.training.trainer import Trainer

SHORTEST = 3  # frames of speech that can be one word
LONGEST = 400
_LEARNT_FROM = 600  # recordings in all
_LEAST_EACH = 8  # recordings of a word, even if that makes more
_JUDGES = 600
_LEAST_JUDGES_EACH = 3
_MARGIN = 2  # frames of a word that lie beyond its loud ones


class Sample(NamedTuple):
    """A recording of one word."""

    word: int  # its number in the trainer
    frames: np.ndarray  # [T, F]
    start: int  # the speech is the frames `start` to `end - 1`
    end: int


def group_isolated_words(utterances: Sequence[Utterance]) -> dict[str, list[Utterance]]:
    """Group the recordings of each word that is said alone, under its commonest spelling."""
    found = defaultdict(list)
    for utterance in sorted(utterances, key=lambda u: (u.speaker or "", u.id)):
        if len(said := tokenise(utterance.text or "")) == 1:
            found[fold(said[0])].append((said[0], utterance))
    alone = sum(map(len, found.values()))
    longer = sum(len(tokenise(utterance.text or "")) > 1 for utterance in utterances)
    if longer > alone:
        raise InputError(
            f"discover needs one word to a recording, but {longer} of {len(utterances)} "
            "transcripts have more. For sentences, use train: with no lexicon, it takes "
            "letters as phones"
        )
    if len(found) < 2:
        raise InputError(
            "discover needs recordings of at least two different words, one word to a recording; "
            f"these transcripts have {'only one such word' if found else 'none'}"
        )
    words = {}
    for _, pairs in sorted(found.items()):
        spelling = Counter(word for word, _ in pairs).most_common(1)[0][0]
        words[spelling] = [utterance for _, utterance in pairs]
    return words


def choose_samples(words: dict[str, list[Utterance]]) -> list[Utterance]:
    """Choose as many recordings of each word as the levels need."""
    most = max(_LEARNT_FROM // len(words), _LEAST_EACH)
    return [utterance for own in words.values() for utterance in spread(own, most)]


def find_samples(words: dict[str, int], batch: Batch) -> Iterator[tuple[int, Sample]]:
    """Yield each recording in `batch` that can be one word, after the frame at which it begins."""
    for said, (first, last) in zip(batch.transcripts, batch.spans, strict=True):
        loud = batch.loud[first:last]
        low, high = end_points(loud)
        inside = low + np.flatnonzero(loud[low:high])
        if len(said) == 1 and len(inside):
            start = max(inside[0] - _MARGIN, 0)
            end = min(inside[-1] + 1 + _MARGIN, len(loud))
            if SHORTEST <= end - start <= LONGEST:
                yield first, Sample(words[said[0]], batch.frames[first:last], start, end)


def choose_judges(trainer: Trainer) -> list[Sample]:
    """Choose a bounded number of samples to hold in memory. Repeated words go first."""
    places = defaultdict(list)
    for number in trainer.store.batches:
        for first, sample in find_samples(trainer.words, trainer.store.read(number)):
            places[sample.word].append((number, first))
    if len(places) < 2:
        failed = trainer.store.failures
        seconds = LONGEST * trainer.front_end.frame_shift
        raise InputError(
            f"discover needs usable recordings of at least two different words, not {len(places)}: "
            f"each must be readable, with {SHORTEST} frames to {seconds:g} s of speech"
            + (f". {failed[0].id}: {failed[0].reason}" if failed else "")
        )
    repeated = [word for word in sorted(places) if len(places[word]) > 1]
    if not repeated:
        raise InputError("discover compares recordings of the same word, but no word comes twice")
    room = _JUDGES // _LEAST_JUDGES_EACH
    words = spread(repeated, room)
    words += spread(sorted(places.keys() - set(repeated)), room - len(words))
    wanted = {place for word in words for place in spread(places[word], _JUDGES // len(words))}
    held = []
    for number in trainer.store.batches:
        batch = trainer.store.read(number)
        for first, (word, frames, start, end) in find_samples(trainer.words, batch):
            if (number, first) in wanted:
                held.append(Sample(word, frames[start:end].copy(), 0, end - start))
    return held
