"""The tables of a search for terms: every hit, and a row for each term."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from segscore.outputs.listings import write_tsv
from segscore.records.results import Span
from segscore.records.serialising import Record
from segscore.records.utterances import Utterance
from segscore.runtime.runs import Metrics
from segscore.spotting.accuracy import SpottingAccuracy

HITS = "hits.tsv"
TERMS = "terms.tsv"


def write_hits(
    folder: Path, terms: Sequence[str], records: Iterable[tuple[Utterance, Record]]
) -> Metrics:
    """Write both tables in the order of `terms`, and score the hits against any transcripts.

    The terms of an utterance that failed count as missed.
    """
    accuracy = SpottingAccuracy(terms)
    rows: dict[str, list[tuple[str, ...]]] = {term: [] for term in terms}
    for utterance, record in records:
        words, hits = ([Span(**x) for x in record.get(tier, ())] for tier in ("words", "hits"))
        for term, start, duration, _, confidence in hits:
            times = f"{start:.2f}", f"{start + duration:.2f}"
            rows[term].append((term, utterance.id, *times, f"{confidence:.3f}"))
        if record["reference"] is not None:
            accuracy.add(record["reference"], record.get("duration", 0.0), words, hits)

    header = ("term", "id", "start", "end", "confidence")
    write_tsv(folder / HITS, header, (row for own in rows.values() for row in own))
    counts = {"hits": {term: len(own) for term, own in rows.items()}, **accuracy.count_by_term()}
    columns = counts.values()
    write_tsv(folder / TERMS, ("term", *counts), ([t, *(c[t] for c in columns)] for t in terms))
    return {
        "terms": len(terms),
        "terms_found": sum(map(bool, rows.values())),
        "hits": sum(map(len, rows.values())),
        **accuracy.compute_metrics(),
    }
