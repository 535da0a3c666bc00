"""The averaged model of each class, and the overlap between classes (D'Orta's conclusions).

A class's words are aligned to its most central one. Each column of that alignment becomes one
phonemic source: the mixture of the sources of the phones in it, and of silence for its gaps.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch

from segscore.distance.measures import Measure
from segscore.kernels.backends import pick_device
from segscore.kernels.compiling import kernel
from segscore.kernels.pair_scores.operands import EditWeights, Words, split_keys
from segscore.kernels.pair_scores.tiles import PairTable, nearest_keys
from segscore.kernels.pair_scores.trial import PAIR_SCORES
from segscore.settings.runtime import Runtime

_CANDIDATES = 32  # words of a class that are compared to find its centre
_LEAST_SHARE = 0.2  # of a class's words, for a column that the centre lacks to be kept
_FORBIDDEN = -1e6  # words of one class must align, even where the costs say they cannot
_TILE_CELLS = 1 << 25

_Weights = tuple[np.ndarray, ...]  # float64: substitution [V, V], deletion [V] and insertion [V]


@dataclass(frozen=True, eq=False)
class ClassModels:
    """C models of M columns in all, with E phones in those columns."""

    centres: np.ndarray  # [C] the word that each class was aligned to
    starts: np.ndarray  # [C + 1] each class's first column
    bounds: np.ndarray  # [M + 1] each column's first entry
    symbols: np.ndarray  # [E]
    shares: np.ndarray  # [E] of the class's words; the rest of a column is a gap

    def mix_weights(self, first: int, last: int, plain: EditWeights) -> EditWeights:
        """Make weights whose query symbols are the columns of classes `first` up to `last`."""
        bounds = self.bounds[self.starts[first] : self.starts[last] + 1]
        symbols, shares = (x[bounds[0] : bounds[-1]] for x in (self.symbols, self.shares))
        heads = bounds[:-1] - bounds[0]
        logs = np.log(shares)
        substitution = np.logaddexp.reduceat(plain.substitution[symbols] + logs[:, None], heads)
        deletion = np.logaddexp.reduceat(plain.deletion[symbols] + logs, heads)
        with np.errstate(divide="ignore"):
            gaps = np.log(np.maximum(1 - np.add.reduceat(shares, heads), 0).round(12))
        return EditWeights(substitution, np.logaddexp(deletion, gaps), plain.insertion)

    def tiles(self, plain: EditWeights, targets: int) -> Iterator[tuple[Words, EditWeights]]:
        """Yield the models in order, as queries of the pair kernel against so many `targets`."""
        total = len(self.centres)
        step = int(np.clip(_TILE_CELLS // max(targets, 256 * len(plain.insertion)), 16, 1024))
        for first in range(0, total, step):
            last = min(first + step, total)
            starts = self.starts[first : last + 1]
            sources = Words(
                symbols=np.arange(starts[-1] - starts[0], dtype=np.int32),
                starts=starts - starts[0],
                firsts=np.arange(last - first + 1),
                identity=np.full(last - first, -1, np.int32),
                reference=np.zeros(last - first),
            )
            yield sources, self.mix_weights(first, last, plain)


def average_models(measure: Measure, classes: np.ndarray) -> ClassModels:
    """Make one model for each class. `classes` [W] gives each word's, numbered from 0."""
    words = measure.words
    sizes = np.bincount(classes)
    size = len(measure.symbols)
    weights = tuple(np.maximum(x, _FORBIDDEN).astype(float) for x in measure.weights.arrays)
    members = np.argsort(classes, kind="stable")
    bounds = np.cumsum([0, *sizes])
    centres, places = _align_classes(
        (words.symbols, words.starts, words.firsts), members, bounds, weights
    )
    aligned = places >= 0
    owners = classes[np.repeat(words.owners, words.lengths)][aligned]
    width = int(words.lengths.max()) + 1
    entries, counts = np.unique(
        (owners * width**2 + places[aligned]) * size + words.symbols[aligned], return_counts=True
    )
    columns, inverse = np.unique(entries // size, return_inverse=True)
    shares = counts / sizes[entries // size // width**2]
    kept = (columns % width == width - 1) | (np.bincount(inverse, shares) >= _LEAST_SHARE - 1e-9)
    return ClassModels(
        centres,
        starts=np.searchsorted(columns[kept] // width**2, np.arange(len(sizes) + 1)),
        bounds=np.cumsum([0, *np.bincount(inverse)[kept]]),
        symbols=entries[kept[inverse]] % size,
        shares=shares[kept[inverse]],
    )


def find_other_classes(
    models: ClassModels, measure: Measure, classes: np.ndarray, count: int, runtime: Runtime
) -> np.ndarray:
    """Find [W, count] the other classes whose models best produce each word; -1 for none."""
    device = PAIR_SCORES.place(runtime.backend, pick_device(runtime.device))
    total = len(models.centres)
    runtime = replace(runtime, device=str(device))

    def score_tiles() -> Iterator[torch.Tensor]:
        for sources, weights in models.tiles(measure.weights, len(classes)):
            table = PairTable(
                sources, measure.words, weights, summed=measure.summed, form="cost", runtime=runtime
            )
            yield table.rows(np.arange(len(sources))).T.contiguous()

    backend = PAIR_SCORES.load(runtime.backend, device)
    keys = nearest_keys(score_tiles(), count, classes, np.arange(total), device, backend)
    columns, costs = split_keys(keys)
    return np.where(np.isfinite(costs), columns, -1)


@kernel
def _align_classes(
    words: tuple[np.ndarray, np.ndarray, np.ndarray],  # symbols, starts and firsts, as in `Words`
    members: np.ndarray,  # [W] the words, sorted by class
    bounds: np.ndarray,  # [C + 1] each class's first member
    weights: _Weights,
) -> tuple[np.ndarray, np.ndarray]:
    """Find each class's centre, and each symbol's column; -1 in a word's other pronunciations.

    With `width` one more than the longest string, the centre's phone i is column
    i·width + width - 1, and the k-th phone inserted before it is column i·width + k.
    """
    symbols, starts, firsts = words
    width = np.diff(starts).max() + 1
    cells = np.empty((width, width))
    places = np.full(len(symbols), -1)
    centres = np.empty(len(bounds) - 1, np.int64)
    for number in range(len(centres)):
        inside = members[bounds[number] : bounds[number + 1]]
        sample = inside[:: -(-len(inside) // _CANDIDATES)]
        least = np.inf
        for word in sample:
            spoken = symbols[starts[firsts[word]] : starts[firsts[word] + 1]]
            total = len(sample) * _score_best(spoken, spoken, weights, cells)
            for other in sample:
                heard = symbols[starts[firsts[other]] : starts[firsts[other] + 1]]
                total -= _score_best(spoken, heard, weights, cells)
            if total < least:
                least = total
                centres[number] = word
        string = firsts[centres[number]]
        spoken = symbols[starts[string] : starts[string + 1]]
        for word in inside:
            most = -np.inf
            chosen = firsts[word]
            for string in range(firsts[word], firsts[word + 1]):
                score = _score_best(
                    spoken, symbols[starts[string] : starts[string + 1]], weights, cells
                )
                if score > most:
                    most = score
                    chosen = string
            span = slice(starts[chosen], starts[chosen + 1])
            _score_best(spoken, symbols[span], weights, cells)
            _trace(spoken, symbols[span], weights, cells, places[span])
    return centres, places


@kernel
def _score_best(
    spoken: np.ndarray, heard: np.ndarray, weights: _Weights, cells: np.ndarray
) -> float:
    """Score the best alignment. Unlike the pair kernel, keep every cell, for `_trace`."""
    substitution, deletion, insertion = weights
    for i in range(len(spoken) + 1):
        for j in range(len(heard) + 1):
            score = -np.inf if i or j else 0.0
            if i and j:
                score = cells[i - 1, j - 1] + substitution[spoken[i - 1], heard[j - 1]]
            if i:
                score = max(score, cells[i - 1, j] + deletion[spoken[i - 1]])
            if j:
                score = max(score, cells[i, j - 1] + insertion[heard[j - 1]])
            cells[i, j] = score
    return cells[len(spoken), len(heard)]


@kernel
def _trace(
    spoken: np.ndarray, heard: np.ndarray, weights: _Weights, cells: np.ndarray, places: np.ndarray
) -> None:
    """Follow the best alignment back through `cells`, and give each heard phone its column."""
    substitution, deletion, _ = weights
    i = len(spoken)
    j = len(heard)
    width = len(cells)
    while j:
        if i and cells[i, j] == cells[i - 1, j - 1] + substitution[spoken[i - 1], heard[j - 1]]:
            i = i - 1
            j = j - 1
            places[j] = i * width + width - 1
        elif i and cells[i, j] == cells[i - 1, j] + deletion[spoken[i - 1]]:
            i -= 1
        else:
            j -= 1
            places[j] = i * width
    for j in range(1, len(heard)):
        if places[j] % width == 0 and places[j] <= places[j - 1]:
            places[j] = places[j - 1] + 1
