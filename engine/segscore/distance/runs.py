"""Opening the folder of a finished `distance` run."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from segscore.distance import storage
from segscore.distance.matrix_files import map_matrix
from segscore.distance.storage import MATRIX, MEASURE, NEIGHBOURS, WORDS
from segscore.errors import InputError
from segscore.formats.text import StrPath
from segscore.runtime.claims import METRICS
from segscore.runtime.runs import Run


@dataclass(frozen=True, eq=False, repr=False)
class Distances:
    """The distances from each of `queries`, as spoken, to each of `words`, as heard.

    In a run that ranked by similarity, a distance is 1 - similarity.
    """

    folder: Path
    words: list[str]
    queries: list[str]  # the same as `words`, unless the run had other rows
    _run: object = None  # a temporary folder lasts as long as its run

    def __repr__(self) -> str:
        return f"Distances({len(self.queries)} by {len(self.words)} words)"

    def matrix(self) -> np.ndarray:
        """[queries, words] float32, mapped from the disk and read-only."""
        if (self.folder / NEIGHBOURS).exists():
            raise InputError(
                "the run had top= or within=, so it has neighbours and no matrix", self.folder
            )
        return map_matrix(self.folder / MATRIX, (len(self.queries), len(self.words)))

    def neighbours(self) -> Iterator[tuple[str, str, float]]:
        """Each (word, neighbour, distance), a word's nearest first, read as it is asked for."""
        if not (self.folder / NEIGHBOURS).exists():
            raise InputError("the run had no top= or within=, so it has a matrix", self.folder)
        yield from storage.read_edges(self.folder / NEIGHBOURS)


def read_ranking(folder: Path) -> str | None:
    """Read what a finished run ranked by, beside sound: `similarity`, `lm` or None."""
    try:
        return json.loads((folder / METRICS).read_text("utf-8")).get("ranked_by")
    except FileNotFoundError:
        return None
    except (ValueError, AttributeError):
        raise InputError("the file is damaged", folder / METRICS) from None


def load_distances(run: Run | StrPath) -> Distances:
    """Open the results of `word_distances` or of `segscore distance`.

    Args:
        run: The run or its folder; or any folder with `words.txt` and a `matrix.npy` of your own.
    """
    folder = run.out if isinstance(run, Run) else Path(run)
    if not folder.is_dir():
        raise InputError("expected the folder of a distance run; this is no folder", folder)
    unfinished = (folder / "config.yaml").exists() and not (folder / METRICS).exists()
    if unfinished or not (folder / WORDS).exists():
        cause = "the job has not finished" if unfinished else f"it has no {WORDS}"
        raise InputError(f"not a distance run: {cause}", folder)
    words, queries = storage.read_axes(folder)
    measure = storage.load_measure(folder)[1] if (folder / MEASURE).exists() else None
    if not words or (measure and len(measure.words) != len(words)):
        raise InputError("the list is not the one that the run wrote", folder / WORDS)
    return Distances(folder, words, words if queries is None else queries, run)
