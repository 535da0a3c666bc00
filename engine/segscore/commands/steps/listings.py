"""The tables that every job writes alike."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TextIO

from segscore.formats.tables import safe_cell
from segscore.records.utterances import Failure

FAILED, UNUSABLE = "failed.tsv", "unusable_words.tsv"


def create(path: Path) -> TextIO:
    """UTF-8 and LF everywhere. A file name that is not Unicode may have become an id."""
    return open(path, "w", encoding="utf-8", errors="backslashreplace", newline="")


def write_tsv(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    with create(path) as file:
        for row in itertools.chain([header], rows):
            file.write("\t".join(map(safe_cell, row)) + "\n")


def write_failures(folder: Path, failures: Sequence[Failure]) -> dict[str, Any]:
    """Write `failed.tsv`, and return what `metrics.json` says of it."""
    rows = [(failure.id, " ".join(failure.reason.split())) for failure in failures]
    write_tsv(folder / FAILED, ("id", "reason"), rows)
    return {"failed": len(rows)} | ({"first_failure": ": ".join(rows[0])} if rows else {})


def write_unusable(folder: Path, missing: Mapping[str, Sequence[str]]) -> None:
    """The words whose units the model lacks, if there are any."""
    if missing:
        rows = ((word, " ".join(units)) for word, units in missing.items())
        write_tsv(folder / UNUSABLE, ("word", "missing_units"), rows)


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def failure_lines(metrics: Mapping[str, Any]) -> list[str]:
    """What a job's summary says about these tables."""
    lines = []
    if metrics.get("unusable_words"):
        words = counted(metrics["unusable_words"], "word")
        lines.append(f"{words} left out, with units that the model lacks: {UNUSABLE}")
    if metrics.get("failed"):
        count = f"{metrics['failed']} of {metrics['utterances']} utterances failed"
        lines.append(f"{count}: {FAILED}. The first, {metrics['first_failure']}")
    return lines
