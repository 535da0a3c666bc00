"""Preselection: the stretches of a first pass that sound nearly like a term."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from segscore.kernels.pair_scores import EditWeights
from segscore.kernels.pair_scores.operands import Words
from segscore.kernels.pair_scores.tiles import PairTable
from segscore.kernels.ranges import join_ranges
from segscore.lexicons.tokens import token_text
from segscore.models.acoustic import AcousticModel
from segscore.settings.runtime import Runtime

_FARTHEST = 0.6  # edits for each symbol of a term
_LENGTH_STEP = 1.5  # terms whose lengths are within this ratio are compared with the same spans
_MOST_PAIRS = 2**20  # that are scored at once

Phones = Sequence[str]


class Candidates(NamedTuple):
    """N runs of words, each of which may be a term."""

    terms: np.ndarray  # [N] the term's number
    firsts: np.ndarray  # [N] the run's first word
    ends: np.ndarray  # [N] one past its last
    edits: np.ndarray  # [N] the cost of turning the term into the run
    lengths: np.ndarray  # [N] symbols in the term

    def take(self, chosen: np.ndarray) -> "Candidates":
        return Candidates(*(column[chosen] for column in self))


class _Group(NamedTuple):
    """Strings of like length."""

    table: PairTable
    terms: np.ndarray
    lengths: np.ndarray


class CandidateFinder:
    """Compares phones by how often the model confuses them, and subwords by their letters."""

    def __init__(
        self, model: AcousticModel, terms: Sequence[Sequence[Phones]], runtime: Runtime
    ) -> None:
        """`terms` has the ways to say each term."""
        self._by_letters = bool(model.tokens and model.tokens.has_subwords)
        symbols = sorted(set(self.spell(model.phones)))
        self._numbers = {symbol: number for number, symbol in enumerate(symbols)}
        weights = _weigh_edits(model, symbols).transpose()
        strings = dict.fromkeys(
            (self.spell(way), term) for term, ways in enumerate(terms) for way in ways
        )
        ordered = sorted(filter(lambda pair: pair[0], strings), key=lambda pair: len(pair[0]))
        self._groups = []
        for _, group in itertools.groupby(ordered, lambda pair: _classify_length(pair[0])):
            spelt, owners = zip(*group, strict=True)
            words = Words.pack(zip(spelt), symbols, {})
            table = PairTable(words, words, weights, summed=False, form="score", runtime=runtime)
            self._groups.append(_Group(table, np.array(owners), words.lengths))

    def find(self, utterances: Sequence[Sequence[Phones]]) -> list[Candidates]:
        """Return every near run of each utterance's words, once for each variant of its term."""
        words = itertools.chain.from_iterable(utterances)
        numbers = self._numbers  # which lack the filler
        spelt = [[numbers[s] for s in self.spell(word) if s in numbers] for word in words]
        symbols = np.fromiter(itertools.chain.from_iterable(spelt), np.int32)
        edges = np.cumsum([0, *map(len, spelt)])
        counts = np.array([len(each) for each in utterances], np.int64)
        stops = np.repeat(counts.cumsum(), counts)
        parts = (part for group in self._groups for part in _compare(group, symbols, edges, stops))
        nothing = Candidates(*np.zeros((5, 0), np.int64))
        found = Candidates(*map(np.concatenate, zip(nothing, *parts, strict=True)))
        found = found.take(np.argsort(found.firsts, kind="stable"))
        starts = np.append(0, counts.cumsum())
        places = itertools.pairwise(np.searchsorted(found.firsts, starts))
        each = (found.take(np.arange(*own)) for own in places)
        return [
            own._replace(firsts=own.firsts - start, ends=own.ends - start)
            for own, start in zip(each, starts, strict=False)
        ]

    def spell(self, phones: Phones) -> tuple[str, ...]:
        """Return the symbols by which these phones or tokens are compared."""
        return tuple(token_text(phones) if self._by_letters else phones)


def _classify_length(string: Sequence[str]) -> int:
    return int(math.log(len(string), _LENGTH_STEP))


def _compare(
    group: _Group, symbols: np.ndarray, edges: np.ndarray, stops: np.ndarray
) -> Iterator[Candidates]:
    """Word w has the `symbols` from `edges[w]` to `edges[w + 1]`; its runs end by `stops[w]`."""
    limits = (_FARTHEST * group.lengths).astype(np.float32)
    shortest, longest = group.lengths[0] - limits[0], group.lengths[-1] + limits[-1]
    lows = np.searchsorted(edges, edges[:-1] + shortest)
    highs = np.minimum(np.searchsorted(edges, edges[:-1] + longest, "right"), stops + 1)
    counts = (highs - lows).clip(0)
    runs = np.stack([np.repeat(np.arange(len(lows)), counts), join_ranges(lows, counts)])
    step = max(_MOST_PAIRS // len(limits), 1)
    for at in range(0, runs.shape[1], step):
        firsts, ends = runs[:, at : at + step]
        table = group.table.with_queries(_pack_runs(symbols, edges[firsts], edges[ends]))
        scores = table.rows(np.arange(len(firsts))).cpu().numpy()
        rows, columns = np.nonzero(scores >= -limits)
        edits, lengths = -scores[rows, columns], group.lengths[columns]
        found = Candidates(group.terms[columns], firsts[rows], ends[rows], edits, lengths)
        # Gaps may cost less than 1, and a term must not gain runs from the others in its group.
        sizes = edges[found.ends] - edges[found.firsts]
        yield found.take(np.abs(sizes - lengths) <= limits[columns])


def _pack_runs(symbols: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> Words:
    """Make a word of each of these stretches of `symbols`."""
    sizes, count = stops - starts, len(starts)
    joined, edges = symbols[join_ranges(starts, sizes)], np.append(0, sizes.cumsum())
    return Words(joined, edges, np.arange(count + 1), np.full(count, -1, np.int32), np.zeros(count))


def _weigh_edits(model: AcousticModel, symbols: Sequence[str]) -> EditWeights:
    """Return negated costs, in which a match costs nothing and the mean mistake 1."""
    sources = model.sources
    if not sources or not set(symbols) <= set(sources.symbols) or len(symbols) < 2:
        return EditWeights.unit(len(symbols))
    used = [sources.symbols.index(symbol) for symbol in symbols]
    tables = sources.substitution[np.ix_(used, used)], sources.deletion[used]
    weights = EditWeights(*map(np.log, (*tables, sources.insertion[used]))).relative()
    mistakes = tables[0] * (1 - np.eye(len(used)))
    typical = max(-float(np.average(weights.substitution, weights=mistakes)), 1.0)
    return EditWeights(*(table.clip(max=0) / typical for table in weights.arrays))
