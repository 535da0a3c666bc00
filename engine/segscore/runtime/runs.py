"""What a job gives back to Python: its folder, its metrics, and readers of its files."""

import json
import shutil
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from segscore.formats.tables import unescape_cell
from segscore.records.results import Result
from segscore.records.serialising import to_result

Metrics = dict[str, Any]


@dataclass(frozen=True)
class Run:
    """A finished job. If no `out` was given, the folder lasts only as long as this object."""

    out: Path
    metrics: Metrics
    temporary: bool = False

    def __post_init__(self) -> None:
        if self.temporary:
            weakref.finalize(self, shutil.rmtree, self.out, ignore_errors=True)

    @property
    def status(self) -> int:
        """The command's exit status."""
        return int(self.metrics.get("status", 3 if self.metrics.get("failed") else 0))

    def results(self) -> Iterator[Result]:
        """Yield each decoded or aligned utterance in the order of ids, reading as it goes."""
        with open(self.out / "results.jsonl", encoding="utf-8") as lines:
            for line in lines:
                yield to_result(json.loads(line))

    def failures(self) -> dict[str, str]:
        """Return the reason for each utterance that was left out, by id."""
        lines = (self.out / "failed.tsv").read_text("utf-8").splitlines()[1:]
        rows = (line.split("\t") for line in lines)
        return {unescape_cell(name): unescape_cell(reason) for name, reason in rows}
