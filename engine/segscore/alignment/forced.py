"""Forced alignment of recordings of any length, with transcripts that may be wrong."""

import copy
import dataclasses
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from segscore.alignment.anchors import find_anchors
from segscore.alignment.boundaries import Refiner
from segscore.alignment.parts import Gap, Part
from segscore.alignment.recording import Graphs, Recording, skip_word
from segscore.alignment.repairs import repair_gap
from segscore.alignment.revision import revise
from segscore.alignment.searches import Searching, run_together
from segscore.decoding.parses import Parse, Said, Stretch, segment_table
from segscore.decoding.spans import to_result
from segscore.decoding.speakers import FeatureBatch, FeatureReader
from segscore.decoding.viterbi import Viterbi
from segscore.features.frames import Features
from segscore.features.vad import DECIBEL
from segscore.features.voices import level_voices
from segscore.formats.collector import pause_collector
from segscore.kernels.machine import Machine
from segscore.lexicons.lexicon import Lexicon
from segscore.models.acoustic import AcousticModel
from segscore.records.results import NOT_SPOKEN, POOR_FIT, Flag, Result
from segscore.records.utterances import Failure, Utterance
from segscore.settings.search import Aligning

_MOST_ACTIVE = 400  # states; only a search that has lost its place comes near it
_LEAST_EXTRA = 0.15  # seconds of loud frames in the filler that are sound with no words
_LEAST_NOISE = 1.0  # and of loud frames in silence
_NOISE_LEVEL = -6 * DECIBEL  # against the words beside it


class Placement(NamedTuple):
    """A recording's words in frames, and what is amiss."""

    parse: Parse
    flags: list[Flag]
    score: float
    fit: float  # of the words that are not flagged
    trusted: np.ndarray  # [n, 3] the segments that a model may learn from


class VoiceReader(FeatureReader):
    """Frames for alignment, in which each voice of a recording has its own CMVN."""

    def batches(self, blocks: Iterable[list[Utterance]]) -> Iterator[FeatureBatch]:
        for batch in super().batches(blocks):
            yield FeatureBatch(
                batch.by_block(self._machine.map(self._level_voices, batch.features))
            )

    def _level_voices(self, item: Features) -> Features:
        return level_voices(item, self._prior, self._model.front_end) if self._projection else item


class ForcedAligner:
    """Finds the words of each utterance's transcript in its features."""

    def __init__(
        self,
        model: AcousticModel,
        lexicon: Lexicon,
        settings: Aligning,
        machine: Machine,
    ) -> None:
        self._model = model
        self._graphs = Graphs(model, lexicon, settings)
        self._refiner = Refiner(model, machine)
        self._first = self._final = Viterbi(model, machine, settings, max_active=_MOST_ACTIVE)
        if settings.adapt:
            self._final = Viterbi(model, machine, settings, adapted=True, max_active=_MOST_ACTIVE)

    def with_lexicon(self, lexicon: Lexicon) -> "ForcedAligner":
        """Return an aligner of other words. It shares the scorers, and may run beside this one."""
        other = copy.copy(self)
        other._graphs = self._graphs.with_lexicon(lexicon)
        return other

    def align(self, items: list[Features]) -> list[Result | Failure]:
        """The result of each utterance. With `adapt`, these are the features after fMLLR."""
        return self.make_results(items, self.place_finally(items))

    def place_finally(self, items: list[Features]) -> list[Placement]:
        """Find the words as `align` does, but in the model's own phones and in whole frames."""
        with self._final.machine.exact(), pause_collector():
            return self._place(self._final, items, revised=True)

    def make_results(
        self, items: list[Features], placements: Sequence[Placement]
    ) -> list[Result | Failure]:
        """Give the words of `place_finally` their final times, and the user's own phones."""
        with self._final.machine.exact(), pause_collector():
            parses = self._refiner.refine(items, [each.parse for each in placements])
            return list(map(self._make_result, items, parses, placements))

    def place(self, items: list[Features]) -> list[Placement]:
        """Find the words that the model itself is sure of, without adaptation and in frames."""
        with self._first.machine.exact():
            return self._place(self._first, items, revised=False)

    def find_segments(self, items: list[Features]) -> list[np.ndarray]:
        """The first pass of `adapt`: the segments [n, 3] of each utterance that can be trusted."""
        return [placement.trusted for placement in self.place(items)]

    def _place(self, viterbi: Viterbi, items: list[Features], revised: bool) -> list[Placement]:
        return run_together(
            viterbi, [_place_words(Recording(item, self._graphs), revised) for item in items]
        )

    def _make_result(self, item: Features, parse: Parse, placement: Placement) -> Result | Failure:
        flags, score = placement.flags, placement.score
        words = [said.word.symbol for said in parse.words]
        if item.utterance.text is None:
            return Failure(item.utterance.id, "it has no transcript")
        spoken = [bool(said.phones) for said in parse.words]
        strict = self._graphs.settings.strict
        if not all(spoken) and (strict or (len(words) > len(item) and not any(spoken))):
            cause = f"{item.duration:.2f} s is too short for its {len(words)} words"
            return Failure(item.utterance.id, cause)
        finished = self._graphs.reader.finish_words(parse.words, len(item))
        return to_result(
            self._model,
            item,
            dataclasses.replace(parse, words=finished),
            score,
            unknown_words=tuple(word for word in words if word not in self._graphs.lexicon.entries),
            skipped_words=tuple(words[place] for place, reason in flags if reason == NOT_SPOKEN),
            flags=tuple(flags),
            mismatch=bool(flags or parse.extra),
        )


