"""How alike two names are, from 0 to 1, in sound and in spelling.

A distance grows with the names' lengths, so short names always seem the nearest. Here it is taken
as a share of what the names hold:

    sound(k, j)      = max(0, 1 - d(k, j) / mean(size(k), size(j)))
    similarity(k, j) = (1 - W) · sound(k, j) + W · spelling(k, j)

d is the symmetric distance, and a name's size is what its phones cost to delete or insert. The
FDA's POCA blends sound and spelling too, with other measures of each.
"""

import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from rapidfuzz.distance import Indel, Prefix
from rapidfuzz.process import cdist

from segscore.distance.measures import Measure
from segscore.distance.neighbours import Pairs
from segscore.formats.tables import escape_cell
from segscore.g2p.joint_sequence import strip_accents
from segscore.kernels.backends import thread_count
from segscore.kernels.pair_scores.operands import EditWeights, Words
from segscore.kernels.pair_scores.tiles import PairTable
from segscore.settings.runtime import Runtime

COLUMNS = ("similarity", "sound", "spelling")

_HEAD = 3  # letters at the start of a name, which a reader's eye falls on first
_HEAD_SHARE = np.float32(0.1)  # of the way to 1, for each of them that two names share
_LEAST_SIZE = 1e-9
_MOST_CELLS = 1 << 22  # that are scored at once
_LEAST_ROWS = 32  # fewer take as long


class Names(NamedTuple):
    """N names, as similarity sees them."""

    letters: list[str]
    sizes: np.ndarray  # [N] float32, of each name's largest pronunciation

    @classmethod
    def of(cls, names: Sequence[str], words: Words, weights: EditWeights) -> "Names":
        relative = weights.relative()
        gaps = np.nan_to_num(-(relative.deletion + relative.insertion) / 2, posinf=1)
        sizes = np.add.reduceat(gaps[words.symbols], words.starts[:-1])
        largest = np.maximum.reduceat(sizes, words.firsts[:-1])
        return cls(list(map(_keep_letters, names)), np.maximum(largest, _LEAST_SIZE))


class Matches(NamedTuple):
    """Pairs, whose distances are 1 - similarity, with the two parts of each similarity."""

    pairs: Pairs
    sound: np.ndarray
    spelling: np.ndarray

    def name(self, words: Sequence[str]) -> Iterator["Match"]:
        """Yield each match, given the words of the columns."""
        names = map(words.__getitem__, self.pairs.columns.tolist())
        scores = 1 - self.pairs.distances, self.sound, self.spelling
        return map(Match, names, *(each.tolist() for each in scores))


class Match(NamedTuple):
    """A name in the list, and how like the query it is. Each score is from 0 to 1."""

    word: str
    similarity: float
    sound: float
    spelling: float


@dataclass(frozen=True, eq=False)
class Similarity:
    """A measure, with the names of its rows and columns, and the weight W of their spelling."""

    measure: Measure
    queries: list[str]
    words: list[str]
    spelling: float

    @property
    def shape(self) -> tuple[int, int]:
        return self.measure.shape

    def table(self, symmetric: bool, runtime: Runtime) -> "SimilarityTable":
        """Lay out the table, which is symmetric whatever is asked for."""
        measure = self.measure
        columns = rows = Names.of(self.words, measure.words, measure.weights)
        if measure.queries:
            rows = Names.of(self.queries, measure.queries, measure.weights)
        threads = thread_count(runtime.threads)
        return SimilarityTable(measure.table(True, runtime), rows, columns, self.spelling, threads)


@dataclass(frozen=True, eq=False)
class SimilarityTable:
    """1 - similarity, for every query and word. Every pair of a row is scored."""

    distances: PairTable
    queries: Names
    words: Names
    spelling: float
    threads: int

    def with_queries(self, queries: Words, names: Names) -> "SimilarityTable":
        """Other queries against the same words, which are not laid out again."""
        return replace(self, distances=self.distances.with_queries(queries), queries=names)

    def rows(self, rows: np.ndarray, out: torch.Tensor) -> torch.Tensor:
        """Fill `out` [len(rows), words], on the CPU."""
        for filled, (distances, _, _) in zip(out.numpy(), self._score_rows(rows), strict=True):
            filled[:] = distances
        return out

    def find_matches(
        self, rows: np.ndarray, own: np.ndarray, top: int | None, within: float | None, itself: bool
    ) -> Matches:
        """Find at most `top` columns nearer than `within` for each of `rows`.

        `own` is the column of every row's own name, or -1. With `itself` that column comes first,
        as a perfect match, and without it is left out.
        """
        limit = np.float32(min(within or 2, 2))
        last = min(top or len(self.words.sizes), len(self.words.sizes)) - 1
        found = []
        for row, (distances, sound, spelling) in zip(rows, self._score_rows(rows), strict=True):
            if (column := own[row]) >= 0:
                distances[column] = -1 if itself else np.inf
                sound[column] = spelling[column] = 1
            near = np.flatnonzero(distances <= np.partition(distances, last)[last])
            near = near[np.argsort(distances[near], kind="stable")[: last + 1]]
            near = near[distances[near] < limit]
            scores = distances[near].clip(0), sound[near], spelling[near]
            found.append((np.full(len(near), row), near, *scores))
        owners, columns, distances, sound, spelling = map(np.concatenate, zip(*found, strict=True))
        return Matches(Pairs(owners, columns, distances), sound, spelling)

    def _score_rows(self, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield each row's 1 - similarity, sound and spelling, each [words] float32."""
        step = max(_LEAST_ROWS, _MOST_CELLS // len(self.words.sizes))
        weight = np.float32(self.spelling)
        for some in np.split(rows, range(step, len(rows), step)):
            sizes = (self.queries.sizes[some, None] + self.words.sizes) / 2
            sound = 1 - np.minimum(self.distances.rows(some).cpu().numpy(), sizes) / sizes
            letters = [self.queries.letters[row] for row in some]
            spelling = compare_spellings(letters, self.words.letters, self.threads)
            distances = (1 - weight) * (1 - sound) + weight * (1 - spelling)
            yield from zip(distances, sound, spelling, strict=True)


def compare_spellings(queries: Sequence[str], words: Sequence[str], threads: int = 1) -> np.ndarray:
    """Return [queries, words] float32: the share of two names' letters that match in order.

    As in Winkler's measure, names that begin alike are moved toward 1.
    """
    shares = cdist(queries, words, scorer=Indel.normalized_similarity, workers=threads)
    heads = cdist(queries, words, scorer=Prefix.similarity, dtype=np.float32, workers=threads)
    return shares + _HEAD_SHARE * np.minimum(heads, _HEAD) * (1 - shares)


def format_matches(matches: Matches, queries: Sequence[str], words: Sequence[str]) -> bytes:
    """Write lines of `word, neighbour, distance` and the `COLUMNS`."""
    pairs = matches.pairs
    rows = zip(pairs.rows.tolist(), pairs.distances.tolist(), matches.name(words), strict=True)
    lines = (
        f"{escape_cell(queries[row])}\t{escape_cell(match.word)}\t{distance:.7g}\t"
        f"{match.similarity:.3f}\t{match.sound:.3f}\t{match.spelling:.3f}\n"
        for row, distance, match in rows
    )
    return "".join(lines).encode(errors="backslashreplace")


def _keep_letters(name: str) -> str:
    """Drop a name's case, accents, spaces and punctuation."""
    kept = (char for char in strip_accents(name) if unicodedata.category(char)[0] not in "PZ")
    return "".join(kept) or name
