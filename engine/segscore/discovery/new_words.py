"""New words, spelt in a model's learnt phonemes from as little as one recording each."""

import dataclasses
import itertools
import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from segscore.decoding.decoder import Decoder
from segscore.decoding.speakers import FeatureReader
from segscore.decoding.word_scores import WordScorer
from segscore.discovery.networks import FAMILY
from segscore.errors import InputError, examples
from segscore.features.blocks import speaker_blocks, spread
from segscore.features.frames import Features
from segscore.graphs.words import WordArc, WordGraph
from segscore.kernels.machine import Machine
from segscore.lexicons.lexicon import Lexicon, Pronunciation, fold
from segscore.models.model import Model
from segscore.records.utterances import Failure, Utterance
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.search import Decoding
from segscore.text.transcripts import tokenise
from segscore.training.recipe import Trained

Spelling = tuple[str, ...]

_MOST_PHONEMES = 100  # the loop has an arc for every three phonemes in a row
_MOST_RECORDINGS = 8  # of one word
# Old words have units that were fitted to them, so a new one needs several spellings to compete.
_SPELLINGS = 10
_PHONEME_COST = 20.0
_PAUSE_COST = 1e3  # every path pays it at its end, and none will pay it again within the word
_LONGEST = 10.0  # seconds

_log = logging.getLogger(__name__)


def spell_new_words(
    model: Model,
    utterances: Sequence[Utterance],
    runtime: Runtime,
    reading: Reading,
    cache: Path | None = None,
) -> Trained:
    """Add to `model` the words that it lacks. Its units and its own words stay as they are."""
    machine = Machine(runtime)
    speller = PhonemeRecognizer(model, machine)
    words, failures = _find_new_words(utterances, model.lexicon)
    recordings: dict[str, list[Features]] = defaultdict(list)
    reader = FeatureReader(model, machine, reading, cache)
    for batch in reader.batches(speaker_blocks(utterances)):  # all count toward a speaker's CMVN
        for item in (item for block in batch.blocks for item in block):
            name = item.id if isinstance(item, Failure) else item.utterance.id
            if name not in words:
                continue
            if isinstance(item, Failure):
                failures.append(item)
            elif item.duration > _LONGEST:
                failures.append(Failure(name, f"one word should take under {_LONGEST:g} s"))
            elif item.steady:
                failures.append(Failure(name, "its level is too steady for speech"))
            else:
                recordings[words[name]].append(item)

    ranked = {word: speller.rank_spellings(own) for word, own in sorted(recordings.items())}
    entries = model.lexicon.entries | _deal_spellings(ranked, model.lexicon)
    for word in ranked.keys() - entries.keys():
        cause = "no spelling of its own fits it"
        failures += [Failure(item.utterance.id, cause) for item in recordings[word]]
    added = len(entries) - len(model.lexicon.entries)
    if not added:
        raise InputError(f"no new word could be spelt. {': '.join(min(failures))}")
    metrics = {"new_words": added, "unknown_words": len(set(words.values()) - entries.keys())}
    used = itertools.chain.from_iterable(recordings.values())
    damaged = [Failure(item.utterance.id, item.damage) for item in used if item.damage]
    model = dataclasses.replace(model, lexicon=Lexicon(entries))
    return Trained(model, sorted(failures), metrics, damaged)


class PhonemeRecognizer:
    """Hears a word as a free string of phonemes, each as the phone that its neighbours choose."""

    def __init__(self, model: Model, machine: Machine) -> None:
        if model.family != FAMILY:
            raise InputError(f"model= must be one that discover made, not family={model.family}")
        phonemes = model.phones
        if len(phonemes) > _MOST_PHONEMES:
            cause = f"at most {_MOST_PHONEMES} phonemes, and this one has {len(phonemes)}"
            raise InputError(f"new words need a model of {cause}")
        self._model = model
        self._machine = machine
        # Each phoneme is a word here, so context must cross words.
        context = dataclasses.replace(model.context, across_words=True, pause_cost=_PAUSE_COST)
        arcs = [WordArc(state, 1, phoneme) for state in (0, 1) for phoneme in phonemes]
        self._decoder = Decoder(
            dataclasses.replace(model, context=context),
            _make_lexicon([(phoneme,) for phoneme in phonemes]),
            WordGraph(2, arcs, {1: 0.0}),
            Decoding(
                insertion_penalty=_PHONEME_COST, exact=True, nbest=_SPELLINGS, confidence=False
            ),
            machine,
        )

    def rank_spellings(self, recordings: list[Features]) -> list[Spelling]:
        """Rank the spellings heard in any of the recordings, by how well they fit them all."""
        results = (r for r in self._decoder.decode(recordings) if not isinstance(r, Failure))
        heard = sorted({each.words for result in results for each in result.nbest})
        if not heard:
            return []
        scores = np.array(
            WordScorer(self._model, _make_lexicon(heard), self._machine).scores(recordings)
        )
        scores -= _PHONEME_COST * np.array([len(spelling) for spelling in heard])
        fits = np.isfinite(scores)
        return [heard[i] for i in np.lexsort((-np.where(fits, scores, 0).sum(0), -fits.sum(0)))]


def _deal_spellings(
    ranked: dict[str, list[Spelling]], old: Lexicon
) -> dict[str, tuple[Pronunciation, ...]]:
    """Let the words take turns at their best spelling that no word has yet."""
    taken = {way.phones for ways in old.entries.values() for way in ways}
    entries: dict[str, tuple[Pronunciation, ...]] = {}
    for _, (word, own) in itertools.product(range(_SPELLINGS), ranked.items()):
        if spelling := next((each for each in own if each not in taken), None):
            entries[word] = (*entries.get(word, ()), Pronunciation(spelling))
            taken.add(spelling)
    return entries


def _make_lexicon(spellings: Sequence[Spelling]) -> Lexicon:
    return Lexicon({" ".join(spelling): (Pronunciation(spelling),) for spelling in spellings})


def _find_new_words(
    utterances: Sequence[Utterance], known: Lexicon
) -> tuple[dict[str, str], list[Failure]]:
    """Find the new word of each recording to be heard, by id, and those that are not one word."""
    found = defaultdict(list)
    failures = []
    old = set()
    for utterance in utterances:
        if len(said := tokenise(utterance.text or "")) != 1:
            cause = f"its transcript has {len(said)} words, and a new word must be said alone"
            failures.append(Failure(utterance.id, cause))
        elif spelling := known.find(said[0]):
            old.add(spelling)
        else:
            found[fold(said[0])].append((utterance.id, said[0]))
    if not found:
        raise InputError("no recording is of one word that the model lacks")
    if old:
        _log.info("%d words keep the spelling that they have: %s", len(old), examples(sorted(old)))
    words: dict[str, str] = {}
    for pairs in found.values():
        word = Counter(word for _, word in pairs).most_common(1)[0][0]
        words |= {name: word for name, _ in spread(pairs, _MOST_RECORDINGS)}
    return words, failures
