"""Distances from pronunciations alone: D'Orta's equations 9 to 11, and edit distance."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from segscore.errors import InputError, examples
from segscore.formats.collector import pause_collector
from segscore.formats.costs import GAP, Costs
from segscore.kernels.pair_scores.operands import EditWeights, Words
from segscore.kernels.pair_scores.tiles import PairTable
from segscore.lexicons.lexicon import Lexicon
from segscore.models.sources import PhonemicSources
from segscore.settings.runtime import Runtime

logger = logging.getLogger(__name__)

LISTENER_COSTS = Path(__file__).parents[1] / "bundled" / "listener_costs.tsv"
_MOST_SYMBOLS = 10_000  # their table of weights is 400 MB


@dataclass(frozen=True, eq=False)
class Measure:
    """Words, and the weights that compare them.

    If `summed`, the weights are log probabilities and d(k, j) = |Z(k, k) - Z(k, j)| (equation 11).
    If not, they are negated costs and d is the cost of the best alignment. Either way two words are
    as near as their nearest pronunciations, and at 0 if they share one. With a language
    model, each distance also has the penalty of the heard word, for being rare.
    """

    symbols: tuple[str, ...]
    weights: EditWeights
    summed: bool
    words: Words
    queries: Words | None = None  # the rows, if they are not `words`
    penalties: np.ndarray | None = field(default=None, kw_only=True)  # [W] float32

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.queries or self.words), len(self.words)

    def table(self, symmetric: bool, runtime: Runtime) -> PairTable:
        return PairTable(
            self.words if self.queries is None else self.queries,
            self.words,
            self.weights,
            summed=self.summed,
            form="symmetric" if symmetric else "distance",
            runtime=runtime,
            penalties=self.penalties,
        )


def make_phonemic_measure(
    sources: PhonemicSources, lexicon: Lexicon, queries: Lexicon | None = None
) -> Measure:
    """Make D'Orta's measure. Every phone of the lexicons must have a source."""
    symbols = _list_symbols(lexicon, queries)
    weights = _weigh_by_sources(sources, symbols)
    return Measure(symbols, weights, True, *_pack_words(symbols, lexicon, queries))


def make_edit_measure(
    costs: Costs | None, lexicon: Lexicon, queries: Lexicon | None = None
) -> Measure:
    """Make the weighted edit distance. An edit that `costs` leaves out costs 1."""
    symbols = _list_symbols(lexicon, queries)
    weights = _weigh_by_costs(costs, _match_phones(costs, symbols) if costs else {}, len(symbols))
    return Measure(symbols, weights, False, *_pack_words(symbols, lexicon, queries))


def add_symbols(
    measure: Measure, others: Iterable[str], sources: PhonemicSources | None, costs: Costs | None
) -> Measure:
    """Add weights for phones that only later queries have: `others`, and those of `costs`."""
    swap = costs is not None and not costs.symbols & set(measure.symbols)
    named = {name.swapcase() if swap else name: name for name in costs.symbols} if costs else {}
    symbols = tuple(dict.fromkeys([*measure.symbols, *others, *sorted(named)]))
    if sources:
        return replace(measure, symbols=symbols, weights=_weigh_by_sources(sources, symbols))
    index = {named[symbol]: i for i, symbol in enumerate(symbols) if symbol in named}
    return replace(measure, symbols=symbols, weights=_weigh_by_costs(costs, index, len(symbols)))


def _weigh_by_sources(sources: PhonemicSources, symbols: Sequence[str]) -> EditWeights:
    index = {symbol: i for i, symbol in enumerate(sources.symbols)}
    used = np.array([index[symbol] for symbol in symbols])
    tables = sources.substitution[np.ix_(used, used)], sources.deletion[used]
    return EditWeights(*map(np.log, (*tables, sources.insertion[used])))


def _weigh_by_costs(costs: Costs | None, index: dict[str, int], size: int) -> EditWeights:
    table = 1 - np.eye(size + 1, dtype=np.float32)  # the last row and column are gaps
    index = index | {GAP: size}
    for (spoken, heard), cost in costs.edits.items() if costs else ():
        if spoken in index and heard in index:
            table[index[spoken], index[heard]] = cost
    return EditWeights(-table[:-1, :-1], -table[:-1, -1], -table[-1, :-1])


def ignores_stress(costs: Costs, lexicon: Lexicon) -> bool:
    """Tell whether the table names phones that the lexicon has only with stress marks."""
    named = {symbol.lower() for symbol in costs.symbols}
    plain, marked = (
        len(named & {phone.lower() for phone in form.phones})
        for form in (lexicon.strip_stress(), lexicon)
    )
    return plain > marked


def _match_phones(costs: Costs, symbols: Sequence[str]) -> dict[str, int]:
    """Number each of the table's phones that the words use, and tell the user of the rest."""
    index = {symbol: i for i, symbol in enumerate(symbols)}
    named = costs.symbols
    if named and not named & set(index):  # the table may be in the other case
        index = {symbol.swapcase(): i for symbol, i in index.items()}
    if costs.path == LISTENER_COSTS:
        if unnamed := [symbols[i] for symbol, i in index.items() if symbol not in named]:
            cause = f"method=listener knows only CMUdict's phones, and not {examples(unnamed)}"
            raise InputError(f"{cause}: use method=phonemic or method=edit")
        return index
    if not named & set(index):
        cause = f"the table names none of the lexicon's phones, such as {' '.join(symbols[:8])}"
        raise InputError(cause, costs.path)
    if unused := sorted(named - set(index)):
        logger.warning("%s: no word has the phones %s", costs.path, " ".join(unused[:20]))
    if unnamed := [symbols[i] for symbol, i in index.items() if symbol not in named]:
        logger.info("%s: every edit of %s costs 1", costs.path, " ".join(unnamed[:60]))
    return index


def _list_symbols(lexicon: Lexicon, queries: Lexicon | None) -> tuple[str, ...]:
    symbols = sorted({*lexicon.phones, *(queries.phones if queries else ())})
    if len(symbols) > _MOST_SYMBOLS:
        cause = f"the lexicon has {len(symbols)} different phones, and the most is {_MOST_SYMBOLS}"
        raise InputError(f"{cause}. Are there spaces between the phones of a word?")
    return tuple(symbols)


@pause_collector()
def _pack_words(symbols: Sequence[str], *lexicons: Lexicon | None) -> list[Words]:
    identities: dict[tuple[str, ...], int] = {}
    return [
        Words.pack(
            ([v.phones for v in ways] for ways in each.entries.values()), symbols, identities
        )
        for each in lexicons
        if each is not None
    ]
