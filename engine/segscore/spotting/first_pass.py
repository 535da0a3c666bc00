"""The first pass: all that can be learnt from an utterance before any term is known."""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from segscore.decoding.decoder import Decoder, Found
from segscore.features.blocks import spread
from segscore.features.frames import Features, all_frames, on_host
from segscore.g2p.pronouncer import Entries
from segscore.graphs.words import WordArc, WordGraph
from segscore.lexicons.lexicon import Lexicon, Pronunciation
from segscore.records.results import Result
from segscore.records.serialising import to_record, to_result
from segscore.records.utterances import Failure
from segscore.vocabulary.base import DecodingGraph

FRAGMENT_BEAM = 0.7  # of the model's own, which must leave room for a language model's costs
_SAMPLED_WORDS = 5000
_LONGEST_FRAGMENT = 3  # phones
_FRAGMENTS = 500
_FRAGMENT_WEIGHT = 0.5  # of a fragment's log frequency
_LARGEST_HALF = float(np.finfo(np.float16).max)

Phone = tuple[str, int, int]  # a phone or a token, its first frame, and one past its last


class Heard(NamedTuple):
    """One utterance's scores, and the best path through them."""

    result: Result  # with words, and without phones
    phones: Sequence[Sequence[Phone]]  # of each word
    costs: Sequence[float]  # what the language model and the insertion penalty took for each word
    frames: np.ndarray  # [T, F] float16: what the model scores, or a CTC network's own scores


class Listener(Decoder):
    """A decoder that hands over its frames along with its words."""

    def listen(self, items: list[Features]) -> list[Heard | Failure]:
        rows = zip(items, self.search(items), on_host(all_frames(items)), strict=True)
        return [self._describe(item, found, frames.numpy()) for item, found, frames in rows]

    def _describe(self, item: Features, found: Found | None, frames: np.ndarray) -> Heard | Failure:
        result = self.make_result(item, found)
        if isinstance(result, Failure):
            return result
        halves = frames.clip(-_LARGEST_HALF, _LARGEST_HALF).astype(np.float16)
        # Rounded as it will be kept, so that a second search gives what the first did.
        result = to_result(to_record(replace(result, phones=(), units=()), None))
        if not (found and result.words):
            return Heard(result, [], [], halves[:0])
        words = self._parse(found, self._graph).words
        phones = [[phone[:3] for phone in word.phones] for word in words]
        return Heard(
            result, phones, self._share_costs(found, [word[0][1] for word in phones]), halves
        )

    def _share_costs(self, found: Found, starts: list[int]) -> list[float]:
        """Divide the weights of a path's arcs among the words that start at these frames."""
        path = self._final.path(found.traced.steps, self._graph)
        weights = np.diff(found.traced.steps.scores[::-1], prepend=0) - path.scores
        timed = path.durations > 0
        # An arc that takes no time closes the word before it, and so goes with the last segment.
        latest = np.maximum.accumulate(np.where(timed, path.starts, 0))
        owners = (np.searchsorted(starts, latest, "right") - 1).clip(0)
        return (-np.bincount(owners, weights, len(starts))).tolist()


def build_fragment_loop(lexicon: Lexicon, phones: Sequence[str]) -> DecodingGraph:
    """Build the graph of any speech, for a model of phones that has no language model.

    Its words are every phone, and the strings of phones that are commonest in `lexicon`. They
    are named like noises, so that none is taken for a term.
    """
    counts = Counter((phone,) for phone in phones)
    for variants in spread(list(lexicon.entries.values()), _SAMPLED_WORDS):
        said = variants[0].phones
        spans = itertools.combinations(range(len(said) + 1), 2)
        counts.update(said[a:b] for a, b in spans if b - a <= _LONGEST_FRAGMENT)
    chosen = dict(counts.most_common(_FRAGMENTS)) | {(p,): counts[p,] for p in phones}
    total = sum(chosen.values())
    entries: Entries = {f"<{'+'.join(said)}>": (Pronunciation(said),) for said in chosen}
    weights = (_FRAGMENT_WEIGHT * math.log(count / total) for count in chosen.values())
    arcs = [WordArc(0, 0, name, weight) for name, weight in zip(entries, weights, strict=True)]
    return DecodingGraph(WordGraph(1, arcs, {0: 0.0}), Lexicon(entries), 0)
