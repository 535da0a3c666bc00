"""What the page of a search for terms shows: each hit, with the words around it and its sound."""

import bisect
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

from segscore.formats.tables import table_rows
from segscore.outputs.hits import TERMS
from segscore.records.results import Span
from segscore.records.serialising import Record
from segscore.report.clips import Stretch, find_clips, make_small_clip
from segscore.report.run_files import RunFolder, scan_results
from segscore.settings.runtime import Reading
from segscore.spotting.accuracy import judge_hits, locate_terms
from segscore.spotting.matching import TermMatcher

SHOWN_HITS = 2000
SHOWN_UNFOUND = 500
_SECONDS_AROUND = 1.0
_WORDS_AROUND = 5


class Hit(NamedTuple):
    """A row of the page."""

    span: Span
    stretch: Stretch  # of its clip
    words: tuple[str, str, str]  # those of the first pass: before the hit, during it and after it
    is_right: bool | None  # None if there is no transcript

    @property
    def clock(self) -> tuple[int, int, float]:
        """Its start in hours, minutes and seconds, as a player shows it."""
        minutes, tenths = divmod(round(10 * self.span.start), 600)
        return *divmod(minutes, 60), tenths / 10


def make_hits_view(run: RunFolder, reading: Reading | None) -> dict[str, Any]:
    """If there are too many hits, the terms take turns, each with its surest first."""
    terms = {row["term"]: row for _, row in table_rows(run.path / TERMS, ("term", "hits"))}
    hits: dict[str, list[Hit]] = defaultdict(list)
    matcher = TermMatcher(terms)

    def add_hits(record: Record) -> None:
        for hit in _read_hits(record, matcher):
            hits[hit.span.symbol].append(hit)

    scan_results(run, add_hits)
    for own in hits.values():
        own.sort(key=lambda hit: -(hit.span.confidence or 0))
    turns = sorted((turn, place) for place, t in enumerate(terms) for turn in range(len(hits[t])))
    counts = {place: turn + 1 for turn, place in turns[:SHOWN_HITS]}
    shown = [
        (terms[t], hits[t][: counts[place]]) for place, t in enumerate(terms) if place in counts
    ]
    stretches = [hit.stretch for _, own in shown for hit in own]
    unfound = [term for term in terms if not hits[term]]
    clips = find_clips(run, stretches, reading, make_small_clip) if reading else {}
    return {
        "terms": shown,
        "term_count": len(terms),
        "hit_count": len(turns),
        "shown_count": len(stretches),
        "unfound": unfound[:SHOWN_UNFOUND],
        "unfound_count": len(unfound),
        "clips": clips,
        "no_clips": list(dict.fromkeys(c for c in clips.values() if isinstance(c, str)))[:3],
    }


def _read_hits(record: Record, matcher: TermMatcher) -> Iterator[Hit]:
    words, hits = ([Span(**span) for span in record.get(tier, ())] for tier in ("words", "hits"))
    verdicts: list[Any] = [None] * len(hits)
    if hits and record["reference"] is not None:
        verdicts = judge_hits(hits, locate_terms(matcher, record["reference"], words))
    middles = [word.start + word.duration / 2 for word in words]
    symbols = [word.symbol for word in words]
    for hit, verdict in zip(hits, verdicts, strict=True):
        end = hit.start + hit.duration
        first, last = bisect.bisect(middles, hit.start), bisect.bisect(middles, end)
        before = " ".join(symbols[max(first - _WORDS_AROUND, 0) : first])
        after = " ".join(symbols[last : last + _WORDS_AROUND])
        edges = max(hit.start - _SECONDS_AROUND, 0), min(end + _SECONDS_AROUND, record["duration"])
        context = before, " ".join(symbols[first:last]), after
        yield Hit(hit, (str(record["id"]), *edges), context, verdict)
