"""Short lists for isolated words: the words whose sources best explain the heard phones."""

import math
from collections.abc import Sequence

import numpy as np

from segscore.errors import InputError
from segscore.formats.lexicon import Lexicon
from segscore.graphs.compiler import Compiler
from segscore.kernels.pair_scores.operands import EditWeights, Words
from segscore.kernels.pair_scores.tiles import PairTable
from segscore.models.model import Model
from segscore.search.parses import phone_string
from segscore.search.searcher import Searcher, Task
from segscore.settings.runtime import Runtime

PHONE_COST, PHONE_BEAM = 10.0, 60.0


class Preselector:
    def __init__(self, model: Model, lexicon: Lexicon, size: float, runtime: Runtime) -> None:
        """`size` is a count of words, or a fraction of the lexicon if below 1."""
        if model.sources is None:
            raise InputError(
                f"preselect needs phonemic sources, which this {model.family} model lacks"
            )
        words, sources = len(lexicon.entries), model.sources
        self._size = max(1, min(words, math.floor(size * words if size < 1 else size)))
        self._loop = Compiler(model.spelling, lexicon).phone_loop(PHONE_COST)
        self._symbols, self._runtime = sources.symbols, runtime
        strings = [[v.phones for v in variants] for variants in lexicon.entries.values()]
        self._words = Words.pack(([s] for each in strings for s in each), sources.symbols, {})
        self._first = np.cumsum([0, *map(len, strings)])[:-1]
        tables = (sources.substitution, sources.deletion, sources.insertion)
        self._weights = EditWeights(*map(np.log, tables)).transposed()

    def shortlists(self, searcher: Searcher, frames: Sequence) -> list[np.ndarray]:
        """For each utterance, the places in the lexicon of its likeliest words, best first."""
        paths = searcher.paths([Task(each, self._loop) for each in frames], PHONE_BEAM)
        heard = [[phone_string(path, self._loop) if path else []] for path in paths]
        table = PairTable(
            Words.pack(heard, self._symbols, {}), self._words, self._weights,
            summed=True, form="score", runtime=self._runtime,
        )  # fmt: skip
        lists = []
        for rows in np.array_split(np.arange(len(heard)), -(-len(heard) // 128)):
            for scores in table.rows(rows).cpu().numpy():
                costs = -np.maximum.reduceat(scores, self._first)
                kept = np.flatnonzero(costs <= np.partition(costs, self._size - 1)[self._size - 1])
                lists.append(kept[np.argsort(costs[kept], kind="stable")][: self._size])
        return lists
