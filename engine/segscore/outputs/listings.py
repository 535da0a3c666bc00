"""The tables that every job writes alike, and what its metrics and its summary say of them."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

from segscore.errors import format_count
from segscore.formats.tables import escape_cell
from segscore.g2p.pronouncer import Entries
from segscore.models.acoustic import Missing
from segscore.records.utterances import Failure
from segscore.runtime.runs import Metrics

FAILED = "failed.tsv"
DAMAGED = "damaged.tsv"
UNUSABLE = "unusable_words.tsv"
GUESSES = "guesses.txt"
LISTINGS = (FAILED, DAMAGED, UNUSABLE, GUESSES)


def create_text(path: Path) -> TextIO:
    """Open a new file for UTF-8 and LF. A file name that is not Unicode may have become an id."""
    return open(path, "w", encoding="utf-8", errors="backslashreplace", newline="")


def write_tsv(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    with create_text(path) as file:
        for row in itertools.chain([header], rows):
            file.write("\t".join(map(escape_cell, row)) + "\n")


def write_failures(folder: Path, failed: Sequence[Failure], damaged: Sequence[Failure]) -> Metrics:
    """List the utterances that were left out, and those of which only a part could be read."""
    rows = [(name, " ".join(reason.split())) for name, reason in failed]
    write_tsv(folder / FAILED, ("id", "reason"), rows)
    metrics: Metrics = {"failed": len(rows), "damaged": len(damaged)}
    if rows:
        metrics["first_failure"] = ": ".join(rows[0])
    if damaged:
        write_tsv(folder / DAMAGED, ("id", "reason"), damaged)
        metrics["status"] = 3
    return metrics


def write_unusable(folder: Path, missing: Missing) -> Metrics:
    """List the words whose units the model lacks, if there are any."""
    if missing:
        rows = ((word, " ".join(units)) for word, units in missing.items())
        write_tsv(folder / UNUSABLE, ("word", "missing_units"), rows)
    return {"unusable_words": len(missing)}


def write_guesses(folder: Path, guesses: Entries) -> Metrics:
    """Write the guessed pronunciations as a lexicon, if there are any."""
    if guesses:
        with create_text(folder / GUESSES) as file:
            for word, variants in sorted(guesses.items()):
                file.writelines(f"{word}\t{' '.join(each.phones)}\n" for each in variants)
    return {"guessed_words": len(guesses)}


def describe_listings(metrics: Mapping[str, Any]) -> list[str]:
    """Return the lines of a job's summary that point to these tables."""
    lines = []
    if count := metrics.get("guessed_words"):
        advice = "To correct one, copy its line to a file and give that as extra_lexicon"
        lines.append(f"guessed how to say {format_count(count, 'word')}: {GUESSES}. {advice}")
    if count := metrics.get("unusable_words"):
        words = format_count(count, "word")
        lines.append(f"{words} left out, with units that the model lacks: {UNUSABLE}")
    if count := metrics.get("damaged"):
        lines.append(f"only part of {format_count(count, 'utterance')} could be read: {DAMAGED}")
    if count := metrics.get("failed"):
        failed = f"{count} of {metrics['utterances']} utterances failed"
        lines.append(f"{failed}: {FAILED}. The first, {metrics['first_failure']}")
    return lines