def _place_words(recording: Recording, revised: bool) -> Searching[Placement]:
    if recording.item.utterance.text is None:
        return Placement(Parse(), [], 0.0, 0.0, segment_table(None))
    pieces = yield from find_anchors(recording)
    anchors = [piece for piece in pieces if isinstance(piece, Part)]
    if recording.hints:
        recording.hints.correct(anchors)
    parts: list[Part] = []
    for piece in pieces:
        parts += (yield from repair_gap(recording, piece)) if isinstance(piece, Gap) else [piece]

    whole = Part.join([Part.empty(0, 0, 0), *parts])
    forced: set[int] = set()
    if revised:
        whole, forced = yield from revise(recording, whole)

    words: list[Said] = []
    for said in whole.words:
        at = words[-1].word.end if words else 0
        words.append(said if said.phones else skip_word(said.word.symbol, at))
    poor = forced.union(recording.judge.find_poor_fits(words))
    reasons = dict.fromkeys(range(len(words)) if recording.item.steady else poor, POOR_FIT)
    reasons |= {place: NOT_SPOKEN for place, said in enumerate(words) if not said.phones}
    extra = list(_find_unmatched(recording, words, whole.extra))
    trusted = [part.segments for part in (anchors if reasons or extra else parts)]
    return Placement(
        Parse(words, extra=extra),
        list(itertools.starmap(Flag, sorted(reasons.items()))),
        float(whole.scores.sum()),
        sum(recording.judge.gain(said) for i, said in enumerate(words) if i not in reasons),
        np.concatenate([segment_table(None), *trusted]),
    )


def _find_unmatched(
    recording: Recording, words: Sequence[Said], filler: Sequence[Stretch]
) -> Iterator[Stretch]:
    """The sound between each two words: what the filler took, or silence as loud as they are."""
    item, shift = recording.item, recording.shift
    spoken = [said.word for said in words if said.phones]
    starts, ends = [0, *(w.end for w in spoken)], [*(w.start for w in spoken), len(item)]
    taken = np.searchsorted([each.start for each in filler], [starts, ends]).T.tolist()
    for place, (start, end, (first, last)) in enumerate(zip(starts, ends, taken, strict=True)):
        found = []
        if first < last:
            a, b = filler[first].start, filler[last - 1].end
            found += [a, b] if item.loud[a:b].sum() * shift >= _LEAST_EXTRA else []
        if (end - start) * shift >= _LEAST_NOISE and spoken and item.energy[start:end].any():
            near = [item.energy[w.start : w.end] for w in spoken[max(place - 5, 0) : place + 5]]
            level = np.median(np.concatenate(near)) + _NOISE_LEVEL
            loud = start + np.flatnonzero(item.energy[start:end] > level)
            found += [int(loud[0]), int(loud[-1]) + 1] if len(loud) * shift >= _LEAST_NOISE else []
        if found:
            yield Stretch("", min(found), max(found))
