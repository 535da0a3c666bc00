"""Hits against transcripts: precision, recall and NIST's term-weighted value."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from rapidfuzz.distance import Levenshtein

from segscore.records.results import Span
from segscore.records.utterances import Seconds
from segscore.spotting.matching import TermMatcher, split_each

_FALSE_ALARM_WEIGHT = 999.9  # NIST's β
_SLACK = 0.5  # seconds by which the middle of a hit may miss, as in NIST's scoring


class Occurrence(NamedTuple):
    """A term of a transcript, and the times between which it must have been said."""

    term: str
    earliest: Seconds
    latest: Seconds


def locate_terms(matcher: TermMatcher, reference: str, heard: Sequence[Span]) -> list[Occurrence]:
    """Find a transcript's terms. Each lies between the nearest words that were `heard` rightly."""
    said = split_each(reference.split())[0]
    parts, owners = split_each([word.symbol for word in heard])
    earliest, latest = [0.0] * len(said), [math.inf] * len(said)
    for edit in Levenshtein.opcodes(said, parts):
        for at in range(edit.src_start, edit.src_end):
            if edit.tag == "equal":
                word = heard[owners[edit.dest_start + at - edit.src_start]]
                earliest[at], latest[at] = word.start, word.start + word.duration
    for at in range(1, len(said)):
        earliest[at] = max(earliest[at], earliest[at - 1])
        latest[-1 - at] = min(latest[-1 - at], latest[-at])
    return [Occurrence(term, earliest[a], latest[b - 1]) for term, a, b in matcher.find(said)]


def judge_hits(hits: Sequence[Span], occurrences: Iterable[Occurrence]) -> list[bool]:
    """Tell whether each hit is right. An occurrence goes to the surest hit that may be it."""
    unfound = defaultdict(list)
    for each in occurrences:
        unfound[each.term].append(each)
    right = [False] * len(hits)
    for place, hit in sorted(enumerate(hits), key=lambda pair: -(pair[1].confidence or 0)):
        middle = hit.start + hit.duration / 2
        for each in unfound[hit.symbol]:
            if each.earliest - _SLACK <= middle <= each.latest + _SLACK:
                unfound[hit.symbol].remove(each)
                right[place] = True
                break
    return right


class SpottingAccuracy:
    """Running totals for each term, over the utterances that have a transcript."""

    def __init__(self, terms: Iterable[str]) -> None:
        self._matcher = TermMatcher(terms)
        self.said: Counter[str] = Counter()
        self.right: Counter[str] = Counter()
        self.wrong: Counter[str] = Counter()
        self.utterances = 0
        self.seconds = 0.0

    def add(
        self, reference: str, duration: Seconds, heard: Sequence[Span], hits: Sequence[Span]
    ) -> None:
        """Count one utterance. The words that were `heard` tell where its terms are."""
        occurrences = locate_terms(self._matcher, reference, heard)
        verdicts = judge_hits(hits, occurrences)
        self.said.update(each.term for each in occurrences)
        for hit, is_right in zip(hits, verdicts, strict=True):
            (self.right if is_right else self.wrong)[hit.symbol] += 1
        self.utterances += 1
        self.seconds += duration

    def count_by_term(self) -> dict[str, Counter[str]]:
        """Return the counts of each term, by their names; nothing if there was no transcript."""
        misses = self.said - self.right
        counts = {"occurrences": self.said, "misses": misses, "false_alarms": self.wrong}
        return counts if self.utterances else {}

    def compute_metrics(self) -> dict[str, float | int | None]:
        """Return the totals as `metrics.json` holds them; nothing if there was no transcript.

        The term-weighted value is the mean, over the terms that are said, of

            right / said - β · wrong / (seconds - said)
        """
        if not self.utterances:
            return {}
        said, right, wrong = self.said.total(), self.right.total(), self.wrong.total()
        values = [
            self.right[term] / count
            - _FALSE_ALARM_WEIGHT * self.wrong[term] / max(self.seconds - count, 1)
            for term, count in self.said.items()
        ]
        return {
            "precision": right / (right + wrong) if right + wrong else None,
            "recall": right / said if said else None,
            "f1": 2 * right / (said + right + wrong) if said + wrong else None,
            "twv": math.fsum(values) / len(values) if values else None,
            **{name: counts.total() for name, counts in self.count_by_term().items()},
        }
