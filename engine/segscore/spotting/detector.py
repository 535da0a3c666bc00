"""Terms against first passes: what was written as a term, and what sounds more like one."""

from collections import defaultdict
from collections.abc import Container, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from segscore.features.blocks import rounds
from segscore.kernels.machine import Machine
from segscore.models.acoustic import AcousticModel
from segscore.records.results import Span
from segscore.spotting.calibration import (
    Calibration,
    Evidence,
    compute_log_odds,
    estimate_chances,
)
from segscore.spotting.candidates import CandidateFinder, Candidates
from segscore.spotting.first_pass import Heard
from segscore.spotting.matching import TermMatcher
from segscore.spotting.queries import Queries
from segscore.spotting.terms import split_words
from segscore.spotting.verifying import Trial, Verifier

LEAST_VERIFIED = 0.03  # the chance, before its gain is known, that makes a run worth verifying
_COMPARED_TOGETHER = 1000  # words; so many repay the cost of a call
_SHORTEST = 4  # symbols; a written term of fewer counts as so long, since they may be whole words


class Proposals(NamedTuple):
    """Runs of one utterance's words that may be terms."""

    runs: Candidates
    evidence: Evidence

    def take(self, chosen: np.ndarray) -> "Proposals":
        return Proposals(self.runs.take(chosen), self.evidence.take(chosen))


class Detector:
    """A term's hits do not depend on which other terms are searched for."""

    def __init__(
        self,
        model: AcousticModel,
        queries: Queries,
        vocabulary: Container[str],
        machine: Machine,
        adapted: bool = False,
    ) -> None:
        """`vocabulary` has the first pass's words, folded."""
        self._terms = list(queries.wordings)
        self._numbers = {term: number for number, term in enumerate(self._terms)}
        self._wordings = list(queries.wordings.values())
        strings = list(map(queries.list_strings, self._terms))
        self._finder = CandidateFinder(model, strings, machine.runtime)
        self._matcher = TermMatcher(self._terms)
        self._verifier = Verifier(model, queries.lexicon, machine, adapted)
        self._known = np.array([all(w in vocabulary for w in split_words(t)) for t in self._terms])
        self._lengths = np.array([len(self._finder.spell(s[0])) if s else 0 for s in strings])
        self._lm_weight = model.decoding.lm_weight
        # A CTC network's scores are log probabilities already.
        self._acoustic_scale = 1.0 if model.tokens else 1 / self._lm_weight

    def detect(
        self, heard: Sequence[Heard], calibration: Calibration, threshold: float
    ) -> list[tuple[Span, ...]]:
        """Return each utterance's hits that are at least so confident, in order of time."""
        written = list(map(self.find_written, heard))
        near = []
        for found, own in zip(self.find_near(heard), written, strict=True):
            chances = estimate_chances(calibration.unverified, found.evidence)
            near.append(drop_overlaps(found, chances, LEAST_VERIFIED, own.runs))
        hits = []
        for each, own, others in zip(heard, written, self.verify(heard, near), strict=True):
            spans = self.make_hits(each, own, calibration.written)
            spans += self.make_hits(each, others, calibration.verified)
            sure = (span for span in spans if (span.confidence or 0) >= threshold)
            hits.append(tuple(sorted(sure, key=lambda span: (span.start, span.symbol))))
        return hits

    def find_written(self, heard: Heard) -> Proposals:
        """Propose the runs of words that are terms to the letter."""
        found = self._matcher.find([word.symbol for word in heard.result.words])
        rows = [(self._numbers[term], first, end) for term, first, end in found]
        terms, firsts, ends = np.array(rows, np.int64).reshape(-1, 3).T
        lengths = self._lengths[terms].clip(_SHORTEST)
        return self._weigh(heard, Candidates(terms, firsts, ends, np.zeros(len(terms)), lengths))

    def find_near(self, heard: Sequence[Heard]) -> Iterator[Proposals]:
        """Propose each utterance's runs of words that sound nearly like terms. Many overlap."""
        for some in rounds(heard, _COMPARED_TOGETHER, lambda each: len(each.phones)):
            said = [[[phone[0] for phone in word] for word in each.phones] for each in some]
            yield from map(self._weigh, some, self._finder.find(said))

    def verify(self, heard: Sequence[Heard], near: Sequence[Proposals]) -> list[Proposals]:
        """Return the proposals of each utterance with their gains."""
        trials = [
            Trial(each, first, end, self._wordings[term])
            for each, (runs, _) in zip(heard, near, strict=True)
            for term, first, end in zip(*(column.tolist() for column in runs[:3]), strict=True)
        ]
        gains = self._acoustic_scale * self._verifier.measure_gains(trials)
        parts = np.split(gains, np.cumsum([len(runs.terms) for runs, _ in near]))
        rows = zip(near, parts, strict=False)
        return [Proposals(runs, evidence._replace(gain=own)) for (runs, evidence), own in rows]

    def make_hits(self, heard: Heard, found: Proposals, weights: dict[str, float]) -> list[Span]:
        """Give each proposal the times of its words, and its confidence by these weights."""
        words, hits = heard.result.words, []
        chances = estimate_chances(weights, found.evidence).round(3)
        columns = (*found.runs[:3], found.evidence.gain, chances)
        for term, first, end, gain, chance in zip(*(c.tolist() for c in columns), strict=True):
            start, last = words[first].start, words[end - 1]
            duration = last.start + last.duration - start
            hits.append(Span(self._terms[term], start, duration, gain, chance))
        return hits

    def _weigh(self, heard: Heard, runs: Candidates) -> Proposals:
        confidences = np.array([word.confidence or 0.0 for word in heard.result.words])
        odds = np.append(compute_log_odds(confidences), 0.0)
        edges = np.stack([runs.firsts, runs.ends], 1).ravel()
        sureness = np.minimum.reduceat(odds, edges)[::2]
        costs = np.cumsum([0.0, *heard.costs]) / self._lm_weight
        rarity = costs[runs.ends] - costs[runs.firsts]
        known, gains = self._known[runs.terms], np.zeros(len(rarity))
        return Proposals(
            runs, Evidence(np.log(runs.lengths), runs.edits, sureness, rarity, known, gains)
        )


def drop_overlaps(
    found: Proposals, chances: np.ndarray, least: float, taken: Candidates
) -> Proposals:
    """Keep the proposals that have the `least` chance, and overlap no better one of their term.

    The runs that are `taken` already count as better than any.
    """
    words: dict[int, set[int]] = defaultdict(set)
    for term, first, end in zip(*(column.tolist() for column in taken[:3]), strict=True):
        words[term].update(range(first, end))
    likely = np.flatnonzero(chances >= least)
    likely = likely[np.argsort(-chances[likely], kind="stable")]
    kept = []
    columns = (likely, *found.runs.take(likely)[:3])
    for place, term, first, end in zip(*(column.tolist() for column in columns), strict=True):
        if words[term].isdisjoint(range(first, end)):
            words[term].update(range(first, end))
            kept.append(place)
    return found.take(np.array(kept, np.int64))
